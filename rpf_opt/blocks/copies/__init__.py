"""Periods and contingencies: copies of a grid that are kept as arrays."""

"""Pyomo blocks: the grid, and one task to a file."""

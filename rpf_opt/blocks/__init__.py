"""Pyomo blocks: the grid, the embedded network, and one task to a file."""

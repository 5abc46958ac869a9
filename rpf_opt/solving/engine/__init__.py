"""The rounds of a solve: what the solver sees of each copy of the grid, and the checks."""

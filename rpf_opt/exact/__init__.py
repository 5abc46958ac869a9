"""Array solvers for the exact equations. Tests hold them to the Pyomo blocks."""

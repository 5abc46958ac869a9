"""Solvers for the exact equations on NumPy arrays. The tests compare them with the Pyomo blocks."""

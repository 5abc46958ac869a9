"""Decide the branches' switches, by a local search whose every step is solved exactly."""

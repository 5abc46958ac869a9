"""`solve` on a model with grids: the check, the diagnosis and the result."""

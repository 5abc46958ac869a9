"""When there is no solution: the least infeasible point, and what stands in the way."""

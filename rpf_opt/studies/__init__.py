"""Many solves of one grid: batches and scenario tables, here or on workers."""

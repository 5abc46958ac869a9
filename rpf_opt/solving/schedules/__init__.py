"""`solve` on a model with schedules: its rounds, its routes and its result."""

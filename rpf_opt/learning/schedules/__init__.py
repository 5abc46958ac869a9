"""Training for one schedule: its table's conditions, and what it decides."""

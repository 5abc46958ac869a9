"""Many solves of one grid: batches, scenarios, outages, sensitivities and rolling horizons."""

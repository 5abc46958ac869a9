"""pandapower's nets, their JSON files and their time series."""

"""Power flows after outages, their table, and the rounds of a secure OPF."""

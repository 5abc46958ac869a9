"""Users' tables of scenarios, periods, batteries and measurements."""

"""Reading and saving grids in the formats of other tools."""

"""pypowsybl's networks, and the files that it reads, such as CGMES."""

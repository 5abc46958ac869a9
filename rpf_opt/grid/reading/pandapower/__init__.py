"""pandapower's nets and their `.json` files."""

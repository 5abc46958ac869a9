"""The routes to IPOPT, and what is made of its answer."""

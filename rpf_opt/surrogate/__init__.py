"""A trained network: its file, its predictions and the grid it belongs to."""

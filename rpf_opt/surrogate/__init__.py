"""A trained network: its file, its predictions, its OMLT block and the grid it belongs to."""

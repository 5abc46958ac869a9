"""PSS/E's `.raw` files of revisions 29 to 35, and its `.rawx`."""

"""What a state estimation knows of its meters: observability, and the search for bad data."""

"""A case: its components and their currents, its cycles and its residual."""

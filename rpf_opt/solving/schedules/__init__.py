"""The result of a schedule."""

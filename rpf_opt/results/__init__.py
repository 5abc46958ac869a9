"""What a solve returns: its numbers, its tables and their display."""

"""Users' text, tables and archives, atomic writes, and checkpoints."""

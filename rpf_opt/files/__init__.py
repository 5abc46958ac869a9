"""Reading users' text, tables and archives; writing files atomically; checkpoints."""

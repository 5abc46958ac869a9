"""The case study of the paper, as `rpf-opt reproduce` runs it."""

"""Searches for integers: Bonmin for small models, and rounds of HiGHS for models of any size."""

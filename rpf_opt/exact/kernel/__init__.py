"""A compiled machine that solves many power flows at once, one in each vector lane."""

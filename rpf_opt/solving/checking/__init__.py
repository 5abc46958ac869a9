"""The parts of the check of a surrogate's answer that judge its limits."""

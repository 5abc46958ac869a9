"""A compiled kernel that solves many power flows at once, one in each SIMD lane.

`bytecode` translates a system's equations and their sparse LU into lists of instructions, with
`formula_bytecode` and `lu_bytecode`. `simd` interprets such a list for a group of conditions, and
`iterations` runs Newton's method on top.
"""

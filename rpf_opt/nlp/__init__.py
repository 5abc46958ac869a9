"""Solve any Pyomo model, or a program in arrays. Nothing here knows about grids.

`routes.py` runs a Pyomo model, in this process or by another solver. `stack.py` defines a `Program`
in arrays, which `programs.py` gives to IPOPT and `qp.py` to PIQP. `integers/` has the searches.
"""

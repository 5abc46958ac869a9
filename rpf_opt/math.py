"""Functions that take numbers, NumPy arrays, torch tensors and Pyomo expressions alike.

Use them in an injector's equations, in place of `numpy.sin` or `pyomo.environ.sin`. Each takes
one argument `x`, and returns the same kind of value. Angles are in radians.

Examples:
    >>> print(rpf.math.sqrt(np.array([4.0, 9.0])))
    [2. 3.]
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core import expr as _pyomo

__all__ = ["atan", "cos", "exp", "log", "sin", "sqrt", "tanh"]


def _elementary(name: str, on_arrays: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Make the function `name`, which calls the library that its argument comes from."""
    on_pyomo = getattr(_pyomo, name)

    def function(x: Any) -> Any:
        if hasattr(x, "is_expression_type"):
            return on_pyomo(x)
        # The library is looked up by name, so that this module need not import torch or casadi.
        library = type(x).__module__.partition(".")[0]
        if library in ("torch", "casadi"):
            return getattr(sys.modules[library], name)(x)
        return on_arrays(x)

    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"`{name}(x)` of a number, an array, a tensor or a Pyomo expression."
    return function


atan = _elementary("atan", np.arctan)
cos = _elementary("cos", np.cos)
exp = _elementary("exp", np.exp)
log = _elementary("log", np.log)
sin = _elementary("sin", np.sin)
sqrt = _elementary("sqrt", np.sqrt)
tanh = _elementary("tanh", np.tanh)

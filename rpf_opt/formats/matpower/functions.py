"""The MATLAB functions that case files use, on 2-D arrays.

Each takes `charge` as its first argument, and calls it with the size of a large result before
making it. That call raises an error if the file would exceed its limits.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

Charge = Callable[[float], None]

_RANGE_TOLERANCE = 1e-9  # in steps, so that rounding does not drop the last value of 0:0.1:0.3


class MismatchError(Exception):
    """An operation has sizes or indices that MATLAB would refuse too."""


def broadcast(charge: Charge, function: Any, *values: np.ndarray) -> np.ndarray:
    """Apply a function element by element. A row or a column is repeated to fit, as in MATLAB."""
    try:
        rows, columns = np.broadcast_shapes(*(value.shape for value in values))
    except ValueError:
        raise MismatchError(f"the sizes {describe_sizes(*values)} do not fit together") from None
    charge(rows * columns)
    return function(*(value.astype(float) for value in values))


def product(charge: Charge, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.shape[1] != right.shape[0]:
        raise MismatchError(
            f"matrices of {describe_sizes(left, right)} cannot be multiplied; is .* meant?"
        )
    charge(max(left.size, len(left)) * right.shape[1])
    return left.astype(float) @ right.astype(float)


def sequence(charge: Charge, *parts: np.ndarray) -> np.ndarray:
    """Return the range `first:last` or `first:step:last`."""
    if any(part.size != 1 or not np.isfinite(part).all() for part in parts):
        raise MismatchError("a range needs single finite numbers")
    first, *middle, last = (float(part.item()) for part in parts)
    step = middle[0] if middle else 1.0
    count = max(np.floor((last - first) / step + _RANGE_TOLERANCE) + 1, 0) if step else 0
    charge(count)
    return first + step * np.arange(int(count))[None, :]


def describe_sizes(*values: np.ndarray) -> str:
    return " and ".join("{} by {}".format(*value.shape) for value in values)


def _as_size(value: np.ndarray) -> int:
    if value.size != 1 or not float(value.item()).is_integer():
        raise MismatchError("a size or a dimension must be one whole number")
    return max(int(value.item()), 0)


def _shape(*given: np.ndarray) -> tuple[int, int]:
    """Read a shape from the arguments `()`, `(n)`, `(rows, columns)` or `([rows columns])`."""
    if not given:
        return 1, 1
    if len(given) == 1:
        (only,) = given
        given = tuple(only.ravel()) if only.size == 2 else (only, only)
    rows, columns = map(_as_size, given)
    return rows, columns


def _filled(value: float, charge: Charge, *shape: np.ndarray) -> np.ndarray:
    rows, columns = _shape(*shape)
    charge(max(rows, 1) * max(columns, 1))  # an empty matrix may not have a huge side either
    return np.full((rows, columns), value)


def _eye(charge: Charge, *shape: np.ndarray) -> np.ndarray:
    return np.eye(*_filled(0.0, charge, *shape).shape)


def _repmat(charge: Charge, value: np.ndarray, *times: np.ndarray) -> np.ndarray:
    down, across = _shape(*times)
    charge(max(down, 1) * max(across, 1) * max(value.shape[0], 1) * max(value.shape[1], 1))
    return np.tile(value, (down, across))


def _kron(charge: Charge, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    charge(max(left.size, *left.shape) * max(right.size, *right.shape))
    return np.kron(left.astype(float), right.astype(float))


def _diag(charge: Charge, value: np.ndarray) -> np.ndarray:
    """Make a diagonal matrix of a vector, or return a matrix's diagonal as a column."""
    if 1 not in value.shape:
        return np.diag(value)[:, None]
    charge(value.size**2)
    return np.diag(value.ravel())


def _round(charge: Charge, value: np.ndarray, digits: np.ndarray | None = None) -> np.ndarray:
    """MATLAB rounds halves away from zero, whereas NumPy would round them to even."""
    scale = 1.0 if digits is None else np.power(10.0, digits.item())
    return broadcast(charge, lambda x: np.trunc(x * scale + np.copysign(0.5, x)) / scale, value)


def _reshape(charge: Charge, value: np.ndarray, *shape: np.ndarray) -> np.ndarray:
    if len(shape) == 2:  # [] stands for the side that follows from the other
        rows, columns = (_as_size(side) if side.size else -1 for side in shape)
    else:
        rows, columns = _shape(*shape)
    charge(max(rows, columns))
    return value.reshape((rows, columns), order="F")


def _linspace(charge: Charge, first: np.ndarray, last: np.ndarray, count: np.ndarray) -> np.ndarray:
    points = _as_size(count)
    charge(points)
    return np.linspace(first.item(), last.item(), points) if points != 1 else last


def _size(_: Charge, value: np.ndarray, dimension: np.ndarray | None = None) -> Any:
    shape = np.array(value.shape, dtype=float)
    return shape if dimension is None else shape[_axis(value, dimension)]


def _axis(value: np.ndarray, dimension: np.ndarray | None) -> int:
    """Unless it is told otherwise, MATLAB works down the columns, or along a single row."""
    if dimension is not None:
        return (1, 2).index(_as_size(dimension))
    return 1 if len(value) == 1 else 0


def _reduced(
    function: Any, _: Charge, value: np.ndarray, dimension: np.ndarray | None = None
) -> Any:
    if value.shape == (0, 0) and dimension is None:
        value = value.reshape(0, 1)
    return function(value.astype(float), axis=_axis(value, dimension), keepdims=True)


def _along_dimension(
    function: Any, _: Charge, value: np.ndarray, dimension: np.ndarray | None = None
) -> Any:
    return function(value.astype(float), axis=_axis(value, dimension))


def _max_or_min(function: Any, charge: Charge, value: np.ndarray, *others: np.ndarray) -> Any:
    """Evaluate `max(a)`, `max(a, b)` or `max(a, [], dimension)`, or the same with `min`."""
    if len(others) == 1:
        return broadcast(charge, function, value, *others)
    return _reduced(function.reduce, charge, value, *others[1:]) if value.size else np.zeros((0, 0))


def _oriented_like(value: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Return `found` as a row if `value` is one, and otherwise as a column."""
    return found.astype(float).reshape((1, -1) if len(value) == 1 else (-1, 1))


def _find(_: Charge, value: np.ndarray, limit: np.ndarray | None = None) -> np.ndarray:
    found = np.flatnonzero(value.ravel(order="F")) + 1
    return _oriented_like(value, found if limit is None else found[: _as_size(limit)])


def _sortrows(charge: Charge, value: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
    """Sort by the columns `by`, in descending order for a negative one."""
    columns = np.arange(1, value.shape[1] + 1) if by is None else by.ravel()
    charge(len(value) * len(columns))
    positions = np.abs(columns).astype(int) - 1
    if (np.abs(columns) != positions + 1).any() or (positions < 0).any():
        raise MismatchError("sortrows needs the numbers of columns")
    return value[np.lexsort((value[:, positions] * np.sign(columns)).T[::-1])]


def _concatenated(axis: int, _: Charge, *parts: np.ndarray) -> np.ndarray:
    return np.concatenate([part for part in parts if part.size] or [np.zeros((0, 0))], axis)


def _elementwise(function: Any, count: int, charge: Charge, *values: np.ndarray) -> np.ndarray:
    if len(values) != count:  # NumPy would take one more as the place for its result
        raise TypeError
    return broadcast(charge, function, *values)


_UNARY = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "abs", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "deg2rad", "rad2deg")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "isnan", "isinf", "isfinite")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    "sind": lambda x: np.sin(np.radians(x)),
    "cosd": lambda x: np.cos(np.radians(x)),
    "tand": lambda x: np.tan(np.radians(x)),
    "asind": lambda x: np.degrees(np.arcsin(x)),
    "acosd": lambda x: np.degrees(np.arccos(x)),
    "atand": lambda x: np.degrees(np.arctan(x)),
    "fix": np.trunc,
    "double": lambda x: x,
    "logical": lambda x: x != 0,
}
_BINARY = {
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "power": np.power,
    "mod": lambda x, y: np.where(y == 0, x, np.mod(x, y)),
    "rem": np.fmod,
}
_FILL_VALUES = {"zeros": 0.0, "ones": 1.0, "true": True, "false": False}
_FILL_VALUES |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}

CONSTANTS = _FILL_VALUES | {"pi": np.pi, "eps": float(np.finfo(float).eps)}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_elementwise, function, 1) for name, function in _UNARY.items()},
    **{name: partial(_elementwise, function, 2) for name, function in _BINARY.items()},
    **{name: partial(_filled, value) for name, value in _FILL_VALUES.items()},
    **{name: partial(_reduced, getattr(np, name)) for name in ("sum", "prod", "any", "all")},
    **{name: partial(_along_dimension, getattr(np, name)) for name in ("cumsum", "sort")},
    "mean": partial(_reduced, lambda x, **options: x.sum(**options) / x.shape[options["axis"]]),
    "max": partial(_max_or_min, np.fmax),
    "min": partial(_max_or_min, np.fmin),
    "vertcat": partial(_concatenated, 0),
    "horzcat": partial(_concatenated, 1),
    "cat": lambda charge, along, *parts: _concatenated(
        (1, 2).index(_as_size(along)), charge, *parts
    ),
    "transpose": lambda _, value: value.T,
    "flipud": lambda _, value: value[::-1],
    "fliplr": lambda _, value: value[:, ::-1],
    "round": _round,
    "eye": _eye,
    "diag": _diag,
    "kron": _kron,
    "repmat": _repmat,
    "reshape": _reshape,
    "linspace": _linspace,
    "size": _size,
    "find": _find,
    "sortrows": _sortrows,
    "numel": lambda _, value: float(value.size),
    "length": lambda _, value: float(max(value.shape) if value.size else 0),
    "nnz": lambda _, value: float(np.count_nonzero(value)),
    "isempty": lambda _, value: not value.size,
    "ismember": lambda _, value, among: np.isin(value, among),
    "unique": lambda _, value: _oriented_like(value, np.unique(value)),
    "setdiff": lambda _, value, without: _oriented_like(value, np.setdiff1d(value, without)),
}
# These do not read their argument's values, so their cost does not grow with its size.
SIZE_QUERIES = ("size", "numel", "length", "isempty")

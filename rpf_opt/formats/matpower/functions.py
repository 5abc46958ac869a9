"""The MATLAB functions that case files use, on 2-D arrays.

Each takes `spend` first, and calls it with the size of a large result before making it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

Spend = Callable[[float], None]


class MismatchError(Exception):
    """Sizes or indices that MATLAB would refuse too."""


def broadcast(spend: Spend, law: Any, *values: np.ndarray) -> np.ndarray:
    """Element by element. A single row or column is repeated to fit, as in MATLAB."""
    try:
        rows, columns = np.broadcast_shapes(*(value.shape for value in values))
    except ValueError:
        raise MismatchError(f"the sizes {sizes(*values)} do not fit together") from None
    spend(rows * columns)
    return law(*(value.astype(float) for value in values))


def product(spend: Spend, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.shape[1] != right.shape[0]:
        raise MismatchError(f"matrices of {sizes(left, right)} cannot be multiplied; is .* meant?")
    spend(max(left.size, len(left)) * right.shape[1])
    return left.astype(float) @ right.astype(float)


def sequence(spend: Spend, *parts: np.ndarray) -> np.ndarray:
    """`first:last` or `first:step:last`."""
    if any(part.size != 1 or not np.isfinite(part).all() for part in parts):
        raise MismatchError("a range needs single finite numbers")
    first, *middle, last = (float(part.item()) for part in parts)
    step = middle[0] if middle else 1.0
    count = max(np.floor((last - first) / step + 1e-9) + 1, 0) if step else 0
    spend(count)
    return first + step * np.arange(int(count))[None, :]


def sizes(*values: np.ndarray) -> str:
    return " and ".join("{} by {}".format(*value.shape) for value in values)


def _whole(value: np.ndarray) -> int:
    if value.size != 1 or not float(value.item()).is_integer():
        raise MismatchError("a size or a dimension must be one whole number")
    return max(int(value.item()), 0)


def _shape(*given: np.ndarray) -> tuple[int, int]:
    """From `n`, `rows, columns` or `[rows columns]`."""
    if len(given) == 1:
        given = (given[0],) * 2 if given[0].size != 2 else tuple(given[0].ravel())
    rows, columns = map(_whole, given) if given else (1, 1)
    return rows, columns


def _filled(value: float, spend: Spend, *shape: np.ndarray) -> np.ndarray:
    rows, columns = _shape(*shape)
    spend(max(rows, 1) * max(columns, 1))  # an empty matrix may not have a huge side either
    return np.full((rows, columns), value)


def _eye(spend: Spend, *shape: np.ndarray) -> np.ndarray:
    return np.eye(*_filled(0.0, spend, *shape).shape)


def _repmat(spend: Spend, value: np.ndarray, *times: np.ndarray) -> np.ndarray:
    down, across = _shape(*times)
    spend(max(down, 1) * max(across, 1) * max(value.shape[0], 1) * max(value.shape[1], 1))
    return np.tile(value, (down, across))


def _kron(spend: Spend, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    spend(max(left.size, *left.shape) * max(right.size, *right.shape))
    return np.kron(left.astype(float), right.astype(float))


def _diag(spend: Spend, value: np.ndarray) -> np.ndarray:
    """A square matrix from a row or a column, and otherwise the diagonal as a column."""
    if 1 not in value.shape:
        return np.diag(value)[:, None]
    spend(value.size**2)
    return np.diag(value.ravel())


def _round(spend: Spend, value: np.ndarray, digits: np.ndarray | None = None) -> np.ndarray:
    """Halves go away from zero. NumPy would take them to the even side."""
    scale = 1.0 if digits is None else np.power(10.0, digits.item())
    return broadcast(spend, lambda x: np.trunc(x * scale + np.copysign(0.5, x)) / scale, value)


def _reshape(spend: Spend, value: np.ndarray, *shape: np.ndarray) -> np.ndarray:
    if len(shape) == 2:  # [] stands for the side that follows from the other
        rows, columns = (_whole(side) if side.size else -1 for side in shape)
    else:
        rows, columns = _shape(*shape)
    spend(max(rows, columns))
    return value.reshape((rows, columns), order="F")


def _linspace(spend: Spend, first: np.ndarray, last: np.ndarray, count: np.ndarray) -> np.ndarray:
    spend(points := _whole(count))
    return np.linspace(first.item(), last.item(), points) if points != 1 else last


def _size(_: Spend, value: np.ndarray, dimension: np.ndarray | None = None) -> Any:
    shape = np.array(value.shape, dtype=float)
    return shape if dimension is None else shape[_axis(value, dimension)]


def _axis(value: np.ndarray, dimension: np.ndarray | None) -> int:
    """Unless it is told otherwise, MATLAB works down the columns, or along a single row."""
    return int(len(value) == 1) if dimension is None else (1, 2).index(_whole(dimension))


def _reduced(law: Any, _: Spend, value: np.ndarray, dimension: np.ndarray | None = None) -> Any:
    if value.shape == (0, 0) and dimension is None:
        value = value.reshape(0, 1)
    return law(value.astype(float), axis=_axis(value, dimension), keepdims=True)


def _along(law: Any, _: Spend, value: np.ndarray, dimension: np.ndarray | None = None) -> Any:
    return law(value.astype(float), axis=_axis(value, dimension))


def _extreme(law: Any, spend: Spend, value: np.ndarray, *others: np.ndarray) -> Any:
    """`max(a)`, `max(a, b)` or `max(a, [], dimension)`."""
    if len(others) == 1:
        return broadcast(spend, law, value, *others)
    return _reduced(law.reduce, spend, value, *others[1:]) if value.size else np.zeros((0, 0))


def _like(value: np.ndarray, found: np.ndarray) -> np.ndarray:
    """A row where `value` is one, and otherwise a column."""
    return found.astype(float).reshape((1, -1) if len(value) == 1 else (-1, 1))


def _find(_: Spend, value: np.ndarray, most: np.ndarray | None = None) -> np.ndarray:
    found = np.flatnonzero(value.ravel(order="F")) + 1
    return _like(value, found if most is None else found[: _whole(most)])


def _sortrows(spend: Spend, value: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
    """A negative column sorts downwards."""
    columns = np.arange(1, value.shape[1] + 1) if by is None else by.ravel()
    spend(len(value) * len(columns))
    positions = np.abs(columns).astype(int) - 1
    if (np.abs(columns) != positions + 1).any() or (positions < 0).any():
        raise MismatchError("sortrows needs the numbers of columns")
    return value[np.lexsort((value[:, positions] * np.sign(columns)).T[::-1])]


def _joined(axis: int, _: Spend, *parts: np.ndarray) -> np.ndarray:
    return np.concatenate([part for part in parts if part.size] or [np.zeros((0, 0))], axis)


def _each(law: Any, count: int, spend: Spend, *values: np.ndarray) -> np.ndarray:
    if len(values) != count:  # NumPy would take one more as the place for its result
        raise TypeError
    return broadcast(spend, law, *values)


_OF_ONE = {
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
_OF_TWO = {
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "power": np.power,
    "mod": lambda x, y: np.where(y == 0, x, np.mod(x, y)),
    "rem": np.fmod,
}
_FILLS = {"zeros": 0.0, "ones": 1.0, "true": True, "false": False}
_FILLS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}

CONSTANTS = _FILLS | {"pi": np.pi, "eps": float(np.finfo(float).eps)}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_each, law, 1) for name, law in _OF_ONE.items()},
    **{name: partial(_each, law, 2) for name, law in _OF_TWO.items()},
    **{name: partial(_filled, value) for name, value in _FILLS.items()},
    **{name: partial(_reduced, getattr(np, name)) for name in ("sum", "prod", "any", "all")},
    **{name: partial(_along, getattr(np, name)) for name in ("cumsum", "sort")},
    "mean": partial(_reduced, lambda x, **how: x.sum(**how) / x.shape[how["axis"]]),
    "max": partial(_extreme, np.fmax),
    "min": partial(_extreme, np.fmin),
    "vertcat": partial(_joined, 0),
    "horzcat": partial(_joined, 1),
    "cat": lambda spend, along, *parts: _joined((1, 2).index(_whole(along)), spend, *parts),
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
    "unique": lambda _, value: _like(value, np.unique(value)),
    "setdiff": lambda _, value, without: _like(value, np.setdiff1d(value, without)),
}
ASK_ONLY_THE_SIZE = ("size", "numel", "length", "isempty")

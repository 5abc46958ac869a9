"""MATLAB's indexing: reading, assigning, growing and deleting parts of a matrix.

An index is a list of one or two subscripts. Each is an array counted from 1, a mask, or None
for `:`. A single subscript counts down the columns.
"""

import numpy as np

from rpf_opt.formats.matpower.functions import MismatchError, Spend, sizes

Index = list[np.ndarray | None]

_COPYING = 0.05  # a changed copy replaces its original, so it takes some time but no more memory
_FARTHEST = 2**31


def select(spend: Spend, matrix: np.ndarray, index: Index) -> np.ndarray:
    if len(index) == 2:
        rows, columns = map(_positions, index, matrix.shape)
        spend(max(len(rows), 1) * max(len(columns), 1))
        return matrix[np.ix_(rows, columns)]
    (subscript,) = index
    spend(len(chosen := _positions(subscript, matrix.size)))
    values = matrix.T.flat[chosen]
    if subscript is None:
        return values[:, None]
    if matrix.size != 1 and 1 in matrix.shape and 1 in subscript.shape:  # it keeps its direction
        return values.reshape((1, -1) if len(matrix) == 1 else (-1, 1))
    if subscript.dtype == bool:
        return values.reshape((1, -1) if len(subscript) == 1 else (-1, 1))
    return values.reshape(subscript.shape, order="F")


def assign(spend: Spend, matrix: np.ndarray, index: Index, value: np.ndarray) -> np.ndarray:
    """A changed copy. A subscript past the end makes it grow, and zeros fill the gap."""
    if len(index) == 1:
        return _assign_in_order(spend, matrix, index[0], value)
    spans = list(matrix.shape)
    if matrix.shape == (0, 0):  # then `:` takes its length from the value
        is_line = 1 in value.shape and any(each is not None and each.size == 1 for each in index)
        spans = [value.size] * 2 if is_line else list(value.shape)
    rows, columns = (_positions(*each, grows=True) for each in zip(index, spans, strict=True))
    place = (len(rows), len(columns))
    fits = [n for n in value.shape if n != 1] == [n for n in place if n != 1]
    if value.size != 1 and not fits and (value.size or 0 not in place):
        raise MismatchError(
            f"the left side of this assignment is {place[0]} by {place[1]}, "
            f"but the right side is {sizes(value)}"
        )
    spend(max(place[0], 1) * max(place[1], 1))
    changed = _grown(spend, matrix, _reach(rows), _reach(columns), value)
    changed[np.ix_(rows, columns)] = value.item() if value.size == 1 else value.reshape(place)
    return changed


def delete(spend: Spend, matrix: np.ndarray, index: Index) -> tuple[np.ndarray, np.ndarray]:
    """The matrix after `matrix(index) = []`, and the positions of the rows that went."""
    spend(_COPYING * matrix.size + sum(each.size for each in index if each is not None))
    none = np.zeros(0, dtype=np.int64)
    if len(index) == 1:
        if not len(gone := _positions(index[0], matrix.size)):
            return matrix, none
        kept = np.delete(matrix.ravel(order="F"), gone)
        is_column = matrix.shape[1] == 1 and len(matrix) > 1
        return (kept[:, None], gone) if is_column else (kept[None, :], none)
    rows, columns = map(_positions, index, matrix.shape)
    all_rows = len(np.unique(rows)) == matrix.shape[0]
    all_columns = len(np.unique(columns)) == matrix.shape[1]
    if index[1] is None or (index[0] is not None and all_columns):
        return np.delete(matrix, rows, axis=0), rows
    if all_rows:
        return np.delete(matrix, columns, axis=1), none
    if len(rows) and len(columns):
        raise MismatchError("only whole rows or whole columns can be deleted")
    return matrix, none


def _assign_in_order(
    spend: Spend, matrix: np.ndarray, subscript: np.ndarray | None, value: np.ndarray
) -> np.ndarray:
    spend(len(chosen := _positions(subscript, matrix.size, grows=True)))
    if value.size not in (1, len(chosen)):
        raise MismatchError(f"this assignment has {value.size} values for {len(chosen)} places")
    rows = columns = 0
    if (reach := _reach(chosen)) > matrix.size:
        if min(matrix.shape) > 1:
            raise MismatchError(f"a matrix of {sizes(matrix)} has no element {reach}")
        rows, columns = (reach, 1) if len(matrix) > 1 else (1, reach)
    changed = _grown(spend, matrix, rows, columns, value)
    changed.T.flat[chosen] = value.ravel(order="F")
    return changed


def _positions(subscript: np.ndarray | None, size: int, grows: bool = False) -> np.ndarray:
    if subscript is None:
        return np.arange(size)
    chosen = subscript.ravel(order="F")
    if chosen.dtype == bool:
        chosen = np.flatnonzero(chosen) + 1
    valid = (chosen >= 1) & (chosen <= (_FARTHEST if grows else size)) & (chosen % 1 == 0)
    if not valid.all():
        raise MismatchError(
            f"the index {chosen[np.argmin(valid)]:g} is not a whole number from 1 to {size}"
        )
    return chosen.astype(np.int64) - 1


def _reach(positions: np.ndarray) -> int:
    return int(positions.max(initial=-1)) + 1


def _grown(
    spend: Spend, matrix: np.ndarray, rows: int, columns: int, value: np.ndarray
) -> np.ndarray:
    """A copy of at least this size. A mask stays one while it is given only true and false."""
    rows, columns = max(rows, matrix.shape[0]), max(columns, matrix.shape[1])
    spend(rows * columns - (1 - _COPYING) * matrix.size)
    is_mask = value.dtype == bool and (matrix.dtype == bool or not matrix.size)
    grown = np.zeros((rows, columns), dtype=bool if is_mask else float)
    grown[: matrix.shape[0], : matrix.shape[1]] = matrix
    return grown

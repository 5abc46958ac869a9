"""MATLAB's indexing: reading, assigning, growing and deleting parts of a matrix.

An index is a list of one or two subscripts. Each is an array counted from 1, a mask, or None
for `:`. A single subscript counts down the columns.
"""

import numpy as np

from rpf_opt.formats.matpower.functions import Charge, MismatchError, describe_sizes

Index = list[np.ndarray | None]

# A changed copy replaces its original, so it takes some time but no more memory. It therefore
# counts as only this fraction of its size against `MAX_NUMBERS`.
_COPY_COST = 0.05
_MAX_INDEX = 2**31  # far past `MAX_NUMBERS`, and small enough to convert to an integer


def select(charge: Charge, matrix: np.ndarray, index: Index) -> np.ndarray:
    """Return `matrix(index)`."""
    if len(index) == 2:
        rows, columns = map(_positions, index, matrix.shape)
        charge(max(len(rows), 1) * max(len(columns), 1))
        return matrix[np.ix_(rows, columns)]
    (subscript,) = index
    chosen = _positions(subscript, matrix.size)
    charge(len(chosen))
    values = matrix.T.flat[chosen]
    if subscript is None:
        return values[:, None]
    if matrix.size != 1 and 1 in matrix.shape and 1 in subscript.shape:
        # A vector that is indexed by a vector stays a row or a column.
        return values.reshape((1, -1) if len(matrix) == 1 else (-1, 1))
    if subscript.dtype == bool:
        return values.reshape((1, -1) if len(subscript) == 1 else (-1, 1))
    return values.reshape(subscript.shape, order="F")


def assign(charge: Charge, matrix: np.ndarray, index: Index, value: np.ndarray) -> np.ndarray:
    """Return a copy after `matrix(index) = value`. Past its end, it grows and is filled with 0."""
    if len(index) == 1:
        return _assign_linear(charge, matrix, index[0], value)
    spans = list(matrix.shape)
    if matrix.shape == (0, 0):  # in an empty matrix, `:` takes its length from the value
        is_vector = 1 in value.shape and any(each is not None and each.size == 1 for each in index)
        spans = [value.size] * 2 if is_vector else list(value.shape)
    rows, columns = (_positions(*each, grows=True) for each in zip(index, spans, strict=True))
    target = (len(rows), len(columns))
    fits = [n for n in value.shape if n != 1] == [n for n in target if n != 1]
    if value.size != 1 and not fits and (value.size or 0 not in target):
        raise MismatchError(
            f"the left side of this assignment is {target[0]} by {target[1]}, "
            f"but the right side is {describe_sizes(value)}"
        )
    charge(max(target[0], 1) * max(target[1], 1))
    changed = _grown(charge, matrix, _size_needed(rows), _size_needed(columns), value)
    changed[np.ix_(rows, columns)] = value.item() if value.size == 1 else value.reshape(target)
    return changed


def delete(charge: Charge, matrix: np.ndarray, index: Index) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix after `matrix(index) = []`, and the positions of the deleted rows."""
    charge(_COPY_COST * matrix.size + sum(each.size for each in index if each is not None))
    no_rows = np.zeros(0, dtype=np.int64)
    if len(index) == 1:
        deleted = _positions(index[0], matrix.size)
        if not len(deleted):
            return matrix, no_rows
        kept = np.delete(matrix.ravel(order="F"), deleted)
        is_column = matrix.shape[1] == 1 and len(matrix) > 1
        return (kept[:, None], deleted) if is_column else (kept[None, :], no_rows)
    rows, columns = map(_positions, index, matrix.shape)
    all_rows = len(np.unique(rows)) == matrix.shape[0]
    all_columns = len(np.unique(columns)) == matrix.shape[1]
    if index[1] is None or (index[0] is not None and all_columns):
        return np.delete(matrix, rows, axis=0), rows
    if all_rows:
        return np.delete(matrix, columns, axis=1), no_rows
    if len(rows) and len(columns):
        raise MismatchError("only whole rows or whole columns can be deleted")
    return matrix, no_rows


def _assign_linear(
    charge: Charge, matrix: np.ndarray, subscript: np.ndarray | None, value: np.ndarray
) -> np.ndarray:
    """Assign by a single subscript, which counts down the columns."""
    chosen = _positions(subscript, matrix.size, grows=True)
    charge(len(chosen))
    if value.size not in (1, len(chosen)):
        raise MismatchError(f"this assignment has {value.size} values for {len(chosen)} places")
    rows = columns = 0
    needed = _size_needed(chosen)
    if needed > matrix.size:
        if min(matrix.shape) > 1:
            raise MismatchError(f"a matrix of {describe_sizes(matrix)} has no element {needed}")
        rows, columns = (needed, 1) if len(matrix) > 1 else (1, needed)
    changed = _grown(charge, matrix, rows, columns, value)
    changed.T.flat[chosen] = value.ravel(order="F")
    return changed


def _positions(subscript: np.ndarray | None, size: int, grows: bool = False) -> np.ndarray:
    """Convert a subscript to positions from 0. With `grows`, they may lie past `size`."""
    if subscript is None:
        return np.arange(size)
    chosen = subscript.ravel(order="F")
    if chosen.dtype == bool:
        chosen = np.flatnonzero(chosen) + 1
    valid = (chosen >= 1) & (chosen <= (_MAX_INDEX if grows else size)) & (chosen % 1 == 0)
    if not valid.all():
        raise MismatchError(
            f"the index {chosen[np.argmin(valid)]:g} is not a whole number from 1 to {size}"
        )
    return chosen.astype(np.int64) - 1


def _size_needed(positions: np.ndarray) -> int:
    return int(positions.max(initial=-1)) + 1


def _grown(
    charge: Charge, matrix: np.ndarray, rows: int, columns: int, value: np.ndarray
) -> np.ndarray:
    """Return a copy of at least this size. A logical array stays one if `value` is logical too."""
    rows, columns = max(rows, matrix.shape[0]), max(columns, matrix.shape[1])
    charge(rows * columns - (1 - _COPY_COST) * matrix.size)
    is_mask = value.dtype == bool and (matrix.dtype == bool or not matrix.size)
    grown = np.zeros((rows, columns), dtype=bool if is_mask else float)
    grown[: matrix.shape[0], : matrix.shape[1]] = matrix
    return grown

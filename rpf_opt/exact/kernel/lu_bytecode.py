"""The instructions that factorise a matrix by a plan, and solve with its factors."""

from typing import Any

import numpy as np

from rpf_opt.exact.kernel.elimination import Plan
from rpf_opt.exact.kernel.simd import CODE

_SUBTRACT_PRODUCT, _MUL = CODE["subtract_product"], CODE["mul"]


def instructions(*fields: Any) -> np.ndarray:
    """Make rows of (operation, target, a, b) from numbers or arrays."""
    return np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, fields))).astype(np.uint32)


class LuBytecode:
    """The routines of a sparse LU whose pivots are fixed.

    The factors take `count` slots from `first`: each pivot, then its column of L, then its row of
    U.
    """

    def __init__(self, plan: Plan, first: int) -> None:
        self._plan = plan
        self._size = len(plan.rows)
        below, right = plan.below, plan.right
        sizes = 1 + below.counts + right.counts
        self.count = int(sizes.sum())
        self._pivot = first + _starts(sizes)
        self._lower = self._pivot[below.pivot] + 1 + _ranks(below.counts)
        self._upper = (self._pivot + 1 + below.counts)[right.pivot] + _ranks(right.counts)
        each = np.arange(self._size)
        rows, columns = np.r_[each, below.other, right.pivot], np.r_[each, below.pivot, right.other]
        keys = rows * self._size + columns
        order = np.argsort(keys)
        self._keys = keys[order]
        self._slots = np.r_[self._pivot, self._lower, self._upper][order]
        self._of_row, self._of_column = np.argsort(plan.rows), np.argsort(plan.columns)

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the slots of these entries of the matrix. A column of -1 gives -1."""
        return np.where(columns < 0, -1, self._at(self._of_row[rows], self._of_column[columns]))

    def _at(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return self._slots.take(np.searchsorted(self._keys, i * self._size + j), mode="clip")

    def factorise(self) -> np.ndarray:
        """Return the routine that factorises in place. It leaves 1 / pivot on the diagonal."""
        below, right = self._plan.below, self._plan.right
        repeats = right.counts[below.pivot]
        lower = np.repeat(np.arange(len(repeats)), repeats)
        upper = np.repeat(_starts(right.counts)[below.pivot], repeats) + _ranks(repeats)
        targets = self._at(below.other[lower], right.other[upper])
        return _by_pivot(
            (np.ones_like(below.counts), (CODE["inv"], self._pivot, self._pivot, 0)),
            (below.counts, (_MUL, self._lower, self._lower, self._pivot[below.pivot])),
            (
                below.counts * right.counts,
                (_SUBTRACT_PRODUCT, targets, self._lower[lower], self._upper[upper]),
            ),
        )

    def solve(self, given: np.ndarray, result: np.ndarray) -> np.ndarray:
        """Return the routine that solves from the slots `given`, overwriting them, to `result`."""
        below, right = self._plan.below, self._plan.right
        given, result = given[self._plan.rows], result[self._plan.columns]
        forward = instructions(
            _SUBTRACT_PRODUCT, given[below.other], self._lower, given[below.pivot]
        )
        backward = _by_pivot(
            (np.ones_like(right.counts), (_MUL, result, given, self._pivot)),
            (
                right.counts,
                (_SUBTRACT_PRODUCT, given[right.pivot], self._upper, result[right.other]),
            ),
        )
        return np.vstack([forward, backward[::-1]])

    def solve_transposed(self, given: np.ndarray, result: np.ndarray) -> np.ndarray:
        """Return the same routine for the transposed matrix."""
        below, right = self._plan.below, self._plan.right
        given, result = given[self._plan.columns], result[self._plan.rows]
        forward = _by_pivot(
            (np.ones_like(right.counts), (_MUL, result, given, self._pivot)),
            (
                right.counts,
                (_SUBTRACT_PRODUCT, given[right.other], self._upper, result[right.pivot]),
            ),
        )
        backward = instructions(
            _SUBTRACT_PRODUCT, result[below.pivot], self._lower, result[below.other]
        )
        return np.vstack([forward, backward[::-1]])


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.cumsum(counts) - counts


def _ranks(counts: np.ndarray) -> np.ndarray:
    """Number the members of consecutive groups of these sizes, from 0 within each group."""
    return np.arange(counts.sum()) - np.repeat(_starts(counts), counts)


def _by_pivot(*kinds: tuple[np.ndarray, tuple]) -> np.ndarray:
    """Interleave several kinds of instructions, so that all of one pivot's come together.

    Each kind is a pair: its number of instructions for each pivot, and their four fields.
    """
    totals = sum(counts for counts, _ in kinds)
    routine = np.empty((np.sum(totals), 4), dtype=np.uint32)
    first = _starts(np.asarray(totals))
    for counts, fields in kinds:
        places = np.repeat(first - _starts(counts), counts) + np.arange(counts.sum())
        for k, field in enumerate(fields):
            routine[places, k] = field
        first = first + counts
    return routine

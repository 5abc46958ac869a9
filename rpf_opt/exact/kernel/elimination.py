"""Choose a sparse LU's pivots once, for a whole batch to reuse."""

from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rpf_opt.exact.angles import sparse_lu


class Side(NamedTuple):
    """For each pivot in turn, the later pivots in whose row, or column, it has an entry."""

    counts: np.ndarray
    pivot: np.ndarray
    other: np.ndarray


class Plan(NamedTuple):
    rows: np.ndarray  # of each pivot
    columns: np.ndarray
    below: Side
    right: Side


def plan_elimination(
    matrix: sparse.csc_array, pattern: sparse.csc_array, first: np.ndarray
) -> Plan:
    """The diagonal entries `first`, in that order, then the pivots that SuperLU takes.

    Those first pivots must form a lower triangle. It raises RuntimeError if the matrix is singular.
    """
    rest = np.setdiff1d(np.arange(matrix.shape[0]), first)
    scaled = matrix[:, first][rest] @ sparse.diags_array(1 / matrix.diagonal()[first])
    left = matrix[:, rest][rest] - scaled @ matrix[:, rest][first]
    # Whatever is 0 at this one point must still count when the pivots are ordered.
    links = abs(pattern[:, rest][rest]) + abs(pattern[:, first][rest]) @ abs(
        pattern[:, rest][first]
    )
    factors = sparse_lu(left + 1e-100 * links)
    rows, columns = (
        np.r_[first, rest[np.argsort(each)]] for each in (factors.perm_r, factors.perm_c)
    )
    return Plan(rows, columns, *_fill(sparse.csr_array(pattern[:, columns][rows])))


def _fill(pattern: sparse.csr_array) -> tuple[Side, Side]:
    def sets(matrix: sparse.csr_array) -> list[set[int]]:
        indices, ends = matrix.indices.tolist(), matrix.indptr.tolist()
        return [set(indices[a:b]) for a, b in pairwise(ends)]

    in_row, in_column = sets(pattern), sets(sparse.csr_array(pattern.T))
    belows, rights = [], []
    for k, (row, column) in enumerate(zip(in_row, in_column, strict=True)):
        right, below = sorted(j for j in row if j > k), sorted(i for i in column if i > k)
        for i in below:
            in_row[i].update(right)
        for j in right:
            in_column[j].update(below)
        belows.append(below)
        rights.append(right)
    return _side(belows), _side(rights)


def _side(lists: list[list[int]]) -> Side:
    counts = np.array([len(each) for each in lists], dtype=np.int64)
    others = np.fromiter(chain.from_iterable(lists), np.int64)
    return Side(counts, np.repeat(np.arange(len(lists)), counts), others)

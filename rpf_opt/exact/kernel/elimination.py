"""Choose a sparse LU's pivots once, for a whole batch to reuse."""

from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rpf_opt.exact.angles import sparse_lu


class Side(NamedTuple):
    """The pattern of L below the diagonal, or of U to its right.

    `counts` has the number of entries for each pivot. Each entry lies in the column (for L) or the
    row (for U) of `pivot`, and in the row or the column of the later pivot `other`.
    """

    counts: np.ndarray
    pivot: np.ndarray
    other: np.ndarray


class Plan(NamedTuple):
    rows: np.ndarray  # the row and the column of each pivot, in the order of elimination
    columns: np.ndarray
    below: Side
    right: Side


def plan_elimination(
    matrix: sparse.csc_array, pattern: sparse.csc_array, first: np.ndarray
) -> Plan:
    """Order the pivots: the diagonal entries `first`, then those that SuperLU chooses.

    The first pivots must form a lower triangle. `pattern` marks every entry that can be non-zero.
    It raises RuntimeError if the matrix is singular.
    """
    rest = np.setdiff1d(np.arange(matrix.shape[0]), first)
    scaled = matrix[:, first][rest] @ sparse.diags_array(1 / matrix.diagonal()[first])
    schur_complement = matrix[:, rest][rest] - scaled @ matrix[:, rest][first]
    # An entry that happens to be 0 at this point must still count when the pivots are ordered, so
    # every entry of the pattern gets a value too small to affect the choice by size.
    links = abs(pattern[:, rest][rest]) + abs(pattern[:, first][rest]) @ abs(
        pattern[:, rest][first]
    )
    factors = sparse_lu(schur_complement + 1e-100 * links)
    rows, columns = (
        np.r_[first, rest[np.argsort(each)]] for each in (factors.perm_r, factors.perm_c)
    )
    return Plan(
        rows, columns, *_symbolic_factorisation(sparse.csr_array(pattern[:, columns][rows]))
    )


def _symbolic_factorisation(pattern: sparse.csr_array) -> tuple[Side, Side]:
    """Return the patterns of L and U, with their fill-in, for pivots on the diagonal."""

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

"""Choose a sparse LU's pivots once, for a whole batch to reuse."""

import heapq
from typing import NamedTuple

from scipy import sparse

_THRESHOLD = 0.2  # of the column's largest entry: strict, since the pivots serve other matrices
_CANDIDATES = 4


class Pivot(NamedTuple):
    row: int
    column: int
    below: list[int]  # the remaining rows with an entry in this column
    right: list[int]  # the remaining columns with an entry in this row


def plan_elimination(matrix: sparse.csc_array) -> list[Pivot]:
    """Markowitz's rule with a threshold. Stored zeros count as entries."""
    size = matrix.shape[0]
    rows: list[dict[int, float]] = [{} for _ in range(size)]
    columns: list[set[int]] = [set() for _ in range(size)]
    entries = matrix.tocoo()
    for i, j, value in zip(*(a.tolist() for a in (*entries.coords, entries.data)), strict=True):
        rows[i][j] = value
        columns[j].add(i)
    queue = [(len(column), j) for j, column in enumerate(columns)]
    heapq.heapify(queue)
    done: set[int] = set()
    plan = []
    for _ in range(size):
        candidates: set[int] = set()
        while queue and len(candidates) < _CANDIDATES:
            count, j = heapq.heappop(queue)
            if j not in done and count == len(columns[j]):
                candidates.add(j)
        options = []
        for j in candidates:
            largest = max((abs(rows[i][j]) for i in columns[j]), default=0.0)
            options += [
                ((len(rows[i]) - 1) * (len(columns[j]) - 1), -abs(rows[i][j]), i, j)
                for i in columns[j]
                if abs(rows[i][j]) >= _THRESHOLD * largest > 0
            ]
        if not options:
            raise ZeroDivisionError("the Jacobian is singular")
        *_, row, column = min(options)
        pivot_row = rows[row]
        pivot = pivot_row.pop(column)
        below = sorted(columns[column] - {row})
        for i in below:
            target, factor = rows[i], rows[i].pop(column) / pivot
            for j, value in pivot_row.items():
                target[j] = target.get(j, 0.0) - factor * value
        for j in pivot_row:
            columns[j].discard(row)
            columns[j].update(below)
        done.add(column)
        for j in candidates.union(pivot_row):
            heapq.heappush(queue, (len(columns[j]), j))
        plan.append(Pivot(row, column, below, sorted(pivot_row)))
    return plan

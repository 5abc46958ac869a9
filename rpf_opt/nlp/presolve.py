"""Take out the linear rows that fixed integers have turned into bounds, or left without room.

IPOPT needs room between a variable's limits, and takes hundreds of iterations where rows such as
`p + reserve <= p_max * on` leave none. These are the usual steps of a presolve for linear programs,
as in Andersen and Andersen (1995), with the way back for the multipliers.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

_ROUNDING = 1e-12  # Two limits meet if they differ by no more than this.
_MOST_PASSES = 20  # Each may fix variables that let the next one go on, as along a run of hours.


class _Step(NamedTuple):
    """Some rows that hold at their lower side (-1) or their upper (1) through these variables."""

    side: int
    rows: np.ndarray
    entries: sparse.csr_array  # of the variables whose bounds they have set


class Presolve:
    """For the rows `row_lower <= matrix @ x <= row_upper`.

    Attributes:
        lower: With `upper`, the variables' new bounds.
        dropped: Marks the rows that those bounds imply.
    """

    def __init__(
        self, matrix: sparse.csr_array, row_bounds: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self._matrix, self._row_bounds = matrix, row_bounds
        self.lower, self.upper = lower.copy(), upper.copy()
        self.dropped = np.zeros(matrix.shape[0], dtype=bool)
        self._steps: list[_Step] = []
        for _ in range(_MOST_PASSES):
            count = self.dropped.sum()
            self._turn_rows_into_bounds()
            self._follow_forcing_rows()
            if self.dropped.sum() == count:
                break

    def _open_rows(self) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
        """The rows that are left, their entries in the free variables, and the room for those."""
        rows, is_free = np.flatnonzero(~self.dropped), self.lower < self.upper
        matrix = self._matrix[rows]
        entries = sparse.csr_array(matrix @ sparse.diags_array(1.0 * is_free))
        entries.eliminate_zeros()
        return (
            rows,
            entries,
            self._row_bounds[:, rows] - matrix @ np.where(is_free, 0.0, self.lower),
        )

    def _turn_rows_into_bounds(self) -> None:
        """A row with one free variable is a bound. One that contradicts the others stays a row."""
        rows, entries, room = self._open_rows()
        single = np.flatnonzero(np.diff(entries.indptr) == 1)
        rows, entries = rows[single], entries[single]
        columns, ends = entries.indices, np.sort(room[:, single] / entries.data, axis=0)
        lower, upper = self.lower.copy(), self.upper.copy()
        np.maximum.at(lower, columns, ends[0])
        np.minimum.at(upper, columns, ends[1])
        meet = np.isclose(lower, upper, rtol=_ROUNDING, atol=_ROUNDING)
        is_sound = meet | (lower < upper)
        for side, own, tightest in ((-1, ends[0], lower), (1, ends[1], upper)):
            holding = np.flatnonzero(
                is_sound[columns] & (own == tightest[columns]) & np.isfinite(own)
            )
            first = holding[np.unique(columns[holding], return_index=True)[1]]
            for sign in (-1, 1):
                own_sign = first[np.sign(entries.data[first]) == sign]
                self._steps.append(_Step(side * sign, rows[own_sign], entries[own_sign]))
        value = np.where(np.abs(lower) < _ROUNDING, 0.0, lower).clip(self.lower, self.upper)
        for own, tightest in ((self.lower, lower), (self.upper, upper)):
            own[is_sound] = np.where(meet, value, tightest)[is_sound]
        self.dropped[rows[is_sound[columns]]] = True

    def _follow_forcing_rows(self) -> None:
        """A row that only its variables' bounds can meet fixes them. One that they imply goes."""
        for side in (-1, 1):
            rows, entries, room = self._open_rows()
            is_positive = entries.data > 0
            at_least = np.where(
                is_positive, self.lower[entries.indices], self.upper[entries.indices]
            )
            at_most = np.where(
                is_positive, self.upper[entries.indices], self.lower[entries.indices]
            )
            row_of = np.repeat(np.arange(len(rows)), np.diff(entries.indptr))
            least, most = (
                np.bincount(row_of, entries.data * at, len(rows)) for at in (at_least, at_most)
            )
            is_implied = (least >= room[0] - _ROUNDING) & (most <= room[1] + _ROUNDING)
            reach, limit, values = (
                (least, room[1], at_least) if side > 0 else (most, room[0], at_most)
            )
            with np.errstate(invalid="ignore"):
                is_forcing = (np.abs(reach - limit) <= _ROUNDING) & ~is_implied
            columns, values = entries.indices[is_forcing[row_of]], values[is_forcing[row_of]]
            self.lower[columns] = self.upper[columns] = values
            self._steps.append(_Step(side, rows[is_forcing], entries[np.flatnonzero(is_forcing)]))
            self.dropped[rows[is_implied]] = True

    def multipliers(self, of_bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Hand each new bound's multiplier back to its row. They have IPOPT's signs."""
        of_rows, of_bounds = np.zeros(len(self.dropped)), of_bounds.copy()
        for side, rows, entries in reversed(self._steps):
            if not len(rows):
                continue
            ratios = side * of_bounds[entries.indices] / entries.data
            own = side * np.maximum.reduceat(ratios, entries.indptr[:-1]).clip(0)
            of_rows[rows] += own
            of_bounds -= own @ self._matrix[rows]
        return of_rows, of_bounds

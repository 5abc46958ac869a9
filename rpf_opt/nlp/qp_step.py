"""A convex quadratic program in matrices, and the two ways to keep its numbers of one size.

PIQP's tolerances are relative to the largest numbers that it is given. A variable in Wh beside
powers in p.u., or a penalty of 1e9 beside costs of 1e3, would leave the small ones inaccurate.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

# A row is rescaled if one of its terms is larger than this. The value lies above the cost slopes of
# usual grids, in $/h per p.u., so that those reach PIQP unchanged.
_LARGE_TERM = 3e4
# How many rows a unit is passed along, as from hourly energies to their daily sum.
_UNIT_PASSES = 5
# A cost is a penalty if it is this many times those of the variables that lie between their bounds.
# On a 16-period case30, a ratio of 200 moved the prices by 5e-6 $/MWh, and one of 2e6 by 0.2.
_PENALTY_RATIO = 1e3
# How near a variable is to a bound that it rests on: a hundred times PIQP's tolerance.
_AT_BOUND = 1e-7
# A cost below this share of the grid's costs is within a thousand times PIQP's tolerance.
_FAINT_COST = 1e-6
# IPOPT takes a bound from this size on as no bound (`nlp_upper_bound_inf`), and so do we.
INFINITE_BOUND = 1e19


class QuadraticStep(NamedTuple):
    """Minimise `gradient . d + d' hessian d / 2`, with `jacobian @ d` and d within their bounds.

    Each array of bounds has the lower ones in its first row, and the upper ones in its second.
    """

    hessian: Any
    gradient: np.ndarray
    jacobian: Any
    row_bounds: np.ndarray
    bounds: np.ndarray

    def natural_units(self, is_per_unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The size of each variable and each row, which is 1 except in rows with large terms.

        In `energy == 1e8 * p`, both the row and `energy` have the size 1e8. No variable gets a size
        beyond its range, and those that are known to be in p.u. keep theirs.
        """
        row_count, size = self.jacobian.shape
        of_variables, of_rows = np.ones(size), np.ones(row_count)
        if np.abs(self.jacobian.data).max(initial=0.0) <= _LARGE_TERM:
            return of_variables, of_rows
        entries = abs(sparse.coo_array(self.jacobian))
        entries.eliminate_zeros()
        rows, columns = entries.coords
        largest = np.where(is_per_unit, 1.0, np.maximum(1.0, self.bounds[1] - self.bounds[0]))
        for _ in range(_UNIT_PASSES):
            terms = entries.data * of_variables[columns]
            is_large = terms > _LARGE_TERM
            np.maximum.at(of_rows, rows[is_large], terms[is_large])
            in_large_row = of_rows[rows] > 1
            needed = np.full(size, np.inf)
            ratios = of_rows[rows] / entries.data
            np.minimum.at(needed, columns[in_large_row], ratios[in_large_row])
            is_new = np.isfinite(needed) & (of_variables == 1)
            of_variables[is_new] = needed[is_new].clip(1.0, largest[is_new])
        return of_variables, of_rows

    def in_units(self, of_variables: np.ndarray, of_rows: np.ndarray) -> "QuadraticStep":
        """The same program in the variables `d / of_variables`, with each row over its size."""
        columns = sparse.diags_array(of_variables)
        rows = sparse.diags_array(1 / of_rows)
        return QuadraticStep(
            sparse.csc_array(columns @ self.hessian @ columns),
            self.gradient * of_variables,
            sparse.csc_array(rows @ self.jacobian @ columns),
            self.row_bounds / of_rows,
            self.bounds / of_variables,
        )

    def has_a_faint_cost_on_a_long_way(self, is_per_unit: np.ndarray) -> bool:
        """Whether PIQP could overlook a cost that adds up, such as a price per Wh."""
        costs = np.abs(self.gradient)
        is_faint = (costs > 0) & (costs < _FAINT_COST * costs[is_per_unit].max(initial=0.0))
        is_faint &= ~is_per_unit
        if not is_faint.any():
            return False
        their_rows = abs(self.jacobian) @ is_faint.astype(float) > 0
        distances = np.abs(np.hstack([self.bounds[:, is_faint], self.row_bounds[:, their_rows]]))
        return bool(((distances > _LARGE_TERM) & (distances < INFINITE_BOUND)).any())

    def favoured_bounds(self) -> np.ndarray:
        """For each variable, the bound toward which its own cost pushes it."""
        return np.where(self.gradient > 0, self.bounds[0], self.bounds[1])

    def idle_penalties(self, solution: np.ndarray) -> np.ndarray:
        """Which variables rest on a bound at a cost that dwarfs those of all that do not."""
        rests = np.abs(solution - self.favoured_bounds()) <= _AT_BOUND
        costs = np.abs(self.gradient)
        ordinary_cost = costs[~rests].max(initial=0.0)
        return rests & (costs > _PENALTY_RATIO * ordinary_cost) & (ordinary_cost > 0)

    def with_fixed(self, is_fixed: np.ndarray, values: np.ndarray) -> "QuadraticStep":
        """The program in `d - values`, with these variables fixed. The other values must be 0."""
        return self._replace(
            gradient=self.gradient + self.hessian @ values,
            row_bounds=self.row_bounds - self.jacobian @ values,
            bounds=np.where(is_fixed, 0.0, self.bounds),
        )

    def bound_duals(self, solution: np.ndarray, duals: np.ndarray) -> np.ndarray:
        return self.gradient + self.hessian @ solution - duals @ self.jacobian

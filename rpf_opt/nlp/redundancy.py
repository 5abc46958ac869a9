"""Rows that IPOPT is better off without, such as those that fixed integers leave behind.

IPOPT counts equations, not independent ones. With more of them than variables it refuses the
problem, with as many it ignores the objective, and with fewer it may fail on a singular matrix. It
also needs room between a variable's limits, and takes hundreds of iterations where rows such as
`p <= p_max * on` leave none.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi
import highspy
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpf_opt.nlp.problem import Data

# Two limits of a variable meet if they differ by no more than this rounding error.
_ROUNDING = 1e-12
# The regularisation of a least-squares solve, on rows whose largest entry is 1.
_DAMPING = 1e-10
# How far from the start the Jacobian is sampled, in each variable's own unit.
_SAMPLE_DISTANCE = 0.01


class Reduction:
    """`data` is the problem without the rows in `dropped`, which its solution must still meet."""

    def __init__(self, functions: Mapping[str, Any], data: Data) -> None:
        self._rows_and_jacobian = functions["nlp_jac_g"]
        self.data = data
        self.dropped = np.zeros(len(data.row_lower), dtype=bool)
        # For the lower side (-1) and the upper (1): the rows, their variables and coefficients.
        self._pinning_rows: list[tuple[int, np.ndarray, np.ndarray, np.ndarray]] = []
        self._rank_is_known = False
        self._pin_variables()
        equations = np.count_nonzero(data.row_lower == data.row_upper)
        if equations >= np.count_nonzero(self.data.lower < self.data.upper):
            self.drop_dependent_equations()

    def drop_dependent_equations(self) -> bool:
        """Returns whether any were found. It costs a factorisation, so most solves go without."""
        equations = np.flatnonzero(self.data.row_lower == self.data.row_upper)
        free = np.flatnonzero(self.data.lower < self.data.upper)
        if self._rank_is_known or not len(equations):
            return False
        self._rank_is_known = True
        jacobian = self._near_start(seed=0)[2][equations][:, free]
        if not np.isfinite(jacobian.data).all():
            return False
        dependent = equations[_dependent_rows(jacobian)]
        self._drop(dependent)
        return bool(len(dependent))

    def multipliers(self, of_rows: np.ndarray, of_bounds: np.ndarray) -> tuple[np.ndarray, ...]:
        """The original problem's multipliers. A pinned variable's goes to the row that pins it."""
        of_rows, of_bounds = np.where(self.dropped, 0.0, of_rows), of_bounds.copy()
        for side, rows, columns, coefficients in self._pinning_rows:
            binds = side * of_bounds[columns] > 0
            of_rows[rows[binds]] = of_bounds[columns[binds]] / coefficients[binds]
            of_bounds[columns[binds]] = 0.0
        return of_rows, of_bounds

    def _pin_variables(self) -> None:
        """Fix each variable whose single-variable linear inequalities leave it only one value."""
        data = self.data
        lengths = (
            casadi.sum2(casadi.DM.ones(self._rows_and_jacobian.sparsity_out(1))).full().ravel()
        )
        rows = np.flatnonzero((lengths == 1) & (data.row_lower < data.row_upper))
        if not len(rows):
            return
        x, values, jacobian = self._near_start(seed=0)
        columns, coefficients = jacobian[rows].indices, jacobian[rows].data
        is_linear = (coefficients == self._near_start(seed=1)[2][rows].data) & (coefficients != 0)
        is_linear &= np.isfinite(coefficients) & np.isfinite(values[rows])
        rows, columns, coefficients = rows[is_linear], columns[is_linear], coefficients[is_linear]
        offsets = values[rows] - coefficients * x[columns]
        ends = (np.array([data.row_lower[rows], data.row_upper[rows]]) - offsets) / coefficients
        lows, highs = np.sort(ends, axis=0)
        lower, upper = data.lower.copy(), data.upper.copy()
        np.maximum.at(lower, columns, lows)
        np.minimum.at(upper, columns, highs)
        is_pinned = np.isclose(lower, upper, rtol=_ROUNDING, atol=_ROUNDING)
        is_pinned &= data.lower < data.upper
        for side, own, tightest in ((-1, lows, lower), (1, highs, upper)):
            holds = is_pinned[columns] & (own == tightest[columns])
            first = np.flatnonzero(holds)[np.unique(columns[holds], return_index=True)[1]]
            self._pinning_rows.append((side, rows[first], columns[first], coefficients[first]))
        value = np.where(np.abs(lower) < _ROUNDING, 0.0, lower).clip(data.lower, data.upper)
        lower, upper = (np.where(is_pinned, value, end) for end in (data.lower, data.upper))
        self.data = replace(data, lower=lower, upper=upper)
        self._drop(rows[is_pinned[columns]])

    def _drop(self, rows: np.ndarray) -> None:
        self.dropped[rows] = True
        self.data = replace(
            self.data,
            row_lower=np.where(self.dropped, -np.inf, self.data.row_lower),
            row_upper=np.where(self.dropped, np.inf, self.data.row_upper),
        )

    def _near_start(self, seed: int) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """A random point, its rows and their Jacobian. At a flat start, some derivatives vanish."""
        data = self.data
        start = data.start.clip(data.lower, data.upper)
        low = np.maximum(start - _SAMPLE_DISTANCE, data.lower)
        high = np.minimum(start + _SAMPLE_DISTANCE, data.upper)
        x = low + (high - low) * np.random.default_rng(seed).random(len(low))
        try:
            values, jacobian = self._rows_and_jacobian(x, data.parameters)
        except RuntimeError:  # A callback has failed, and its owner raises the real cause.
            shapes = map(self._rows_and_jacobian.sparsity_out, (0, 1))
            values, jacobian = (casadi.DM(shape, np.nan) for shape in shapes)
        return x, values.full().ravel(), sparse.csr_array(jacobian.sparse())


def _dependent_rows(matrix: sparse.csr_array) -> np.ndarray:
    """Rows that follow from the others. SciPy has no sparse rank, but a simplex basis shows it.

    For a random solvable `matrix @ x == b`, a row's slack can stay basic, at 0, only if the other
    rows already imply that row.
    """
    count, size = matrix.shape
    if not matrix.nnz:
        return np.ones(count, dtype=bool)
    largest = abs(matrix).max(axis=1).toarray().ravel()
    matrix = sparse.csr_array(sparse.diags_array(1 / np.where(largest, largest, 1.0)) @ matrix)
    if _has_full_rank(matrix):
        return np.zeros(count, dtype=bool)
    b = matrix @ np.random.default_rng(0).uniform(-1, 1, size)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(size, np.full(size, -np.inf), np.full(size, np.inf))
    highs.addRows(count, b, b, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return np.zeros(count, dtype=bool)
    basic = highspy.HighsBasisStatus.kBasic
    return np.array([status == basic for status in highs.getBasis().row_status])


def _has_full_rank(matrix: sparse.csr_array) -> bool:
    """Quicker than the simplex: only independent rows can be solved for a random right side."""
    count, size = matrix.shape
    if count > size:
        return False
    of_columns, of_rows = (_DAMPING * sparse.eye_array(each) for each in (size, count))
    system = sparse.block_array([[of_columns, matrix.T], [matrix, -of_rows]])
    b = np.random.default_rng(0).uniform(1, 2, count)
    try:
        x = splu(system.tocsc()).solve(np.concatenate([np.zeros(size), b]))[:size]
    except RuntimeError:  # singular, in spite of the damping
        return False
    return bool(np.abs(matrix @ x - b).max() < 1e-6)

"""Rows that IPOPT is better off without, such as those that fixed integers leave behind.

IPOPT counts equations, not independent ones. With more of them than variables it refuses the
problem, with as many it ignores the objective, and with fewer it may fail on a singular matrix.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi
import highspy
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpf_opt.nlp.presolve import Presolve
from rpf_opt.nlp.problem import Data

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
        self._presolve: Presolve | None = None
        self._rank_is_known = False

    def presolve(self) -> None:
        """Drop what is cheap to find, and what IPOPT would refuse to start with."""
        self._pin_variables()
        equations = np.count_nonzero(self.data.row_lower == self.data.row_upper)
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
        of_rows = np.where(self.dropped, 0.0, of_rows)
        if self._presolve is not None:
            of_linear_rows, of_bounds = self._presolve.multipliers(of_bounds)
            of_rows[self._linear_rows] += of_linear_rows
        return of_rows, of_bounds

    def _pin_variables(self) -> None:
        """Presolve the linear rows, if that fixes some variable. Most models are left alone."""
        data = self.data
        pattern = self._rows_and_jacobian.sparsity_out(1)
        is_free = np.repeat(data.lower < data.upper, np.diff(pattern.colind()))
        lengths = np.bincount(np.array(pattern.row(), dtype=np.int64), is_free, len(self.dropped))
        if not ((lengths == 1) & (data.row_lower < data.row_upper)).any():
            return
        x, values, jacobian = self._near_start(seed=0)
        differences = abs(jacobian - self._near_start(seed=1)[2]).sum(axis=1)
        rows = np.flatnonzero((differences == 0) & np.isfinite(values))
        offsets = values[rows] - jacobian[rows] @ x
        row_bounds = np.array([data.row_lower[rows], data.row_upper[rows]]) - offsets
        presolve = Presolve(jacobian[rows], row_bounds, data.lower, data.upper)
        if ((presolve.lower == presolve.upper) & (data.lower < data.upper)).any():
            self._presolve, self._linear_rows = presolve, rows
            self.data = replace(data, lower=presolve.lower, upper=presolve.upper)
            self._drop(rows[presolve.dropped])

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

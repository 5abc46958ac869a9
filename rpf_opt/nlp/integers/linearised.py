"""A nonlinear program near one point, as a mixed-integer linear one for HiGHS.

The constraints are linearised. As in SQP, the Hessian of the Lagrangian enters the objective, where
tangents approximate it from below. Each square in the objective has tangents of its own. The rest
of the Hessian, such as a grid's losses, has tangents for each group of coupled variables.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import highspy
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rpf_opt.nlp.deadline import SHORTEST_LIMIT
from rpf_opt.nlp.integers.relaxed import Proposal, Relaxed, hessian_of, jacobian_at
from rpf_opt.nlp.outcome import ACCEPTED_VIOLATION

# The objective's squares share this many tangents. More are more accurate, but slow HiGHS down.
_TANGENTS_IN_TOTAL = 6000
_MIN_TANGENTS = 9  # for each square
_MAX_TANGENTS = 65  # for each square
# The trust radius of a nonlinear variable that lacks a bound, as a multiple of 1 + its magnitude.
_OPEN_RADIUS = 100.0
# Smaller entries of the Hessian are dropped, as HiGHS drops those of its own matrix.
_NEGLIGIBLE_CURVATURE = 1e-9
# `exclude` looks for another value of an integer within this distance, which is its big M.
_EXCLUSION_RANGE = 1e6
# HiGHS's options for a run that is to end at its first feasible point.
UNTIL_A_POINT: dict[str, Any] = {"mip_max_nodes": 100_000, "mip_max_improving_sols": 1}
_Status = highspy.HighsModelStatus


class Linearised:
    """HiGHS's columns are the changes from `at`, except that an integer's is the integer itself."""

    def __init__(
        self,
        relaxed: Relaxed,
        at: np.ndarray,
        earlier_points: Sequence[np.ndarray],
        tee: bool,
        seconds: float,
    ) -> None:
        """The model is made accurate at the `earlier_points` too. `seconds` limits building it."""
        self._relaxed = relaxed
        self._at = at
        self._integers = relaxed.integers
        program, data = relaxed.program, relaxed.data
        self._earlier_points = [x for x in earlier_points if len(x) == len(at)]
        self._origin = at.copy()
        self._origin[self._integers] = 0.0
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", tee)
        highs.setOptionValue("time_limit", max(seconds, SHORTEST_LIMIT))  # for `_multipliers`
        highs.HandleUserInterrupt = True
        program.move(at)
        # A proposal that has failed may lie where the objective has no value.
        objective = float(np.nan_to_num(program.objective(), posinf=0.0, neginf=0.0))
        gradient = np.nan_to_num(program.gradient(), posinf=0.0, neginf=0.0)
        jacobian, values = jacobian_at(program, at), program.values()
        highs.changeObjectiveOffset(objective + gradient @ (self._origin - at))
        self._add_columns(gradient, data.lower - self._origin, data.upper - self._origin)
        self.set_trust_region(1.0)
        self._add_rows(jacobian, at, data.row_lower - values, data.row_upper - values)
        squares = hessian_of(program, np.zeros(program.count)).diagonal().clip(0)
        self._add_squares(squares)
        rest = hessian_of(program, self._multipliers()) - sparse.diags_array(squares)
        self._add_coupled_curvature(sparse.csr_array(rest))
        self._add_rows_violated_earlier()

    def set_trust_region(self, width: float) -> None:
        """Keep each variable within this multiple of its radius.

        A variable that enters only linearly, such as a start-up cost, is exact and has no radius.
        """
        program, data, at = self._relaxed.program, self._relaxed.data, self._at
        is_curved = np.isin(np.arange(len(at)), program.hessian_entries)
        is_open = is_curved & (data.upper - data.lower == np.inf)
        far = np.where(is_open, width * _OPEN_RADIUS * (1 + abs(at)), np.inf)
        radius = np.fmin(width * self._relaxed.radius, far)
        near = at.clip(data.lower, data.upper)
        self._low, self._high = (
            end.clip(data.lower, data.upper) for end in (near - radius, near + radius)
        )
        self._set_bounds(np.arange(len(at)), self._low - self._origin, self._high - self._origin)

    def exclude(self, assignment: np.ndarray) -> None:
        """Add a no-good cut, by which some integer must differ from this assignment.

        An integer in the middle of its range needs a binary for each direction.
        """
        columns: list[int] = []
        entries: list[float] = []
        least = 1.0
        for k, value in zip(self._integers.tolist(), assignment.tolist(), strict=True):
            low, high = np.ceil(self._low[k]), np.floor(self._high[k])
            if not low <= value <= high:
                return  # The trust region excludes it already.
            if value in (low, high):
                sign = 1.0 if value == low else -1.0
                columns.append(k)
                entries.append(sign)
                least += sign * value
                continue
            up, down = self._add_columns(np.zeros(2), np.zeros(2), np.ones(2), integer=True)
            low, high = max(low, value - _EXCLUSION_RANGE), min(high, value + _EXCLUSION_RANGE)
            self._highs.addRow(low, np.inf, 2, [k, up], [1.0, low - value - 1])
            self._highs.addRow(-np.inf, high, 2, [k, down], [1.0, high - value + 1])
            columns += [up, down]
            entries += [1.0, 1.0]
        self._highs.addRow(least, np.inf, len(columns), columns, entries)

    def solve(self, start: np.ndarray | None, options: dict[str, Any]) -> Proposal:
        highs, count = self._highs, len(self._integers)
        highs.changeColsIntegrality(count, self._integers, np.ones(count, dtype=np.uint8))
        highs.clearSolver()
        for name, value in options.items():
            highs.setOptionValue(name, value)
        if start is not None:
            highs.setSolution(count, self._integers, start)
        highs.run()
        info = highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            is_infeasible = highs.getModelStatus() == _Status.kInfeasible
            return Proposal(None, is_infeasible=is_infeasible)
        x = self._origin + np.array(highs.getSolution().col_value[: len(self._at)])
        x[self._integers] = x[self._integers].round()
        return Proposal(x, info.objective_function_value)

    @property
    def ran_out_of_time(self) -> bool:
        return self._highs.getModelStatus() == _Status.kTimeLimit

    def _multipliers(self) -> np.ndarray:
        """Those of the linear program with the integers fixed, or failing that, relaxed."""
        count = self._relaxed.program.count
        self._set_bounds(self._integers, self._at[self._integers], self._at[self._integers])
        for _ in range(2):
            self._highs.run()
            is_solved = self._highs.getModelStatus() == _Status.kOptimal
            duals = np.array(self._highs.getSolution().row_dual[:count])
            self.set_trust_region(1.0)  # This frees the integers again.
            if is_solved:
                return -duals
        return np.zeros(count)

    def _add_squares(self, squares: np.ndarray) -> None:
        """Add tangents to each square, across the trust region and at the earlier points."""
        curved = np.flatnonzero(squares > _NEGLIGIBLE_CURVATURE)
        if not len(curved):
            return
        count = int(np.clip(_TANGENTS_IN_TOTAL // len(curved), _MIN_TANGENTS, _MAX_TANGENTS))
        points = np.linspace(self._low[curved], self._high[curved], count)
        moves = np.vstack([points, *(x[curved] for x in self._earlier_points)]) - self._at[curved]
        extra = self._add_columns(np.ones(len(curved)), np.zeros(len(curved)), np.inf)
        for move in np.unique(moves, axis=0):
            slope, each = squares[curved] * move, np.arange(len(curved))
            slopes = sparse.csr_array((slope, (each, curved)), (len(curved), len(self._at)))
            self._add_tangents(slopes, 0.5 * slope * move, extra)

    def _add_coupled_curvature(self, curvature: sparse.csr_array) -> None:
        """Add a tangent at each earlier point, for each group of variables that this couples."""
        curvature.data[np.abs(curvature.data) < _NEGLIGIBLE_CURVATURE] = 0.0
        curvature.eliminate_zeros()
        curved = np.flatnonzero(np.diff(curvature.indptr))
        if not (len(curved) and self._earlier_points):
            return
        count, group = connected_components(curvature[curved][:, curved], directed=False)
        extra = self._add_columns(np.ones(count), np.zeros(count), np.inf)
        for move in (x - self._at for x in self._earlier_points):
            slope = (curvature @ move)[curved]
            slopes = sparse.csr_array((slope, (group, curved)), (count, len(move)))
            self._add_tangents(slopes, 0.5 * (slopes @ move), extra)

    def _add_tangents(
        self, slopes: sparse.csr_array, heights: np.ndarray, extra: np.ndarray
    ) -> None:
        """Add `extra >= slopes @ move - heights`, for the directions of positive curvature."""
        kept = np.flatnonzero(heights > 1e-7)
        shape = (len(kept), self._highs.getNumCol() - len(self._at))
        own = sparse.csr_array(
            (-np.ones(len(kept)), (np.arange(len(kept)), extra[kept] - len(self._at))), shape
        )
        self._add_rows(sparse.hstack([slopes[kept], own], "csr"), self._at, -np.inf, heights[kept])

    def _add_rows_violated_earlier(self) -> None:
        """Linearise an inequality again where an earlier point violated it, if `at` allows that."""
        program, data = self._relaxed.program, self._relaxed.data
        for x in self._earlier_points:
            jacobian, values = jacobian_at(program, x), program.values()
            low, high = data.row_lower - values, data.row_upper - values
            here = jacobian @ (self._at - x)
            is_violated = (low > ACCEPTED_VIOLATION) | (high < -ACCEPTED_VIOLATION)
            holds_here = (low - ACCEPTED_VIOLATION <= here) & (here <= high + ACCEPTED_VIOLATION)
            kept = np.flatnonzero((data.row_lower < data.row_upper) & is_violated & holds_here)
            self._add_rows(jacobian[kept], x, low[kept], high[kept])

    def _add_columns(
        self, costs: np.ndarray, low: Any, high: Any, integer: bool = False
    ) -> np.ndarray:
        highs, count = self._highs, len(costs)
        columns = highs.getNumCol() + np.arange(count)
        highs.addVars(count, *(np.full(count, end) for end in (low, high)))
        highs.changeColsCost(count, columns, costs)
        if integer:
            highs.changeColsIntegrality(count, columns, np.ones(count, dtype=np.uint8))
        return columns

    def _add_rows(self, rows: sparse.csr_array, at: np.ndarray, low: Any, high: Any) -> None:
        """Add `low <= rows @ (x - at) <= high`. Columns beyond `x` are not shifted."""
        if count := rows.shape[0]:
            shift = rows[:, : len(at)] @ (self._origin - at)
            ends = (np.full(count, end) - shift for end in (low, high))
            self._highs.addRows(count, *ends, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def _set_bounds(self, columns: np.ndarray, low: Iterable[float], high: Iterable[float]) -> None:
        self._highs.changeColsBounds(len(columns), columns, low, high)

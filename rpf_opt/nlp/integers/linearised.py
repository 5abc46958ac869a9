"""A nonlinear program near one point, as a mixed-integer linear one for HiGHS.

The rows are linearised. Curvature enters the objective, as in SQP, from below by tangents: the
objective's own by variable, and the rest, such as a grid's losses, by each coupled group.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rpf_opt.nlp.deadline import SHORTEST_LIMIT
from rpf_opt.nlp.problem import Data
from rpf_opt.nlp.stack import Program

_TANGENTS_IN_ALL, _FEWEST, _MOST = 6000, 9, 65  # under the objective's squares
_FAR = 100.0  # times its size: the radius of a curved variable without bounds
_NEGLIGIBLE = 1e-9
# HiGHS's options for a run that is to end at its first feasible point.
UNTIL_A_POINT: dict[str, Any] = {"mip_max_nodes": 100_000, "mip_max_improving_sols": 1}
_Status = highspy.HighsModelStatus


class Relaxed(NamedTuple):
    """A program whose integers are free within their bounds."""

    program: Program
    data: Data
    integers: np.ndarray  # their columns
    radius: np.ndarray  # by column: how far a linearisation can be trusted


class Proposal(NamedTuple):
    x: np.ndarray | None
    objective: float = np.inf
    is_infeasible: bool = False  # that there is none
    bound: float = -np.inf  # on the objective of any proposal


class Linearised:
    """Its columns are the changes from `at`, but an integer's is the integer itself."""

    def __init__(
        self,
        relaxed: Relaxed,
        at: np.ndarray,
        seen: Sequence[np.ndarray],
        tee: bool,
        seconds: float,
    ) -> None:
        """`seen` are points of earlier rounds, at which it is to be accurate too."""
        self._relaxed, self._at, self._integers = relaxed, at, relaxed.integers
        program, data = relaxed.program, relaxed.data
        self._seen = [x for x in seen if len(x) == len(at)]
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
        values, slopes = program.values(), self._slopes()
        highs.changeObjectiveOffset(objective + gradient @ (self._origin - at))
        self._add_columns(gradient, data.lower - self._origin, data.upper - self._origin)
        self.trust(1.0)
        self._add_rows(slopes, at, data.row_lower - values, data.row_upper - values)
        squares = self._curvature(np.zeros(program.count)).diagonal().clip(0)
        self._add_squares(squares)
        rest = self._curvature(self._multipliers()) - sparse.diags_array(squares)
        self._add_groups(sparse.csr_array(rest))
        self._add_earlier_limits()

    def trust(self, width: float) -> None:
        """Keep the variables within this multiple of their radius.

        One that enters only linearly, such as a start-up cost, is modelled exactly and needs none.
        """
        program, data, at = self._relaxed.program, self._relaxed.data, self._at
        is_curved = np.isin(np.arange(len(at)), program.hessian_entries)
        is_open = is_curved & (data.upper - data.lower == np.inf)
        far = np.where(is_open, width * _FAR * (1 + abs(at)), np.inf)
        radius = np.fmin(width * self._relaxed.radius, far)
        near = at.clip(data.lower, data.upper)
        self._low, self._high = (
            end.clip(data.lower, data.upper) for end in (near - radius, near + radius)
        )
        self._bound(np.arange(len(at)), self._low - self._origin, self._high - self._origin)

    def exclude(self, assignment: np.ndarray) -> None:
        """Some integer must differ. One inside its range needs a binary for each direction."""
        columns: list[int] = []
        entries: list[float] = []
        least = 1.0
        for k, value in zip(self._integers.tolist(), assignment.tolist(), strict=True):
            low, high = np.ceil(self._low[k]), np.floor(self._high[k])
            if not low <= value <= high:
                return
            if value in (low, high):
                sign = 1.0 if value == low else -1.0
                columns, entries, least = [*columns, k], [*entries, sign], least + sign * value
                continue
            up, down = self._add_columns(np.zeros(2), np.zeros(2), np.ones(2), integer=True)
            low, high = max(low, value - 1e6), min(high, value + 1e6)
            self._highs.addRow(low, np.inf, 2, [k, up], [1.0, low - value - 1])
            self._highs.addRow(-np.inf, high, 2, [k, down], [1.0, high - value + 1])
            columns, entries = [*columns, up, down], [*entries, 1.0, 1.0]
        self._highs.addRow(least, np.inf, len(columns), columns, entries)

    def hold(self, integers: np.ndarray, values: np.ndarray) -> None:
        self._bound(integers, values, values)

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
            return Proposal(
                None, is_infeasible=is_infeasible, bound=np.inf if is_infeasible else -np.inf
            )
        x = self._origin + np.array(highs.getSolution().col_value[: len(self._at)])
        x[self._integers] = x[self._integers].round()
        return Proposal(x, info.objective_function_value, bound=info.mip_dual_bound)

    @property
    def ran_out_of_time(self) -> bool:
        return self._highs.getModelStatus() == _Status.kTimeLimit

    def _multipliers(self) -> np.ndarray:
        """From the linear program with the integers as they are, or failing that, relaxed."""
        count, held = self._relaxed.program.count, self._at[self._integers]
        self._bound(self._integers, held, held)
        for _ in range(2):
            self._highs.run()
            is_solved = self._highs.getModelStatus() == _Status.kOptimal
            duals = np.array(self._highs.getSolution().row_dual[:count])
            self.trust(1.0)
            if is_solved:
                return -duals
        return np.zeros(count)

    def _add_squares(self, squares: np.ndarray) -> None:
        curved = np.flatnonzero(squares > _NEGLIGIBLE)
        if not len(curved):
            return
        count = int(np.clip(_TANGENTS_IN_ALL // len(curved), _FEWEST, _MOST))
        points = np.linspace(self._low[curved], self._high[curved], count)
        moves = np.vstack([points, *(x[curved] for x in self._seen)]) - self._at[curved]
        extra = self._add_columns(np.ones(len(curved)), np.zeros(len(curved)), np.inf)
        for move in np.unique(moves, axis=0):
            slope, each = squares[curved] * move, np.arange(len(curved))
            slopes = sparse.csr_array((slope, (each, curved)), (len(curved), len(self._at)))
            self._add_tangents(slopes, 0.5 * slope * move, extra)

    def _add_groups(self, curvature: sparse.csr_array) -> None:
        curvature.data[np.abs(curvature.data) < _NEGLIGIBLE] = 0.0
        curvature.eliminate_zeros()
        curved = np.flatnonzero(np.diff(curvature.indptr))
        if not (len(curved) and self._seen):
            return
        count, group = connected_components(curvature[curved][:, curved], directed=False)
        extra = self._add_columns(np.ones(count), np.zeros(count), np.inf)
        for move in (x - self._at for x in self._seen):
            slope = (curvature @ move)[curved]
            slopes = sparse.csr_array((slope, (group, curved)), (count, len(move)))
            self._add_tangents(slopes, 0.5 * (slopes @ move), extra)

    def _add_tangents(
        self, slopes: sparse.csr_array, heights: np.ndarray, extra: np.ndarray
    ) -> None:
        """`extra >= slopes @ move - heights`, where the curve bends upward."""
        kept = np.flatnonzero(heights > 1e-7)
        shape = (len(kept), self._highs.getNumCol() - len(self._at))
        own = sparse.csr_array(
            (-np.ones(len(kept)), (np.arange(len(kept)), extra[kept] - len(self._at))), shape
        )
        self._add_rows(sparse.hstack([slopes[kept], own], "csr"), self._at, -np.inf, heights[kept])

    def _add_earlier_limits(self) -> None:
        """Each inequality again where an earlier point broke it, unless that cuts off `at`."""
        program, data = self._relaxed.program, self._relaxed.data
        for x in self._seen:
            program.move(x)
            values, slopes = program.values(), self._slopes()
            low, high, here = (
                data.row_lower - values,
                data.row_upper - values,
                slopes @ (self._at - x),
            )
            is_broken = (data.row_lower < data.row_upper) & ((low > 1e-6) | (high < -1e-6))
            kept = np.flatnonzero(is_broken & (low - 1e-6 <= here) & (here <= high + 1e-6))
            self._add_rows(slopes[kept], x, low[kept], high[kept])

    def _slopes(self) -> sparse.csr_array:
        program = self._relaxed.program
        entries = (
            np.nan_to_num(program.jacobian(), posinf=1e9, neginf=-1e9),
            tuple(program.jacobian_entries),
        )
        return sparse.csr_array(entries, (program.count, program.size))

    def _curvature(self, multipliers: np.ndarray) -> sparse.csr_array:
        program = self._relaxed.program
        values = np.nan_to_num(program.hessian(1.0, multipliers), posinf=0.0, neginf=0.0)
        half = sparse.csr_array((values, tuple(program.hessian_entries)), (program.size,) * 2)
        return half + half.T - sparse.diags_array(half.diagonal())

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
        """Bounds on `rows @ (x - at)`. Any further columns count as they are."""
        if count := rows.shape[0]:
            shift = rows[:, : len(at)] @ (self._origin - at)
            ends = (np.full(count, end) - shift for end in (low, high))
            self._highs.addRows(count, *ends, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def _bound(self, columns: np.ndarray, low: Iterable[float], high: Iterable[float]) -> None:
        self._highs.changeColsBounds(len(columns), columns, low, high)

"""The master problem: a model's linear rows and binaries, with cuts for its nonlinear parts.

A part's cut is the sum of its rows, weighted by their duals at some solution and linearised there.
The part's inner variables cancel in that sum. For a grid, it says that the powers into the buses,
valued at their prices, cannot be less than they were. So it holds the losses, the congestion and
the need for reactive power in one row.
"""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from rpf_opt.nlp.deadline import SHORTEST_LIMIT
from rpf_opt.nlp.integers.parts import Parts
from rpf_opt.nlp.integers.relaxed import Relaxed, hessian_of, jacobian_at

_FIRST_TANGENTS = 4  # to each square in the objective; each solution adds another
_NEGLIGIBLE_COEFFICIENT = 1e-6  # as a share of its cut's largest
_ROUNDING = 1e-9
# HiGHS takes many seconds at the root of a whole commitment. So it decides only a kernel: the
# binaries that are in doubt, and those whose reduced cost is least. These are at least so many,
# and at least this share of all.
_LEAST_ADDED_TO_THE_KERNEL = 100
_SHARE_ADDED_TO_THE_KERNEL = 0.06
_KERNEL_GROWTH = 4  # if it has no point
# The kernel is a neighbourhood already. So HiGHS's own searches of one, and its restarts, only cost
# time in benchmarks/commitment.py.
_OPTIONS = {
    "mip_max_nodes": 100,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
}
_Status = highspy.HighsModelStatus


class Plan(NamedTuple):
    """A solution of the master problem.

    Attributes:
        values: Of the `columns`.
        duals: Of the linear rows, with the binaries fixed.
    """

    values: np.ndarray
    binaries: np.ndarray
    objective: float
    duals: np.ndarray


class Master:
    """`columns` are the program's variables that it has, and `rows` the program's rows."""

    def __init__(self, relaxed: Relaxed, parts: Parts, tee: bool) -> None:
        program, data = relaxed.program, relaxed.data
        self.columns, self.rows = parts.outer_columns, parts.linear_rows
        self.ran_out_of_time = False
        self._binaries = np.searchsorted(self.columns, relaxed.integers)
        self._bounds = np.array([data.lower, data.upper])[:, self.columns]
        self._highs = highs = highspy.Highs()
        for name, value in ({"output_flag": tee} | _OPTIONS).items():
            highs.setOptionValue(name, value)
        highs.HandleUserInterrupt = True
        at = data.start[self.columns]
        self.matrix = jacobian_at(program, data.start)[self.rows][:, self.columns]
        offsets = program.values()[self.rows] - self.matrix @ at
        row_bounds = np.array([data.row_lower, data.row_upper])[:, self.rows] - offsets
        curvature = hessian_of(program, np.zeros(program.count)).diagonal()[self.columns].clip(0)
        costs = program.gradient()[self.columns] - curvature * at
        self._add_columns(costs, *self._bounds)
        highs.changeObjectiveOffset(program.objective() - costs @ at - 0.5 * curvature @ at**2)
        self._add_rows(self.matrix, *row_bounds)
        self._squares = np.flatnonzero(curvature)
        self._curvature = curvature[self._squares]
        self._epigraphs = self._add_columns(np.ones(len(self._squares)), 0.0, np.inf)
        self._switches = self._switches_of(row_bounds)[self._squares]
        low, high = self._bounds[:, self._squares]
        reach = 1 + np.abs(at[self._squares])
        low, high = (
            np.where(np.isfinite(end), end, at[self._squares] + side * reach)
            for side, end in ((-1, low), (1, high))
        )
        for point in np.linspace(low, high, _FIRST_TANGENTS + 1):
            self._add_tangents(point)

    def _switches_of(self, row_bounds: np.ndarray) -> np.ndarray:
        """For each column, a binary that holds it at 0 by a row such as `x <= most * on`, or -1."""
        switches = np.full(len(self.columns), -1)
        for sign, limits in ((-1.0, row_bounds[0]), (1.0, row_bounds[1])):
            entries = sparse.coo_array(sign * self.matrix[np.abs(limits) < _ROUNDING])
            entries.eliminate_zeros()
            (rows, columns), count = entries.coords, entries.shape[0]
            is_switch = (entries.data < 0) & np.isin(columns, self._binaries)
            is_held = (entries.data > 0) & (self._bounds[0, columns] == 0)
            fits = np.bincount(rows, is_switch, count) == 1
            fits &= np.bincount(rows, ~(is_switch | is_held), count) == 0
            of_row = np.bincount(rows, is_switch * columns, count).astype(np.int64)
            switches[columns[is_held & fits[rows]]] = of_row[rows[is_held & fits[rows]]]
        return switches

    def _add_tangents(self, point: np.ndarray) -> None:
        """With a switch, a tangent's height counts only while that is on: a perspective cut."""
        new = np.flatnonzero(np.abs(point) > _ROUNDING**0.5)
        slopes, switches = (self._curvature * point)[new], self._switches[new]
        heights, rows, has_switch = 0.5 * slopes * point[new], np.arange(len(new)), switches >= 0
        values = np.r_[slopes, -np.ones(len(new)), -heights[has_switch]]
        columns = np.r_[self._squares[new], self._epigraphs[new], switches[has_switch]]
        shape = len(new), self._highs.getNumCol()
        matrix = sparse.csr_array((values, (np.r_[rows, rows, rows[has_switch]], columns)), shape)
        self._add_rows(matrix, -np.inf, np.where(has_switch, 0.0, heights))

    def add_cuts(self, relaxed: Relaxed, parts: Parts, x: np.ndarray, duals: np.ndarray) -> None:
        """One for each part, from a solution `x` in which its rows have these duals."""
        rows = np.flatnonzero(parts.of_row >= 0)
        weights = sparse.csr_array(
            (-duals[rows], (parts.of_row[rows], rows)), (parts.count, len(duals))
        )
        cuts = sparse.csr_array((weights @ jacobian_at(relaxed.program, x))[:, self.columns])
        sizes = abs(cuts).max(axis=1).toarray().ravel()
        has_a_cut = sizes > _NEGLIGIBLE_COEFFICIENT * sizes.max()
        cuts = sparse.csr_array(sparse.diags_array(1 / sizes[has_a_cut]) @ cuts[has_a_cut])
        cuts.data[np.abs(cuts.data) < _NEGLIGIBLE_COEFFICIENT] = 0.0
        cuts.eliminate_zeros()
        self._add_rows(cuts, -np.inf, cuts @ x[self.columns])
        self._add_tangents(x[self.columns][self._squares])

    def exclude(self, binaries: np.ndarray) -> None:
        signs = 1 - 2 * binaries
        self._highs.addRow(1 - binaries.sum(), np.inf, len(signs), self._binaries, signs)

    def solve(self, earlier: list[np.ndarray], gap: float, seconds: float) -> Plan | None:
        """The `earlier` values of the binaries stay possible, and HiGHS starts from the first."""
        self._highs.setOptionValue("mip_rel_gap", gap)
        low, high = self._bounds[:, self._binaries]
        if not self._run(low, high, seconds, is_integer=False):
            return None
        solution = self._highs.getSolution()
        fractions = np.array(solution.col_value)[self._binaries]
        is_in_doubt = np.any(np.abs([fractions.round(), *earlier] - fractions) > 1e-6, axis=0)
        costs = np.where(is_in_doubt, -1.0, np.abs(np.array(solution.col_dual)[self._binaries]))
        order = np.argsort(costs, kind="stable")
        added = max(_LEAST_ADDED_TO_THE_KERNEL, int(_SHARE_ADDED_TO_THE_KERNEL * len(order)))
        while True:
            is_free = np.isin(np.arange(len(order)), order[: is_in_doubt.sum() + added])
            lower, upper = (np.where(is_free, end, fractions.round()) for end in (low, high))
            start = earlier[0] if earlier else None
            if self._run(lower, upper, seconds, is_integer=True, start=start):
                return self._plan(*self._solution())
            if is_free.all() or self.ran_out_of_time:
                return None
            added *= _KERNEL_GROWTH

    def solve_among(
        self, patterns: np.ndarray, groups: np.ndarray, gap: float, seconds: float
    ) -> Plan | None:
        """Each group of binaries takes its values from one row of `patterns`. Group -1 is free."""
        highs = self._highs
        first_row, first_column = highs.getNumRow(), highs.getNumCol()
        for group in np.unique(groups[groups >= 0]):
            members = np.flatnonzero(groups == group)
            distinct = np.unique(patterns[:, members], axis=0)
            count = len(distinct)
            choices = self._add_columns(np.zeros(count), 0.0, 1.0)
            highs.changeColsIntegrality(count, choices, np.ones(count, np.uint8))
            highs.addRow(1.0, 1.0, count, choices, np.ones(count))
            for column, values in zip(self._binaries[members], distinct.T, strict=True):
                highs.addRow(0.0, 0.0, count + 1, np.r_[column, choices], np.r_[-1.0, values])
        highs.setOptionValue("mip_rel_gap", gap)
        low, high = self._bounds[:, self._binaries]
        found = self._solution() if self._run(low, high, seconds, is_integer=True) else None
        for delete, added in (
            (highs.deleteRows, np.arange(first_row, highs.getNumRow())),
            (highs.deleteCols, np.arange(first_column, highs.getNumCol())),
        ):
            delete(len(added), added)
        return None if found is None else self._plan(*found)

    def _solution(self) -> tuple[np.ndarray, float]:
        values = self._highs.getSolution().col_value[: len(self.columns)]
        return np.array(values), self._highs.getInfo().objective_function_value

    def _plan(self, values: np.ndarray, objective: float) -> Plan:
        binaries = values[self._binaries] = values[self._binaries].round()
        duals = np.zeros(len(self.rows))
        if self._run(binaries, binaries, np.inf, is_integer=False):
            duals = np.array(self._highs.getSolution().row_dual[: len(self.rows)])
        return Plan(values, binaries, objective, duals)

    def _run(
        self,
        low: np.ndarray,
        high: np.ndarray,
        seconds: float,
        is_integer: bool,
        start: np.ndarray | None = None,
    ) -> bool:
        """Solve with these bounds on the binaries. Returns whether there is a point."""
        highs, count = self._highs, len(self._binaries)
        highs.changeColsBounds(count, self._binaries, low, high)
        highs.changeColsIntegrality(count, self._binaries, np.full(count, is_integer, np.uint8))
        # A linear program's limit counts the time of all runs so far, and a MIP's only its own.
        spent = 0.0 if is_integer else highs.getRunTime()
        highs.setOptionValue("time_limit", spent + max(seconds, SHORTEST_LIMIT))
        if is_integer:
            highs.clearSolver()
        if start is not None:
            highs.setSolution(count, self._binaries, start)
        highs.run()
        self.ran_out_of_time |= highs.getModelStatus() == _Status.kTimeLimit
        if not is_integer:
            return highs.getModelStatus() == _Status.kOptimal
        return highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible

    def _add_columns(
        self, costs: np.ndarray, low: np.ndarray | float, high: np.ndarray | float
    ) -> np.ndarray:
        highs, count = self._highs, len(costs)
        columns = highs.getNumCol() + np.arange(count)
        highs.addVars(count, *(np.full(count, end) for end in (low, high)))
        highs.changeColsCost(count, columns, costs)
        return columns

    def _add_rows(
        self, rows: sparse.csr_array, low: np.ndarray | float, high: np.ndarray | float
    ) -> None:
        if count := rows.shape[0]:
            ends = (np.full(count, end) for end in (low, high))
            self._highs.addRows(count, *ends, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

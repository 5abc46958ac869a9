"""What the user's linear constraints ask of the switches, checked without solving any grid."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from rpf_opt.grid.elements import group_buses
from rpf_opt.nlp.components import as_bounds, read_bounds, variables_in
from rpf_opt.nlp.deadline import SHORTEST_LIMIT
from rpf_opt.nlp.outcome import ACCEPTED_VIOLATION
from rpf_opt.nlp.roles import users_constraints
from rpf_opt.nlp.structure import active
from rpf_opt.solving.switching.grids import SwitchedGrid
from rpf_opt.surrogate.topologies import known_topologies

# The nearest state is only a start or a proposal, so HiGHS need not prove that it is the nearest.
_NEAREST_OPTIONS = {"mip_max_nodes": 20_000, "mip_max_improving_sols": 3, "mip_rel_gap": 0.2}


class Rules:
    """The linear constraints that read the switches, or a variable that is tied to them.

    Such a variable may count the switching operations, for example. Make the rules while the
    integers are free and not yet relaxed.

    Attributes:
        rows: Those constraints.
        is_exhausted: The last call of `nearest` has proven that no state is left.
    """

    def __init__(self, model: Any, grids: Sequence[SwitchedGrid]) -> None:
        self._grids = grids
        switches = [switch for grid in grids for switch in grid.switches]
        self.rows, self._variables = _tied_to(switches, model)
        self._count = len(switches)
        self._matrix, self._row_bounds = _as_matrix(self.rows, self._variables)
        self._bounds = read_bounds(self._variables)
        self._is_integer = np.array([each.is_integer() for each in self._variables], np.uint8)
        costs = _own_costs(model, self.rows, self._variables, self._count)
        self._is_on_switches = np.diff(self._matrix[:, self._count :].indptr) == 0
        self._on_switches = self._matrix[self._is_on_switches][:, : self._count]
        self._highs = None if self._is_on_switches.all() else self._new_highs(costs)
        self._known_costs: dict[bytes, float] = {}
        self.is_exhausted = False

    def cost(self, state: np.ndarray) -> float:
        """The least that the tied variables cost in this state. It is infinite if it is barred."""
        low, high = self._row_bounds[:, self._is_on_switches]
        values, (lowest, highest) = self._on_switches @ state, self._bounds[:, : self._count]
        holds = np.all((values > low - ACCEPTED_VIOLATION) & (values < high + ACCEPTED_VIOLATION))
        if not (holds and np.all((lowest <= state) & (state <= highest))):
            return np.inf
        if (key := state.tobytes()) not in self._known_costs:
            parts = ((grid, state[grid.span]) for grid in self._grids)
            is_allowed = all(grid.is_learned(own) and grid.stays_whole(own) for grid, own in parts)
            self._known_costs[key] = self._cost_of_the_others(state) if is_allowed else np.inf
        return self._known_costs[key]

    def _cost_of_the_others(self, state: np.ndarray) -> float:
        if (highs := self._highs) is None:
            return 0.0
        highs.changeColsBounds(self._count, np.arange(self._count), 1.0 * state, 1.0 * state)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return np.inf
        is_solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return highs.getInfo().objective_function_value if is_solved else 0.0

    def nearest(
        self,
        target: np.ndarray,
        seconds: float,
        excluded: Sequence[np.ndarray] = (),
        kept: Sequence[int] = (),
    ) -> np.ndarray | None:
        """A state near `target` that keeps the rows and every intact grid whole, or None.

        The target may have fractions. The switches at the positions `kept` take its values.
        """
        costs = np.pad(1.0 - 2.0 * target, (0, len(self._variables) - self._count))
        highs, switches = self._new_highs(costs), np.arange(self._count)
        for k in kept:
            highs.addRow(float(target[k]), float(target[k]), 1, [k], [1.0])
        for state in excluded:
            highs.addRow(1.0 - state.sum(), np.inf, self._count, switches, 1.0 - 2.0 * state)
        for grid in self._grids:
            _add_connectivity(highs, grid)
            if grid.surrogate is not None:
                _limit_changes(highs, grid)
        for name, value in (
            _NEAREST_OPTIONS | {"time_limit": max(seconds, SHORTEST_LIMIT)}
        ).items():
            highs.setOptionValue(name, value)
        highs.run()
        self.is_exhausted = highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        return np.round(highs.getSolution().col_value[: self._count]).astype(np.int8)

    def _new_highs(self, costs: np.ndarray) -> Any:
        highs, count = highspy.Highs(), len(self._variables)
        highs.setOptionValue("output_flag", False)
        highs.HandleUserInterrupt = True
        highs.addVars(count, *self._bounds)
        highs.changeColsCost(count, np.arange(count), costs)
        highs.changeColsIntegrality(count, np.arange(count), self._is_integer)
        _add_rows(highs, self._matrix, *self._row_bounds)
        return highs


def _tied_to(switches: list[Any], model: Any) -> tuple[list[Any], list[Any]]:
    """The user's linear rows that these reach through shared variables, and all those variables."""
    readers = defaultdict(list)
    for row in users_constraints(model):
        if row.body.polynomial_degree() == 1:
            for variable in variables_in(row.body):
                readers[id(variable)].append(row)
    rows: dict[Any, None] = {}
    variables, seen = list(switches), set(map(id, switches))
    for variable in variables:  # the list grows as it is read
        for row in readers[id(variable)]:
            if row not in rows:
                rows[row] = None
                new = [v for v in variables_in(row.body) if not v.fixed and id(v) not in seen]
                seen.update(map(id, new))
                variables += new
    return list(rows), variables


def _as_matrix(rows: list[Any], variables: list[Any]) -> tuple[sparse.csr_array, np.ndarray]:
    """The rows' coefficients, and their lower and upper bounds."""
    column = {id(variable): k for k, variable in enumerate(variables)}
    matrix, bounds = sparse.lil_array((len(rows), len(variables))), np.zeros((2, len(rows)))
    for k, row in enumerate(rows):
        body = generate_standard_repn(row.body)
        for variable, coefficient in zip(body.linear_vars, body.linear_coefs, strict=True):
            matrix[k, column[id(variable)]] = coefficient
        bounds[:, k] = as_bounds([(row.lb, row.ub)])[:, 0] - body.constant
    return sparse.csr_array(matrix), bounds


def _own_costs(model: Any, rows: list[Any], variables: list[Any], switches: int) -> np.ndarray:
    """The minimised objective's coefficient of each tied variable that no other row reads."""
    costs, objectives = np.zeros(len(variables)), active(model, pyo.Objective)
    if len(variables) == switches or not objectives:
        return costs
    others = set(active(model, pyo.Constraint)).difference(rows)
    read_elsewhere = {id(variable) for row in others for variable in variables_in(row.body)}
    goal = generate_standard_repn(objectives[0].expr, quadratic=False)
    coefficients = dict(zip(map(id, goal.linear_vars), goal.linear_coefs, strict=True))
    for k, variable in enumerate(variables[switches:], start=switches):
        if id(variable) not in read_elsewhere:
            costs[k] = float(objectives[0].sense) * coefficients.get(id(variable), 0.0)
    return costs


def _add_connectivity(highs: Any, grid: SwitchedGrid) -> None:
    """Send one unit of a made-up flow from each reference bus to every part, over closed switches.

    The parts are the groups of buses that stay together whatever the free switches do.
    """
    branches, islands = grid.case.branches, grid.case.islands
    is_fixed = ~np.isin(np.arange(len(branches)), [*grid.branches, *grid.held_open])
    ends = branches.from_bus, branches.to_bus
    parts, part = group_buses(len(islands.of_bus), *(end[is_fixed] for end in ends))
    count, first = len(grid.switches), highs.getNumCol()
    highs.addVars(count, np.full(count, -1.0 * parts), np.full(count, 1.0 * parts))
    closed = sparse.eye_array(count, first + count, k=grid.span.start, format="csr")
    flows = sparse.eye_array(count, first + count, k=first, format="csr")
    for sign in (1.0, -1.0):
        _add_rows(highs, sign * flows - parts * closed, -np.inf, 0.0)
    leaves, enters = (
        sparse.eye_array(parts, format="csr")[part[end[grid.branches]]] for end in ends
    )
    is_fed = ~np.isin(np.arange(parts), part[islands.reference_bus])
    _add_rows(highs, sparse.csr_array((enters - leaves).T @ flows)[is_fed], 1.0, 1.0)
    # These two follow from the flow's rows, but with fractions they are much the stronger.
    _add_rows(highs, sparse.csr_array(abs(enters - leaves).T @ closed)[is_fed], 1.0, np.inf)
    _add_rows(highs, sparse.csr_array(closed.sum(axis=0)[None]), float(is_fed.sum()), np.inf)


def _limit_changes(highs: Any, grid: SwitchedGrid) -> None:
    """No more switches may differ from the surrogate's case than did in its training."""
    assert grid.surrogate is not None
    usual = grid.surrogate.case.branches.closed[grid.branches]
    most = max(map(len, known_topologies(grid.surrogate)))
    switches = np.arange(grid.span.start, grid.span.stop)
    highs.addRow(-np.inf, float(most - usual.sum()), len(switches), switches, 1.0 - 2.0 * usual)


def _add_rows(highs: Any, rows: sparse.csr_array, low: Any, high: Any) -> None:
    if count := rows.shape[0]:
        ends = (np.full(count, end) for end in (low, high))
        highs.addRows(count, *ends, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

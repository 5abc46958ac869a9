"""What the exact equations say about a surrogate's answer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.edits import edited_equations, ignored_edits
from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.task import ADDED_POWER, Task
from rpf_opt.errors import listing
from rpf_opt.exact.newton import newton
from rpf_opt.exact.system import system_of
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import flows, generator_q, steady_states
from rpf_opt.grid.slack import Slack, power_slack, rated_power, weighted_slack
from rpf_opt.grid.vectors import control_slices
from rpf_opt.nlp.components import variables_in
from rpf_opt.nlp.roles import users_constraints
from rpf_opt.nlp.routes import ACCEPTED_VIOLATION, violation
from rpf_opt.nlp.structure import active
from rpf_opt.results.check import Check
from rpf_opt.results.point import Point
from rpf_opt.solving.checking.limits import (
    FLOOR_SHARE,
    SLACK_SHARE,
    VOLTAGE_TOLERANCE,
    Breach,
    Violations,
    grid_violations,
    joined,
    load_of,
)
from rpf_opt.solving.checking.users import users_violations
from rpf_opt.surrogate.surrogate import at_edge
from rpf_opt.surrogate.topologies import is_known

_POWER_FLOW_ROUNDING = 1e-8  # p.u.: the slack that rounding leaves in a grid without any load


def check_blocks(
    model: Any, blocks: Sequence[Any], points: Sequence[Point], learned: bool
) -> list[Check]:
    """Without `learned`, the points are polished, so the training range no longer matters."""
    constraints = _other_constraints(model, blocks)
    read = {id(variable) for row in constraints for variable in variables_in(row.body)}
    # Our power flow would solve other equations than those that a polished block now has.
    is_edited = [not learned and bool(edited_equations(block)) for block in blocks]
    truths = [
        None if edited else _exact_values(block, point, read)
        for block, point, edited in zip(blocks, points, is_edited, strict=True)
    ]
    users = users_violations(constraints, blocks, truths)
    for k in np.flatnonzero(is_edited).tolist():
        truths[k], users[k] = points[k].values, _own_violations(blocks[k], constraints)
    return [_judge(*each, learned) for each in zip(blocks, points, truths, users, strict=True)]


def power_errors(case: Case, values: np.ndarray, truth: np.ndarray) -> list[float]:
    """The last three fields of a check, from one row of values or many."""
    in_q = generator_q(case, values) - generator_q(case, truth)
    in_flows = np.subtract(flows(case, values), flows(case, truth))
    errors = (in_q, in_flows[0::2], in_flows[1::2])
    return [float(np.abs(each).max(initial=0.0) * case.base_mva) for each in errors]


def _closing_slack(block: Any, point: Point, read: set[int]) -> Slack:
    """A power flow's own slack; otherwise the generators that stand clear of their limits.

    Of these, each island takes those that are neither fixed nor `read` by a user's constraint, if
    it has any. The slack itself would otherwise break what the user has asked for.
    """
    case, slack = point.case, layout(block).slack
    if point.task.slack == ADDED_POWER and slack is not None:
        return slack
    power, (low, high) = point.controls[: len(case.generators)], point.limits.bounds["gen_p"]
    headroom = FLOOR_SHARE * load_of(case, point.values)
    weights = rated_power(case) * ((power > low + headroom) & (power < high - headroom))
    variables, island = list(block.gen_p.values()), case.islands.of_bus[case.generators.bus]
    for is_spared in ([each.fixed for each in variables], [id(each) in read for each in variables]):
        others = np.where(is_spared, 0.0, weights)
        weights = np.where(np.bincount(island, others)[island] > 0, others, weights)
    return weighted_slack(case, weights)


def _exact_values(block: Any, point: Point, read: set[int]) -> np.ndarray | None:
    if point.task.minimises_residual:
        return _exact_rpf(point)
    system = system_of(point.case, _closing_slack(block, point, read))
    states = point.values[system.voltages : system.first_slack]
    solved = newton(system, system.point(point.voltages, states, point.controls))
    return None if solved is None else system.values(solved)


def _exact_rpf(point: Point) -> np.ndarray | None:
    """An RPF claims no balance, so no slack acts."""
    from rpf_opt.exact.rows import row_solver  # numba is slow to load, and only this task needs it

    case, controls = point.case, point.controls[None].copy()
    voltages, rho = np.empty((1, len(point.voltages))), np.empty(1)
    row_solver(case, power_slack(case, "distributed")).solve(controls, True, voltages, rho)
    if np.isnan(rho[0]):
        return None
    return np.concatenate([voltages[0], steady_states(case, voltages, controls)[0], controls[0]])


def _other_constraints(model: Any, blocks: Sequence[Any]) -> list[Any]:
    """All but those that the arrays cover, and those that only serve the formulation."""
    components = (getattr(b, name, {}) for b in blocks for name in ("capability", "injection_law"))
    ours = [row for component in components for row in component.values()]
    rows = dict.fromkeys([*users_constraints(model), *ours])  # a rewritten one is in both
    return [row for row in rows if row.active]


def _own_violations(block: Any, constraints: Sequence[Any]) -> Violations:
    """For a point that claims to solve the exact equations as the user has edited them."""
    rows = dict.fromkeys([*active(block.exact, pyo.Constraint), *constraints])
    excesses = {row: violation(row) for row in rows}
    broken = [row for row in rows if not excesses[row] <= ACCEPTED_VIOLATION]
    breaches = [Breach(row.name, excesses[row]) for row in broken]
    return Violations(max(excesses.values(), default=0.0), breaches)


def _judge(
    block: Any, point: Point, truth: np.ndarray | None, found: Violations, learned: bool
) -> Check:
    case, surrogate, n = point.case, layout(block).surrogate, len(point.case.buses)
    edge, faults = [], []
    if learned and surrogate is not None:
        is_at_edge = at_edge(surrogate.trained, surrogate.inputs(point.controls))
        edge = [surrogate.trained.control_names[k] for k in np.flatnonzero(is_at_edge)]
        if not is_known(surrogate.trained, point.controls[None])[0]:
            faults.append("the surrogate was not trained on this state of the switches")
    if ignored := ignored_edits(block):
        faults.append(ignored)
    if truth is None:
        faults.append("the exact equations have no solution near these controls")
        return Check(False, None, None, None, edge, _message(point.task, faults, edge))

    parts, moved = control_slices(case), truth[-len(point.controls) :] - point.controls
    slacks = np.bincount(case.islands.of_bus[case.generators.bus], moved[parts.gen_p])
    slack = float(slacks[np.abs(slacks).argmax()])
    error = float(np.abs(truth[:n] - point.values[:n]).max())
    if abs(slack) > SLACK_SHARE * load_of(case, point.values) + _POWER_FLOW_ROUNDING:
        faults.append(f"the balance is off by {slack * case.base_mva:.3g} MW")
    if error > VOLTAGE_TOLERANCE:
        faults.append(f"a voltage is off by {error:.2g} p.u.")
    if point.task.keeps_limits:
        found = joined(grid_violations(case, truth, point.limits), found)
    if found.breaches:
        faults.append(f"the exact point violates {listing(found.breaches, 3)}")
    # Meter noise takes an estimate's controls anywhere, and no range holds them back.
    ok = not faults and (not edge or point.task.estimates_controls)
    message, errors = _message(point.task, faults, edge), power_errors(case, point.values, truth)
    return Check(ok, slack * case.base_mva, error, found.largest, edge, message, *errors)


def _message(task: Task, faults: list[str], edge: list[str]) -> str:
    """What is wrong comes first. If nothing is, the message opens with "accurate"."""
    if not edge:
        return "; ".join(faults)
    where = f"on or beyond the edge of the training range: {listing(edge)}"
    if faults:
        return "; ".join([*faults, f"the point is wrong, and lies {where}"])
    doubt = "perhaps not the cheapest, since it is " if task.has_cost else ""
    return f"accurate, but {doubt}{where}"

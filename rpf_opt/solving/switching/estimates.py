"""Estimate what another state of the switches would cost, from one solved point.

The power flow of the new state is exact, at the controls of that point. What it changes is valued
at the point's multipliers: the slack's power at its price, each limit at its dual, and whatever
the user's objective and constraints read at their gradient. This is the change of the Lagrangian.
It is exact for a feeder, which has next to nothing to redispatch, and a good ranking elsewhere.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.layout import layout
from rpf_opt.exact import many
from rpf_opt.exact.rows import row_solver
from rpf_opt.grid.limits import limited_values
from rpf_opt.grid.residual import flows
from rpf_opt.grid.slack import Slack, rated_power, weighted_slack
from rpf_opt.grid.template import FLOWS
from rpf_opt.nlp.roles import users_constraints
from rpf_opt.nlp.routes import Outcome
from rpf_opt.nlp.structure import active
from rpf_opt.nlp.symbolic import Graph
from rpf_opt.nlp.values import value_of
from rpf_opt.results.point import Point
from rpf_opt.results.prices import Multipliers
from rpf_opt.solving.attempt import Attempt
from rpf_opt.solving.multipliers import Pricing
from rpf_opt.solving.switching.grids import SwitchedGrid

# An overload by this share of a rating counts like a voltage that is 1 p.u. beyond its limit.
_OVERLOAD_PER_VOLTAGE = 10.0


class Estimate(NamedTuple):
    """The change of the minimised objective, and the excess over the limits that it leaves out."""

    change: float
    excess: float


class UsersGradient:
    """The gradient of the objective and of the user's rows at their duals, by what they read.

    The flows count as variables of their own. The rows `left_out` are the switches' rules.
    """

    def __init__(self, model: Any, grids: Sequence[SwitchedGrid], left_out: Sequence[Any]) -> None:
        rules = set(left_out)
        self._rows = [row for row in users_constraints(model) if row not in rules]
        self._objectives = active(model, pyo.Objective)
        blocks = dict.fromkeys(grid.block for grid in grids)
        graph = Graph(flow for b in blocks for name in FLOWS for flow in b.component(name).values())
        bodies = [each.expr for each in self._objectives] + [row.body for row in self._rows]
        nodes = [graph.add(body) for body in bodies]
        self._leaves = graph.variables + graph.parameters
        x, weights = casadi.SX.sym("x", len(self._leaves)), casadi.SX.sym("w", len(nodes))
        total = casadi.dot(weights, graph.build(self._leaves, x)(nodes))
        self._gradient = casadi.Function("gradient", [x, weights], [casadi.gradient(total, x)])

    def at(self, outcome: Outcome) -> dict[int, float]:
        """By the id of each variable and flow, at the model's present values."""
        sense = float(self._objectives[0].sense) if self._objectives else 0.0
        weights = [1.0 for _ in self._objectives] + [-(outcome.dual(r) or 0.0) for r in self._rows]
        values = [value_of(leaf) for leaf in self._leaves]
        gradient = np.nan_to_num(sense * self._gradient(values, weights).full().ravel())
        return dict(zip(map(id, self._leaves), gradient.tolist(), strict=True))


class GridEstimates:
    """Those of one grid. `flow_count` counts the power flows that have been solved for them."""

    def __init__(
        self,
        grid: SwitchedGrid,
        point: Point,
        multipliers: Multipliers | None,
        gradient: dict[int, float],
    ) -> None:
        self._grid, self._point = grid, point
        self._solver = row_solver(grid.case, _slack_of(grid))
        self._prices = _prices(grid, multipliers, gradient)
        self._known: dict[bytes, Estimate] = {}
        self.flow_count = 0
        values = self._power_flows(point.controls[None, grid.controls])
        self._at_the_point = self._valued(point.values[None] if np.isnan(values).any() else values)[
            0
        ]

    def of(self, states: Sequence[np.ndarray]) -> list[Estimate]:
        """For this grid's own part of each state. One without a power flow is infinitely dear."""
        new = {key: state for state in states if (key := state.tobytes()) not in self._known}
        if new:
            values = self._power_flows(np.array(list(new.values())))
            with np.errstate(invalid="ignore"):
                found = self._valued(values) - self._at_the_point, self._excess(values)
            changes, excesses = np.where(np.isnan(values[:, 0]), [[np.inf], [0.0]], found).tolist()
            self._known.update(zip(new, map(Estimate, changes, excesses), strict=True))
        return [self._known[state.tobytes()] for state in states]

    def _power_flows(self, states: np.ndarray) -> np.ndarray:
        """Rows of voltages, injectors' states and controls."""
        system, values = self._solver.system, self._point.values
        start = system.point(*np.split(values, [system.voltages, system.first_slack]))
        starts = np.tile(start, (len(states), 1))
        starts[:, self._grid.controls] = states
        self.flow_count += len(states)
        by_kernel = many.is_worth_the_kernel(system, self.flow_count, solves=0)
        found = many.easy_power_flows(self._solver, starts, by_kernel)
        controls = system.slack.apply(starts[:, system.size :], found[:, system.first_slack :])
        return np.hstack([found[:, : system.first_slack], controls])

    def _valued(self, values: np.ndarray) -> np.ndarray:
        case = self._grid.case
        limited = limited_values(case, values, self._point.limits.on_current)
        quantities = {name: each for name, (_, each) in limited.items()}
        quantities |= zip(FLOWS, flows(case, values), strict=True)
        quantities["closed"] = values[:, self._grid.controls]
        parts = ((quantities[name] * price) for name, price in self._prices.items())
        return np.sum([part.reshape(len(values), -1).sum(axis=1) for part in parts], axis=0)

    def _excess(self, values: np.ndarray) -> np.ndarray:
        """A generator's own voltage and powers are left out, since its set points can mend them."""
        case, limits = self._grid.case, self._point.limits
        limited, beyond = limited_values(case, values, limits.on_current), {}
        for name in ("vm", "phi", "flow"):
            beyond[name] = np.abs(limited[name][1] - limited[name][1].clip(*limits.bounds[name]))
        beyond["vm"][:, case.generators.bus] = 0.0
        overloads = (beyond["flow"] / limits.bounds["flow"].high).max(axis=1, initial=0.0)
        largest = (beyond["vm"], beyond["phi"], overloads / _OVERLOAD_PER_VOLTAGE)
        return np.sum([each.max(axis=1, initial=0.0) for each in largest], axis=0)


def estimates_at(
    attempt: Attempt, result: Any, grids: Sequence[SwitchedGrid], users: UsersGradient
) -> list[GridEstimates]:
    """For each grid, round the solution that this attempt has just left in the model."""
    assert attempt.outcome is not None
    pricing, gradient = Pricing(attempt.workspace, attempt.outcome), users.at(attempt.outcome)
    schedules = {grid.block for grid in grids if grid.period is not None}
    of_schedules = {block: pricing.multipliers_of_schedule(block) for block in schedules}
    found = []
    for grid in grids:
        if grid.period is None:
            point = result._points[grid.block.name]
            multipliers = pricing.multipliers_of_block(grid.block, point)
        else:
            point = result._schedules[grid.block.name].point(grid.period)
            multipliers = of_schedules[grid.block]
            multipliers = multipliers and multipliers.of_period(grid.period)
        found.append(GridEstimates(grid, point, multipliers, gradient))
    return found


def _slack_of(grid: SwitchedGrid) -> Slack:
    """A task's own slack. Otherwise the free generators share the change of the losses."""
    if grid.period is None and (own := layout(grid.block).slack) is not None:
        return own
    powers = _entries(grid, "gen_p", grid.case.generators.number)
    is_free = [power is None or not power.fixed for power in powers]
    return weighted_slack(grid.case, rated_power(grid.case) * is_free)


def _entries(grid: SwitchedGrid, name: str, numbers: np.ndarray) -> list[Any]:
    """The grid's entries of a component. One that a schedule has not made is None."""
    component = grid.block.component(name)
    if grid.period is None:
        return [component[number] for number in numbers.tolist()]
    return [component.made().get((grid.period, number)) for number in numbers.tolist()]


def _prices(
    grid: SwitchedGrid, multipliers: Multipliers | None, gradient: dict[int, float]
) -> dict[str, np.ndarray]:
    """What a unit more of each quantity adds to the minimised objective, by its name."""
    case = grid.case
    elements: dict[str, Any] = {
        "vm": case.buses,
        "gen_p": case.generators,
        "gen_q": case.generators,
    }
    elements |= dict.fromkeys(("phi", *FLOWS), case.branches)
    entries = {name: _entries(grid, name, each.number) for name, each in elements.items()}
    prices = {
        name: np.array([gradient.get(id(entry), 0.0) for entry in own])
        for name, own in (entries | {"closed": grid.switches}).items()
    }
    if multipliers is not None:
        for name in ("vm", "phi", "gen_q"):
            prices[name] -= multipliers.bounds[name].duals
        # At an optimum, the price at a generator's bus is all that its power costs.
        prices["gen_p"] = multipliers.loads[0, case.generators.bus]
        ratings = np.where(np.isfinite(multipliers.ratings), multipliers.ratings, 0.0)
        prices["flow"] = -2 * ratings * multipliers.flow_limits  # d(r^2)/dr = 2r
    return {name: np.nan_to_num(price) for name, price in prices.items()}

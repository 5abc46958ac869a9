"""One block's numbers after a solve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import is_potentially_variable

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.opf import angle_limits, rating_limits
from rpf_opt.blocks.power_flow import held_voltage
from rpf_opt.blocks.task import ADDED_POWER, Task
from rpf_opt.grid.bounds import LIMITED
from rpf_opt.grid.case import Case
from rpf_opt.grid.costs import costs
from rpf_opt.grid.limits import Limit, Limits, case_limits, flow_limits
from rpf_opt.grid.regulation import regulating
from rpf_opt.grid.residual import equations
from rpf_opt.grid.terms import wiring
from rpf_opt.nlp.components import as_bounds, read, read_bounds
from rpf_opt.nlp.values import value_of


@dataclass(frozen=True, eq=False)
class Point:
    """A copy, so that later solves of the model leave a result alone."""

    case: Case
    task: Task
    values: np.ndarray  # voltages, states, controls
    residual: np.ndarray
    rho: float
    limits: Limits
    slack: np.ndarray | None  # per island: power in p.u., or the frequency
    # In $/h per p.u.: "load" has rows for P and Q; the others are for the limits of that name.
    prices: dict[str, np.ndarray] | None = None
    droops: bool = False  # a power flow without hold_voltage
    cost: float | None = None  # in $/h
    at_limit: np.ndarray | None = None  # with q_limits: 1 or -1 for a generator at one
    tables: Mapping[str, Callable[[], pd.DataFrame]] | None = None  # as the task's review has them
    generator_columns: Mapping[str, np.ndarray] = field(default_factory=dict)  # of the devices

    @property
    def voltages(self) -> np.ndarray:
        return self.values[: wiring(self.case).voltages]

    @property
    def controls(self) -> np.ndarray:
        wires = wiring(self.case)
        return self.values[wires.voltages + wires.states :]

    @property
    def bus_residuals(self) -> np.ndarray:
        n = len(self.case.buses)
        return np.hypot(self.residual[:n], self.residual[n : 2 * n])


def take_point(block: Any) -> Point:
    own = layout(block)
    values = read(own.variables)
    residual = equations(own.case, values[None])[0, : len(own.residuals)]
    rho = float(pyo.value(block.rho) if own.task.minimises_residual else 0.5 * residual @ residual)
    slack = read(list(block.component(own.task.slack.name).values())) if own.task.slack else None
    droops = own.task.slack == ADDED_POWER and not own.holds_voltage
    point = Point(own.case, own.task, values, residual, rho, _limits(block), slack)
    point = replace(point, droops=droops, cost=_cost(block))
    return replace(point, at_limit=_at_limit(block)) if own.q_limits else point


def _cost(block: Any) -> float | None:
    """The block's own, with whatever a user has added. A case without curves has none at first."""
    own = layout(block)
    if not own.task.has_cost or not (costs(own.case) or is_potentially_variable(block.cost.expr)):
        return None
    cost = value_of(block.cost)
    return cost if np.isfinite(cost) else None


def _at_limit(block: Any) -> np.ndarray:
    """A generator that has no reactive range is at the limit that its voltage presses on."""
    own, gens = layout(block), layout(block).case.generators
    q, press = read(list(block.gen_q.values())), gens.q - gens.q.clip(gens.q_min, gens.q_max)
    for bus, members in regulating(own.case).items():
        target = pyo.value(held_voltage(block, members[-1]))
        press[[k for k in members if k < len(gens)]] = target - own.voltages[bus].value
    sides = np.where(press > 0, q > gens.q_max - 1e-7, -1 * (q < gens.q_min + 1e-7))
    return np.where(np.abs(press) > 1e-8, sides, 0)


def _limits(block: Any) -> Limits:
    """An OPF's limits are those on its variables now, since users may move them."""
    own = layout(block)
    if not own.task.keeps_limits:
        return flow_limits(own.case)
    limits = case_limits(own.case, own.on_current)
    for name in LIMITED:
        limits.bounds[name] = Limit(*read_bounds(block.component(name).values()))
    low, high = limits.bounds["phi"]
    for branch, limit in angle_limits(block).items():
        k, ends = own.case.require("branch", branch), as_bounds([(limit.lb, limit.ub)])[:, 0]
        low[k], high[k] = max(low[k], ends[0]), min(high[k], ends[1])
    ratings = limits.bounds["flow"].high
    ratings[:] = np.inf
    for (branch, end), limit in rating_limits(block).items():
        ratings[int(end == "to"), own.case.require("branch", branch)] = abs(limit.ub) ** 0.5
    return limits

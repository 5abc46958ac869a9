"""One block's numbers after a solve, and the tables that show them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.opf import rating_limits
from rpf_opt.grid import currents
from rpf_opt.grid.case import Case
from rpf_opt.grid.costs import costs, total_cost
from rpf_opt.grid.limits import Limit, Limits, branch_loads, case_limits, violations
from rpf_opt.grid.regulation import regulating
from rpf_opt.grid.residual import equations, flows, generator_q, term_outputs
from rpf_opt.grid.terms import wiring
from rpf_opt.grid.vectors import bus_angles, control_slices
from rpf_opt.nlp.components import read, read_bounds

_REPORTED_VIOLATION = 1e-6  # p.u.


@dataclass(frozen=True, eq=False)
class Point:
    """A copy, so that later solves of the model leave a result alone."""

    case: Case
    task: str
    values: np.ndarray  # voltages, states, controls
    residual: np.ndarray
    rho: float
    limits: Limits
    slack: np.ndarray | None  # per island: power in p.u., or the frequency
    lmp: np.ndarray | None = None
    droops: bool = False  # a power flow without hold_voltage
    priced: float | None = None  # the cost in $/h, where it is not that of the case's curves
    at_limit: np.ndarray | None = None  # with q_limits: 1 or -1 for a generator at one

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

    @property
    def cost(self) -> float | None:
        if self.priced is not None or self.task != "opf" or not costs(self.case):
            return self.priced
        gen_p = self.controls[: len(self.case.generators)]
        return total_cost(self.case, gen_p, generator_q(self.case, self.values))


def take_point(block: Any) -> Point:
    own = layout(block)
    values = read(own.variables)
    residual = equations(own.case, values[None])[0, : len(own.residuals)]
    rho = float(pyo.value(block.rho) if own.task == "rpf" else 0.5 * residual @ residual)
    name = {"pf": "slack", "qss": "frequency"}.get(own.task)
    slack = read(list(block.component(name).values())) if name else None
    droops = own.task == "pf" and not own.holds_voltage
    point = Point(own.case, own.task, values, residual, rho, _limits(block), slack, droops=droops)
    return replace(point, at_limit=_at_limit(block)) if own.q_limits else point


def _at_limit(block: Any) -> np.ndarray:
    """A generator that has no reactive range is at the limit that its voltage presses on."""
    own, gens = layout(block), layout(block).case.generators
    q, press = read(list(block.gen_q.values())), gens.q - gens.q.clip(gens.q_min, gens.q_max)
    for bus, members in regulating(own.case).items():
        target = block.setpoint[f"gen_vref[{gens.number[members[-1]]}]"]
        press[members] = target.value - own.voltages[bus].value
    sides = np.where(press > 0, q > gens.q_max - 1e-7, -1 * (q < gens.q_min + 1e-7))
    return np.where(np.abs(press) > 1e-8, sides, 0)


def _limits(block: Any) -> Limits:
    """An OPF's limits are those on its variables now, since users may move them."""
    own = layout(block)
    limits = case_limits(own.case, own.on_current)
    if own.task == "opf":
        for name in ("vm", "phi", "gen_p", "gen_q"):
            limits.bounds[name] = Limit(*read_bounds(block.component(name).values()))
        ratings = limits.bounds["flow"].high
        ratings[:] = np.inf
        for (branch, end), limit in rating_limits(block).items():
            if limit.active and (squared := limit.ub) is not None:
                ratings[int(end == "to"), own.case.require("branch", branch)] = abs(squared) ** 0.5
    return limits


def bus_table(point: Point) -> pd.DataFrame:
    case, n = point.case, len(point.case.buses)
    parts, demand = control_slices(case), np.zeros((2, n))
    demand[:, case.loads.bus] = point.controls[parts.load_p], point.controls[parts.load_q]
    columns = {
        "vm_pu": point.values[:n],
        "va_deg": np.degrees(bus_angles(case, point.voltages[n:])),
        "lmp": np.full(n, np.nan) if point.lmp is None else point.lmp,
        "load_p_mw": demand[0] * case.base_mva,
        "load_q_mvar": demand[1] * case.base_mva,
        "residual_pu": point.bus_residuals,
    }
    return pd.DataFrame(columns, index=pd.Index(case.buses.number, name="bus"))


def generator_table(point: Point) -> pd.DataFrame:
    case, parts = point.case, control_slices(point.case)
    columns = {
        "bus": case.buses.number[case.generators.bus],
        "p_mw": point.controls[parts.gen_p] * case.base_mva,
        "q_mvar": generator_q(case, point.values) * case.base_mva,
        "vref_pu": point.controls[parts.gen_vref],
        "vm_pu": point.values[case.generators.bus],
    }
    if point.at_limit is not None:
        columns["at_limit"] = np.array(["", "max", "min"])[point.at_limit]
    return pd.DataFrame(columns, index=pd.Index(case.generators.number, name="generator"))


def branch_table(point: Point) -> pd.DataFrame:
    case, branches = point.case, point.case.branches
    powers = (flow * case.base_mva for flow in flows(case, point.voltages))
    loads = branch_loads(case, point.voltages, point.limits.on_current).max(axis=0)
    columns = {
        "from_bus": case.buses.number[branches.from_bus],
        "to_bus": case.buses.number[branches.to_bus],
        "phi_deg": np.degrees(point.voltages[len(case.buses) :]),
        **dict(zip(("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"), powers, strict=True)),
        "loading_percent": np.where(
            np.isfinite(branches.rating), 100 * loads / branches.rating, np.nan
        ),
    }
    return pd.DataFrame(columns, index=pd.Index(branches.number, name="branch"))


def injector_table(point: Point) -> pd.DataFrame:
    case, rows = point.case, []
    terms = [term for term in wiring(case).terms if term.kind == "injector"]
    for each, term in zip(case.injectors, terms, strict=True):
        vm = point.values[term.inputs[:, 0]]
        p, q = currents.injected_power(vm, *term_outputs(term, point.values)[:2])
        rows.append((each.name, each.bus, p[0] * case.base_mva, q[0] * case.base_mva))
    return pd.DataFrame(rows, columns=["injector", "bus", "p_mw", "q_mvar"]).set_index("injector")


def island_table(point: Point) -> pd.DataFrame:
    case, columns = point.case, {"buses": np.bincount(point.case.islands.of_bus)}
    if point.slack is not None and point.task == "pf":
        columns["slack_mw"] = point.slack * case.base_mva
    elif point.slack is not None:
        columns["frequency_pu"] = point.slack
    references = case.buses.number[case.islands.reference_bus]
    return pd.DataFrame(columns, index=pd.Index(references, name="reference_bus"))


def violation_table(point: Point) -> pd.DataFrame:
    base = point.case.base_mva
    shown = {
        "vm": ("vm_pu", "bus", 1.0),
        "phi": ("phi_deg", "branch", 180 / np.pi),
        "gen_p": ("p_mw", "generator", base),
        "gen_q": ("q_mvar", "generator", base),
        "flow": ("current_pu", "branch", 1.0)
        if point.limits.on_current
        else ("s_mva", "branch", base),
    }
    rows = []
    for found in violations(point.case, point.values, point.limits, _REPORTED_VIOLATION):
        name, kind, scale = shown[found.quantity]
        rows.append((kind, found.element, name, found.value * scale, found.limit * scale))
    return pd.DataFrame(rows, columns=["element", "number", "quantity", "value", "limit"])

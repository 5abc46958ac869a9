"""The tables that show one block's numbers."""

from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.blocks.task import ADDED_POWER
from rpf_opt.grid import currents
from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import Branches, Buses, live_bus_rows
from rpf_opt.grid.equipment import BRANCH_KINDS, DC_KINDS, unit_of, usual_values
from rpf_opt.grid.limits import branch_loads, loadings, violations
from rpf_opt.grid.residual import flows, generator_q, term_outputs
from rpf_opt.grid.terms import wiring
from rpf_opt.grid.vectors import bus_angles, control_slices
from rpf_opt.results.point import Point

REPORTED_VIOLATION = 1e-6  # in p.u. of voltage, or as a share of the grid's `power_scale`
_DEGREES = 180 / np.pi
_OF_ONE_BUS = ["load_p_mw", "load_q_mvar", "residual_pu", "limit_price", "shunt_b_mvar"]
_AT_RATING = 1e-4  # a flow within this share of its rating is at that rating


def _price(point: Point, name: str, per_unit: float | np.ndarray = 1.0) -> np.ndarray | float:
    return np.nan if point.prices is None else point.prices[name] / per_unit


def _settings(point: Point, elements: Buses | Branches, *kinds: str) -> dict[str, np.ndarray]:
    """A column for each kind of which the case has a control."""
    equipment, columns = point.case.equipment, {}
    for kind in filter(equipment.of, kinds):
        ending, unit = unit_of(kind, point.case.base_mva)
        values = equipment.applied(kind, usual_values(kind, elements), point.controls)
        columns[kind + ending] = unit * values
    return columns


def _labels(case: Case, table: str, rows: np.ndarray) -> dict[str, Any]:
    columns = case.data.labels.get(table, {})
    return {name: [cells[k] for k in rows.tolist()] for name, cells in columns.items()}


def bus_table(point: Point) -> pd.DataFrame:
    case, n = point.case, len(point.case.buses)
    parts, demand = control_slices(case), np.zeros((2, n))
    demand[:, case.loads.bus] = point.controls[parts.load_p], point.controls[parts.load_q]
    lmp, lmp_q = np.broadcast_to(_price(point, "load", case.base_mva), (2, n))
    columns = {
        "vm_pu": point.values[:n],
        "va_deg": np.degrees(bus_angles(case, point.voltages[n:])),
        "lmp": lmp,
        "load_p_mw": demand[0] * case.base_mva,
        "load_q_mvar": demand[1] * case.base_mva,
        "residual_pu": point.bus_residuals,
        "lmp_q": lmp_q,
        "limit_price": _price(point, "vm"),
        **_settings(point, case.buses, "shunt_b"),
    }
    columns |= _labels(case, "bus", live_bus_rows(case.data))
    return _with_joined(case, pd.DataFrame(columns, index=pd.Index(case.buses.number, name="bus")))


def _with_joined(case: Case, buses: pd.DataFrame) -> pd.DataFrame:
    """A bus behind a closed switch has the voltage and the prices of the one that stands for it."""
    joined = case.data.joined
    if not len(live := np.flatnonzero(np.isin(joined[:, 1], case.buses.number))):
        return buses
    rows = buses.loc[joined[live, 1]].set_axis(pd.Index(joined[live, 0], name="bus"))
    own = rows.columns.intersection(_OF_ONE_BUS)
    rows[own] = rows[own] * 0.0 + 0.0
    rows = rows.assign(
        **dict.fromkeys(case.data.labels.get("bus", ()), "") | _labels(case, "joined", live)
    )
    return pd.concat([buses, rows]).sort_index()


def generator_table(point: Point) -> pd.DataFrame:
    case, parts = point.case, control_slices(point.case)
    columns = {
        "bus": case.buses.number[case.generators.bus],
        "p_mw": point.controls[parts.gen_p] * case.base_mva,
        "q_mvar": generator_q(case, point.values) * case.base_mva,
        "vref_pu": point.controls[parts.gen_vref],
        "vm_pu": point.values[case.generators.bus],
        "limit_price": _price(point, "gen_p", case.base_mva),
        "limit_price_q": _price(point, "gen_q", case.base_mva),
    }
    if point.at_limit is not None:
        columns["at_limit"] = np.array(["", "max", "min"])[point.at_limit]
    columns |= point.generator_columns
    columns |= _labels(case, "gen", case.generators.number - 1)
    return pd.DataFrame(columns, index=pd.Index(case.generators.number, name="generator"))


def branch_table(point: Point) -> pd.DataFrame:
    case, branches = point.case, point.case.branches
    powers = (flow * case.base_mva for flow in flows(case, point.values))
    loads = branch_loads(case, point.values, point.limits.on_current)
    has_room = (loads < (1 - _AT_RATING) * point.limits.bounds["flow"].high).all(axis=0)
    columns = {
        "from_bus": case.buses.number[branches.from_bus],
        "to_bus": case.buses.number[branches.to_bus],
        "phi_deg": np.degrees(point.voltages[len(case.buses) :]),
        **dict(zip(("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"), powers, strict=True)),
        "loading_percent": loadings(case, loads),
        "limit_price": _price(point, "flow", case.base_mva) * ~has_room + 0.0,
        "limit_price_phi": _price(point, "phi", _DEGREES),
        **_settings(point, branches, *BRANCH_KINDS),
        **_labels(case, "branch", branches.number - 1),
    }
    return pd.DataFrame(columns, index=pd.Index(branches.number, name="branch"))


def injector_table(point: Point) -> pd.DataFrame:
    case, rows = point.case, []
    terms = wiring(case).of_kind("injector")
    for each, term in zip(case.injectors, terms, strict=True):
        vm = point.values[term.inputs[:, 0]]
        p, q = currents.injected_power(vm, *term_outputs(term, point.values)[:2])
        rows.append((each.name, each.bus, p[0] * case.base_mva, q[0] * case.base_mva))
    return pd.DataFrame(rows, columns=["injector", "bus", "p_mw", "q_mvar"]).set_index("injector")


def island_table(point: Point) -> pd.DataFrame:
    case, columns = point.case, {"buses": np.bincount(point.case.islands.of_bus)}
    if point.slack is not None and point.task.slack == ADDED_POWER:
        columns["slack_mw"] = point.slack * case.base_mva
    elif point.slack is not None:
        columns["frequency_pu"] = point.slack
    references = case.buses.number[case.islands.reference_bus]
    return pd.DataFrame(columns, index=pd.Index(references, name="reference_bus"))


def violation_table(point: Point) -> pd.DataFrame:
    base = point.case.base_mva
    shown = {
        "vm": ("vm_pu", "bus", 1.0),
        "phi": ("phi_deg", "branch", _DEGREES),
        "gen_p": ("p_mw", "generator", base),
        "gen_q": ("q_mvar", "generator", base),
        "flow": ("current_pu", "branch", 1.0)
        if point.limits.on_current
        else ("s_mva", "branch", base),
    }
    rows = []
    for found in violations(point.case, point.values, point.limits, REPORTED_VIOLATION):
        name, kind, scale = shown[found.quantity]
        rows.append((kind, found.element, name, found.value * scale, found.limit * scale))
    return pd.DataFrame(rows, columns=["element", "number", "quantity", "value", "limit"])


def equipment_table(point: Point) -> pd.DataFrame:
    """Each control under the heading that it has in a table of scenarios."""
    case, controls = point.case, point.case.equipment.controls
    units = [unit_of(each.kind, case.base_mva) for each in controls]
    names = [f"{c.kind}{end}[{c.number}]" for c, (end, _) in zip(controls, units, strict=True)]
    scale = np.array([unit for _, unit in units])
    columns = {
        "value": scale * point.controls[control_slices(case).equipment],
        "low": scale * [each.low for each in controls],
        "high": scale * [each.high for each in controls],
        "limit_price": _price(point, "equipment", scale),
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="control"))


def dc_line_table(point: Point) -> pd.DataFrame:
    """As for a branch, the powers are those that enter the line."""
    case, lines = point.case, point.case.dc_lines
    p, q_from, q_to = (point.controls[case.equipment.places(kind)[1]] for kind in DC_KINDS)
    columns = {
        "from_bus": case.buses.number[lines.from_bus],
        "to_bus": case.buses.number[lines.to_bus],
        "p_from_mw": case.base_mva * p,
        "q_from_mvar": -case.base_mva * q_from,
        "p_to_mw": -case.base_mva * currents.delivered(p, *lines.loss_parameters.T),
        "q_to_mvar": -case.base_mva * q_to,
    }
    columns |= _labels(case, "dcline", lines.number - 1)
    return pd.DataFrame(columns, index=pd.Index(lines.number, name="dc_line"))


def measurement_table(point: Point) -> pd.DataFrame:
    return (point.tables or {}).get("measurements", pd.DataFrame)()

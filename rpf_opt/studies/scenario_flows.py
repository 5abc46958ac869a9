"""The scenarios that are exact power flows or quasi-steady states, solved as a batch."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.task import ADDED_POWER
from rpf_opt.exact.collapse import is_collapsed, looks_healthy
from rpf_opt.exact.flows import Flows, flow_solver
from rpf_opt.grid.case import Case, joined_buses
from rpf_opt.grid.equipment import unit_of
from rpf_opt.grid.limits import count_violations, flow_limits
from rpf_opt.grid.residual import generator_q
from rpf_opt.grid.vectors import bus_angles, control_slices
from rpf_opt.results.point_tables import REPORTED_VIOLATION
from rpf_opt.solving import remarks
from rpf_opt.solving.presolve import BY_NEWTON, LARGE

_VALUES_PER_CHUNK = 500_000  # bounds the working memory, and the wait after Ctrl-C


def solved_flows(block: Any, controls: np.ndarray, rows: np.ndarray) -> Iterator[pd.DataFrame]:
    """Of these `rows`, those that converge, with the columns that the block would give them."""
    own = layout(block)
    slack_variable = own.task.slack
    assert own.slack is not None and slack_variable is not None
    solver = flow_solver(own.case, own.slack, own.holds_voltage)
    step = 32 * max(1, _VALUES_PER_CHUNK // (32 * solver.system.size))
    for some in (rows[first : first + step] for first in range(0, len(rows), step)):
        flows = solver.solve(controls[some], own.q_limits)
        found, points = ~np.isnan(flows.rho), np.hstack([flows.unknowns, flows.given])
        if slack_variable.least is not None:
            found &= np.all(slack_variable.at_rest + flows.slack >= slack_variable.least, axis=1)
        for k in np.flatnonzero(found & ~looks_healthy(own.case, flows.voltages, flows.controls)):
            found[k] = not is_collapsed(
                solver.system, points[k]
            )  # a block tries again, and says so
        if found.any():
            table = _table(own, flows if found.all() else Flows(*(each[found] for each in flows)))
            table.index = some[found]
            yield table


def _table(own: Any, flows: Flows) -> pd.DataFrame:
    case, values = own.case, np.hstack([flows.voltages, flows.states, flows.controls])
    opening = BY_NEWTON if len(case.buses) >= LARGE else "solve succeeded"
    ending = "".join(f"; {each}" for each in remarks.splits([case]))
    figures: dict[str, Any] = {"status": "solved", "message": opening + ending, "rho": flows.rho}
    if own.task.slack == ADDED_POWER:
        figures["slack_mw"] = case.base_mva * flows.slack.sum(axis=1)
    elif len(case.islands) == 1:
        figures["frequency_pu"] = 1 + flows.slack[:, 0]
    figures["violations"] = count_violations(case, values, flow_limits(case), REPORTED_VIOLATION)
    if own.q_limits:
        limited = [case.generators.number[each != 0] for each in flows.at_limit]
        figures["at_q_limit"] = [" ".join(map(str, each)) for each in limited]
        notes = (f", {remarks.at_reactive_limit(each)}" * bool(len(each)) for each in limited)
        figures["message"] = [opening + note + ending for note in notes]
    headings, arrays = zip(*_by_element(case, values, flows.controls), strict=True)
    by_element = pd.DataFrame(np.hstack(arrays), columns=[h for each in headings for h in each])
    return pd.concat([pd.DataFrame(figures), by_element], axis=1)


def _by_element(
    case: Case, values: np.ndarray, controls: np.ndarray
) -> Iterator[tuple[list[str], np.ndarray]]:
    parts, n = control_slices(case), len(case.buses)
    for name, columns in (
        ("gen_p_mw", case.base_mva * controls[:, parts.gen_p]),
        ("gen_q_mvar", case.base_mva * generator_q(case, values)),
        ("gen_vref_pu", controls[:, parts.gen_vref]),
    ):
        yield [f"{name}[{g}]" for g in case.generators.number], columns
    buses, joined = case.buses.number.tolist(), joined_buses(case)
    buses = sorted([*buses, *joined]) if joined else buses
    at = [case.require("bus", bus) for bus in buses]
    angles = np.degrees(bus_angles(case, values[:, n : n + len(case.branches)]))
    yield [f"vm_pu[{bus}]" for bus in buses], values[:, at]
    yield [f"va_deg[{bus}]" for bus in buses], angles[:, at]
    for each, setting in zip(case.equipment.controls, controls[:, parts.equipment].T, strict=True):
        ending, unit = unit_of(each.kind, case.base_mva)
        yield [f"{each.kind}{ending}[{each.number}]"], unit * setting[:, None]

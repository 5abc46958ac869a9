"""Solve scenarios as one batch, where they are exact power flows or quasi-steady states."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.task import ADDED_POWER
from rpf_opt.exact.collapse import is_collapsed, looks_healthy
from rpf_opt.exact.flows import Flows, flow_solver
from rpf_opt.exact.many import rows_per_chunk
from rpf_opt.grid.case import Case, joined_buses
from rpf_opt.grid.equipment import unit_of
from rpf_opt.grid.limits import count_violations, flow_limits
from rpf_opt.grid.residual import generator_q
from rpf_opt.grid.vectors import bus_angles, control_slices
from rpf_opt.results.point_tables import REPORTED_VIOLATION
from rpf_opt.solving import remarks
from rpf_opt.solving.presolve import BY_NEWTON, LARGE

# The rows times the unknowns that are solved at once. More would take more working memory, and
# make the wait after Ctrl-C longer.
_VALUES_PER_CHUNK = 500_000


def solved_flows(block: Any, controls: np.ndarray, rows: np.ndarray) -> Iterator[pd.DataFrame]:
    """Yield tables of those `rows` that converge, with the columns that the block would give."""
    setup = layout(block)
    slack_variable = setup.task.slack
    assert setup.slack is not None and slack_variable is not None
    solver = flow_solver(setup.case, setup.slack, setup.holds_voltage)
    step = rows_per_chunk(_VALUES_PER_CHUNK, solver.system.size)
    for first in range(0, len(rows), step):
        chunk = rows[first : first + step]
        flows = solver.solve(controls[chunk], setup.q_limits)
        solved = ~np.isnan(flows.rho)
        if slack_variable.least is not None:
            solved &= np.all(slack_variable.at_rest + flows.slack >= slack_variable.least, axis=1)
        # A solution beyond the point of voltage collapse is left to the block, which tries again
        # and says so.
        points = np.hstack([flows.unknowns, flows.given])
        doubtful = solved & ~looks_healthy(setup.case, flows.voltages, flows.controls)
        for k in np.flatnonzero(doubtful):
            solved[k] = not is_collapsed(solver.system, points[k])
        if not solved.any():
            continue
        if not solved.all():
            flows = Flows(*(array[solved] for array in flows))
        table = _table(block, flows)
        table.index = chunk[solved]
        yield table


def _table(block: Any, flows: Flows) -> pd.DataFrame:
    case = block.case
    values = np.hstack([flows.voltages, flows.states, flows.controls])
    outcome = BY_NEWTON if len(case.buses) >= LARGE else "solve succeeded"
    island_notes = "".join(f"; {note}" for note in remarks.splits([case]))
    figures: dict[str, Any] = {
        "status": "solved",
        "message": outcome + island_notes,
        "rho": flows.rho,
    }
    if layout(block).task.slack == ADDED_POWER:
        figures["slack_mw"] = case.base_mva * flows.slack.sum(axis=1)
    elif len(case.islands) == 1:
        figures["frequency_pu"] = 1 + flows.slack[:, 0]
    figures["violations"] = count_violations(case, values, flow_limits(case), REPORTED_VIOLATION)
    if layout(block).q_limits:
        limited = [case.generators.number[row != 0] for row in flows.at_limit]
        figures["at_q_limit"] = [" ".join(map(str, generators)) for generators in limited]
        figures["message"] = [outcome + _limit_note(each) + island_notes for each in limited]

    headings: list[str] = []
    arrays = []
    for names, columns in _element_columns(case, values, flows.controls):
        headings += names
        arrays.append(columns)
    by_element = pd.DataFrame(np.hstack(arrays), columns=headings)
    return pd.concat([pd.DataFrame(figures), by_element], axis=1)


def _limit_note(generators: np.ndarray) -> str:
    return f", {remarks.at_reactive_limit(generators)}" if len(generators) else ""


def _element_columns(
    case: Case, values: np.ndarray, controls: np.ndarray
) -> Iterator[tuple[list[str], np.ndarray]]:
    """Yield the headings and the columns of each quantity of generators, buses and equipment."""
    slices = control_slices(case)
    for name, columns in (
        ("gen_p_mw", case.base_mva * controls[:, slices.gen_p]),
        ("gen_q_mvar", case.base_mva * generator_q(case, values)),
        ("gen_vref_pu", controls[:, slices.gen_vref]),
    ):
        yield [f"{name}[{g}]" for g in case.generators.number], columns

    buses = case.buses.number.tolist()
    if joined := joined_buses(case):
        buses = sorted([*buses, *joined])
    positions = [case.require("bus", bus) for bus in buses]
    branch_angles = values[:, len(case.buses) : len(case.buses) + len(case.branches)]
    angles = np.degrees(bus_angles(case, branch_angles))
    yield [f"vm_pu[{bus}]" for bus in buses], values[:, positions]
    yield [f"va_deg[{bus}]" for bus in buses], angles[:, positions]

    settings = controls[:, slices.equipment].T
    for control, setting in zip(case.equipment.controls, settings, strict=True):
        suffix, factor = unit_of(control.kind, case.base_mva)
        yield [f"{control.kind}{suffix}[{control.number}]"], factor * setting[:, None]

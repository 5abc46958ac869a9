"""The tables of a schedule's result."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from rpf_opt.grid import currents
from rpf_opt.grid.equipment import unit_of
from rpf_opt.grid.limits import branch_loads, loadings
from rpf_opt.grid.residual import flows, term_outputs
from rpf_opt.grid.terms import wiring
from rpf_opt.grid.vectors import control_slices
from rpf_opt.results.point import Point
from rpf_opt.results.solved_schedule import SolvedSchedule

_CHUNK = 200  # periods


def period_table(solved: SolvedSchedule) -> pd.DataFrame:
    """The user's labels, then each period's totals and extremes."""
    base, conditions = solved.case.base_mva, solved.periods.conditions
    chunks = (_branches(solved, slice(k, k + _CHUNK)) for k in range(0, len(solved.hours), _CHUNK))
    losses, loading = np.hstack(list(chunks))
    columns = {
        "hours": solved.hours,
        "cost": solved.costs if solved.misses is None else np.nan,
        "load_mw": base * solved.of("load_p").sum(axis=1),
        "generation_mw": base * solved.of("gen_p").sum(axis=1),
        "injectors_mw": base * _injections(solved).sum(axis=1),
        "losses_mw": base * losses,
        **solved.device_columns,
        "vm_min_pu": solved.of("vm").min(axis=1),
        "vm_max_pu": solved.of("vm").max(axis=1),
        "loading_percent": loading,
    }
    if solved.in_range is not None:
        columns["in_range"] = solved.in_range
    if solved.misses is not None:
        columns["violation_pu"] = np.where(solved.misses > 1e-6, solved.misses, 0.0)
    labels = {"label": conditions.labels if conditions.label_columns else range(len(solved.hours))}
    for name, cells in conditions.label_columns.items():
        labels[f"{name}_label" if name in (*columns, "period") else name] = cells
    return pd.DataFrame(labels | columns, index=_index(solved))


def _branches(solved: SolvedSchedule, periods: slice) -> np.ndarray:
    """The losses, and the highest loading in percent."""
    case, values = solved.case, solved.values[periods]
    p_from, _, p_to, _ = flows(case, values)
    percent = loadings(case, branch_loads(case, values, solved.template.on_current))
    return np.array([(p_from + p_to).sum(axis=1), np.fmax.reduce(percent, axis=1, initial=np.nan)])


def _injections(solved: SolvedSchedule) -> np.ndarray:
    powers = [
        currents.injected_power(
            solved.values[:, term.inputs[:, 0]], *term_outputs(term, solved.values)[:2]
        )[0]
        for term in wiring(solved.case).of_kind("injector")
    ]
    return np.hstack([np.zeros((len(solved.hours), 0)), *powers])


def energy_table(solved: SolvedSchedule) -> pd.DataFrame:
    names = pd.Index([each.name for each in solved.case.injectors if each.store], name="battery")
    return pd.DataFrame(solved.case.base_mva * solved.energy, index=_index(solved), columns=names)


def decision_table(solved: SolvedSchedule, periods: pd.DataFrame) -> pd.DataFrame:
    """The labels of `periods` and every set point, with a row for each period."""
    case = solved.case
    controls = solved.values[:, solved.template.controls]
    slices = control_slices(case)
    by_name = dict(zip(case.control_names, controls.T, strict=True))
    columns = {}
    energy_mwh = energy_table(solved)
    for battery in energy_mwh:
        columns[f"{battery}.p_mw"] = case.base_mva * by_name[f"{battery}.p"]
        columns[f"{battery}.q_mvar"] = case.base_mva * by_name[f"{battery}.q"]
        columns[f"{battery}.energy_mwh"] = energy_mwh[battery]
    for g, power in zip(case.generators.number, controls[:, slices.gen_p].T, strict=True):
        columns[f"gen_p_mw[{g}]"] = case.base_mva * power
    for g, reference in zip(case.generators.number, controls[:, slices.gen_vref].T, strict=True):
        columns[f"gen_vref_pu[{g}]"] = reference
    if "on" in solved.generator_columns:
        statuses = zip(case.generators.number, solved.generator_columns["on"].T, strict=True)
        columns |= {f"gen_on[{g}]": status for g, status in statuses}
    for control in case.equipment.controls:
        suffix, factor = unit_of(control.kind, case.base_mva)
        columns[f"{control.kind}{suffix}[{control.number}]"] = factor * by_name[control.name]
    return periods.loc[:, :"hours"].join(pd.DataFrame(columns, index=periods.index))


def price_table(solved: SolvedSchedule, reactive: bool = False) -> pd.DataFrame:
    buses = pd.Index(solved.case.buses.number, name="bus")
    prices = np.nan if solved.prices is None else solved.prices["load"][:, int(reactive)]
    return pd.DataFrame(prices / solved.case.base_mva, index=_index(solved), columns=buses)


def by_period(points: list[Point], make: Callable[[Point], pd.DataFrame]) -> pd.DataFrame:
    """One of a point's tables for every period, with the period as the first index."""
    tables = dict(enumerate(map(make, points)))
    filled = {period: table for period, table in tables.items() if len(table)} or {0: tables[0]}
    joined = pd.concat(filled, names=["period"])
    return joined if tables[0].index.name else joined.droplevel(1)


def _index(solved: SolvedSchedule) -> pd.Index:
    return pd.RangeIndex(len(solved.hours), name="period")

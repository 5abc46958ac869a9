"""The tables of a schedule's result."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from rpf_opt.grid import currents
from rpf_opt.grid.limits import branch_loads, loadings
from rpf_opt.grid.residual import flows, term_outputs
from rpf_opt.grid.terms import wiring
from rpf_opt.solving.point import Point
from rpf_opt.solving.schedules.plan import Plan

_CHUNK = 200  # periods


def period_table(plan: Plan) -> pd.DataFrame:
    """The user's labels, then each period's totals and extremes."""
    base, conditions = plan.case.base_mva, plan.periods.conditions
    chunks = (_branches(plan, slice(k, k + _CHUNK)) for k in range(0, len(plan.hours), _CHUNK))
    losses, loading = np.hstack(list(chunks))
    columns = {
        "hours": plan.hours,
        "cost": plan.costs if plan.misses is None else np.nan,
        "load_mw": base * plan.of("load_p").sum(axis=1),
        "generation_mw": base * plan.of("gen_p").sum(axis=1),
        "injectors_mw": base * _injections(plan).sum(axis=1),
        "losses_mw": base * losses,
        "stored_mwh": base * plan.energy.sum(axis=1),
        "vm_min_pu": plan.of("vm").min(axis=1),
        "vm_max_pu": plan.of("vm").max(axis=1),
        "loading_percent": loading,
    }
    if plan.in_range is not None:
        columns["in_range"] = plan.in_range
    if plan.misses is not None:
        columns["violation_pu"] = np.where(plan.misses > 1e-6, plan.misses, 0.0)
    labels = {"label": conditions.labels if conditions.label_columns else range(len(plan.hours))}
    for name, cells in conditions.label_columns.items():
        labels[f"{name}_label" if name in (*columns, "period") else name] = cells
    return pd.DataFrame(labels | columns, index=_index(plan))


def _branches(plan: Plan, periods: slice) -> np.ndarray:
    """The losses, and the highest loading in percent."""
    case, values = plan.case, plan.values[periods]
    p_from, _, p_to, _ = flows(case, values)
    percent = loadings(case, branch_loads(case, values, plan.template.on_current))
    return np.array([(p_from + p_to).sum(axis=1), np.fmax.reduce(percent, axis=1, initial=np.nan)])


def _injections(plan: Plan) -> np.ndarray:
    powers = [
        currents.injected_power(
            plan.values[:, term.inputs[:, 0]], *term_outputs(term, plan.values)[:2]
        )[0]
        for term in wiring(plan.case).of_kind("injector")
    ]
    return np.hstack([np.zeros((len(plan.hours), 0)), *powers])


def energy_table(plan: Plan) -> pd.DataFrame:
    names = pd.Index([each.name for each in plan.case.injectors if each.store], name="battery")
    return pd.DataFrame(plan.case.base_mva * plan.energy, index=_index(plan), columns=names)


def price_table(plan: Plan, reactive: bool = False) -> pd.DataFrame:
    buses = pd.Index(plan.case.buses.number, name="bus")
    return pd.DataFrame(plan.prices[:, int(reactive)], index=_index(plan), columns=buses)


def by_period(points: list[Point], make: Callable[[Point], pd.DataFrame]) -> pd.DataFrame:
    """One of a point's tables for every period, with the period as the first index."""
    tables = dict(enumerate(map(make, points)))
    filled = {period: table for period, table in tables.items() if len(table)} or {0: tables[0]}
    joined = pd.concat(filled, names=["period"])
    return joined if tables[0].index.name else joined.droplevel(1)


def _index(plan: Plan) -> pd.Index:
    return pd.RangeIndex(len(plan.hours), name="period")

"""Run pandapower's own power flow, as a witness of how we have read a net."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import listing
from rpf_opt.formats.pandapower.converter import copy_without_time_series, repair_column_types
from rpf_opt.formats.witness import compare_voltages
from rpf_opt.grid.case import Case
from rpf_opt.tables.conditions import conditions

# A power flow of ours takes these as arguments, and the reader's remarks say so.
_OPTIONS_OF_A_SOLVE = ("enforce_q_lims", "distributed_slack")
# runpp follows voltage-dependent loads by substitution, which takes more than its ten iterations.
_MAX_ITERATIONS = 50
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_MOST_ELEMENTS_NAMED = 8


def check_against_runpp(
    case: Case, net: Any, controls: np.ndarray | None = None, when: str = ""
) -> None:
    witness = f"pandapower's runpp{when}"
    compare_voltages(case, runpp_voltages(net), witness, partial(what_stands_at, net), controls)


def check_one_period(
    case: Case,
    table: pd.DataFrame,
    net: Any,
    powers: dict[tuple[str, str], pd.DataFrame],
    batteries: pd.Index,
) -> None:
    """Compare the period with the most power, in which no plant is curtailed and batteries rest.

    `powers` has the profiles of the user's own `net`, with their scaling applied.
    """
    total = sum(
        (frame.abs().sum(axis=1) for frame in powers.values()), pd.Series(0.0, range(len(table)))
    )
    period = int(total.argmax())
    net = copy_without_time_series(net)
    for kind in dict.fromkeys(kind for kind, _ in powers):
        columns = net[kind].columns.intersection(["p_mw", "q_mvar"])
        net[kind][columns] = net[kind][columns].astype(float).mul(net[kind].scaling, axis=0)
        net[kind]["scaling"] = 1.0
    for (kind, column), frame in powers.items():
        net[kind].loc[frame.columns, column] = frame.iloc[period]
    net.storage.loc[batteries, "in_service"] = False
    row = table.iloc[[period]].filter(regex=r"^(load|gen)_").reset_index(drop=True)
    row.columns = [name.replace("gen_p_max_mw", "gen_p_mw") for name in row.columns]
    case, controls = conditions(case, row.assign(load_scale=1.0))
    check_against_runpp(case, net, controls[0], f" in period {table.index[period]}")


def runpp_voltages(net: Any) -> dict[int, complex] | None:
    """By bus, or None if runpp fails. The net stays as it is."""
    import pandapower

    net = copy_without_time_series(net)
    repair_column_types(net)
    options = net.get("user_pf_options") or {}
    net["user_pf_options"] = {k: v for k, v in options.items() if k not in _OPTIONS_OF_A_SOLVE}
    try:
        with warnings.catch_warnings(action="ignore"):
            pandapower.runpp(net, numba=False, lightsim2grid=False, max_iteration=_MAX_ITERATIONS)
    except Exception:  # it raises many kinds, and any of them means that there is no witness
        return None
    vm, va = net.res_bus[["vm_pu", "va_degree"]].to_numpy(float).T
    return dict(zip(net.res_bus.index.tolist(), vm * np.exp(1j * np.radians(va)), strict=True))


def what_stands_at(net: Any, bus: int) -> str:
    """Such as 'bus 3 "Mill" (with load 2, line 1)'."""
    elements = []
    for name, table in net.items():
        columns = [each for each in _BUS_COLUMNS if each in getattr(table, "columns", ())]
        if columns and not name.startswith(("res_", "_")):
            elements += [f"{name} {k}" for k in table.index[(table[columns] == bus).any(axis=1)]]
    name = net.bus["name"].get(bus)
    label = f'bus {bus} "{name}"' if isinstance(name, str) and name else f"bus {bus}"
    return f"{label} (with {listing(elements, _MOST_ELEMENTS_NAMED) or 'nothing'})"

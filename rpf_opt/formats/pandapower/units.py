"""Prepare a net's units for a schedule: batteries, plants that may be curtailed, and imports."""

import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.formats.pandapower.converter import LIMIT_COLUMNS, PQ_TABLES
from rpf_opt.formats.pandapower.profiles import Key
from rpf_opt.grid.injectors import Battery

_SELF_DISCHARGE_COLUMN = "self-discharge_percent_per_day"  # as SimBench names it


def selected_indices(net: Any, table: str, selection: Any) -> pd.Index:
    """Return the indices that a user selects by one index, a list, a mask, or True for all."""
    in_service = net[table].index[net[table].in_service.astype(bool)]
    if selection is None or isinstance(selection, bool | np.bool_):
        return in_service if selection else in_service[:0]
    if isinstance(selection, pd.Series | np.ndarray) and selection.dtype == bool:
        return in_service.intersection(net[table].index[np.asarray(selection)])
    is_list = isinstance(selection, Iterable) and not isinstance(selection, str)
    indices = list(dict.fromkeys(selection)) if is_list else [selection]
    unknown = [k for k in indices if not (isinstance(k, Integral) and k in in_service)]
    if unknown:
        known = listing(in_service) or "none"
        raise InputError(f"it has no {table} {listing(unknown)} in service; it has {known}")
    return pd.Index(indices, dtype=np.int64)


def battery_of(net: Any, index: int) -> Battery:
    """Make a `Battery` from a row of `net.storage`."""
    unit = net.storage.loc[index]

    def number(column: str, default: float = np.nan) -> float:
        value = unit.get(column)
        return default if pd.isna(value) else float(value)

    discharge_mw = number("sn_mva")
    charge_mw = None  # the same as for discharging
    if not discharge_mw > 0:
        discharge_mw = -number("min_p_mw")
        charge_mw = number("max_p_mw")
    else:  # beside a rating, a limit of 0 is SimBench's placeholder
        limits = (-number("min_p_mw"), number("max_p_mw"))
        discharge_mw, most_mw = [min(discharge_mw, mw) if mw > 0 else discharge_mw for mw in limits]
        charge_mw = None if most_mw == discharge_mw else most_mw
    energy_mwh = number("max_e_mwh")
    if np.isnan([discharge_mw, charge_mw or 0.0, energy_mwh]).any():
        raise InputError(f"storage {index} needs max_e_mwh, and sn_mva or min_p_mw and max_p_mw")
    efficiency = number("efficiency_percent", 1.0)  # SimBench writes 0.95 for 95%
    daily_loss = min(number(_SELF_DISCHARGE_COLUMN, 0.0) / 100, 1.0)
    try:
        return Battery(
            discharge_mw / net.sn_mva,
            energy_mwh / net.sn_mva,
            efficiency=efficiency / 100 if efficiency > 1 else efficiency,
            charge_power=None if charge_mw is None else charge_mw / net.sn_mva,
            least=number("min_e_mwh", 0.0) / (energy_mwh or 1.0),
            loss=1 - (1 - daily_loss) ** (1 / 24),
        )
    except InputError as error:
        raise InputError(f"storage {index}: {error}") from None


def prepare_units(
    net: Any,
    powers: dict[Key, pd.DataFrame],
    batteries: pd.Index,
    curtailable: pd.Index,
    prices: np.ndarray | None,
) -> tuple[pd.Index, list[str]]:
    """Edit `net` so that its controllable elements are those that a schedule should decide.

    Return the indices of the `gen`s whose power is fixed, and remarks on what is left out.
    """
    net.storage.loc[batteries, "in_service"] = False  # they are added to the case as injectors
    _set_controllable(net, powers, curtailable)

    costs = pd.concat([net[kind][["et", "element"]] for kind in ("poly_cost", "pwl_cost")])
    fixed_gens = _fixed_gens(net, powers, costs)
    net.gen["controllable"] = True  # otherwise both its limits become its power
    for limit in LIMIT_COLUMNS:
        if limit not in net.gen:
            net.gen[limit] = np.nan

    if prices is not None:
        slacks = [("ext_grid", k) for k in net.ext_grid.index]
        slacks += [("gen", k) for k in net.gen.index[net.gen.slack.astype(bool)]]
        with_cost = set(zip(costs.et, costs.element, strict=True))
        without_cost = [slack for slack in slacks if slack not in with_cost]
        _add_linear_costs(net, without_cost, float(prices.mean()))
    remarks = []
    # SimBench gives every unit a state of charge of 0, as a placeholder.
    states = net.storage.get("soc_percent", pd.Series(dtype=float)).reindex(batteries)
    if (is_charged := states.astype(float) > 0).any():
        remarks.append(
            f"the soc_percent of storage {listing(batteries[is_charged])}, since a battery ends "
            "with whatever it began with"
        )
    batteries_with_cost = batteries.intersection(costs.element[costs.et == "storage"])
    if len(batteries_with_cost):
        remarks.append(f"the cost of storage {listing(batteries_with_cost)}")
    return fixed_gens, remarks


def _set_controllable(net: Any, powers: dict[Key, pd.DataFrame], curtailable: pd.Index) -> None:
    """An element with a profile is not controllable, unless it may be curtailed."""
    for table in PQ_TABLES:
        with_profile = [k for column in ("p_mw", "q_mvar") for k in powers.get((table, column), ())]
        flags = net[table].get("controllable", pd.Series(False, net[table].index)).eq(True)
        if table == "sgen":
            _make_curtailable(net, powers, curtailable, flags)
        net[table]["controllable"] = flags & ~net[table].index.isin(with_profile)
    net.sgen.loc[curtailable, "controllable"] = True
    net.ext_grid["controllable"] = False


def _fixed_gens(net: Any, powers: dict[Key, pd.DataFrame], costs: pd.DataFrame) -> pd.Index:
    """A `gen` is dispatched if it is a slack, or is controllable with a cost and no profile."""
    gen = net.gen
    is_dispatched = gen.index.isin(costs.element[costs.et == "gen"])
    is_dispatched &= ~gen.get("controllable", pd.Series(True, gen.index)).eq(False)
    is_dispatched &= ~gen.index.isin(list(powers.get(("gen", "p_mw"), ())))
    return gen.index[~is_dispatched & ~gen.slack.astype(bool)]


def _make_curtailable(
    net: Any, powers: dict[Key, pd.DataFrame], curtailable: pd.Index, is_controllable: pd.Series
) -> None:
    """Give these static generators limits, so that they become generators from 0 to their peak.

    Their active power is then no longer part of their buses' loads. Nor is their reactive power,
    unless it has a profile. The new column `rating_mw` keeps the power that the net gave them.
    """
    if not len(curtailable):
        return
    q_columns = ["min_q_mvar", "max_q_mvar"]
    sgen = net.sgen.reindex(columns=net.sgen.columns.union(q_columns, sort=False))
    plants = sgen.loc[curtailable]
    rating = (plants.p_mw * plants.scaling).astype(float)
    peak = powers.get(("sgen", "p_mw"), pd.DataFrame()).max().reindex(curtailable)
    q = (plants.q_mvar * plants.scaling).astype(float)
    q[curtailable.isin(list(powers.get(("sgen", "q_mvar"), ())))] = 0.0
    q_limits = plants[q_columns].astype(float)
    has_q_range = is_controllable[curtailable] & q_limits.notna().all(axis=1)
    new_values = {
        "min_q_mvar": q_limits.min_q_mvar.where(has_q_range, q),
        "max_q_mvar": q_limits.max_q_mvar.where(has_q_range, q),
        "p_mw": 0.0,
        "q_mvar": q,
        "scaling": 1.0,
        "min_p_mw": 0.0,
        "rating_mw": rating,
        "max_p_mw": np.fmax(rating, peak).clip(0),
    }
    for column, value in new_values.items():
        sgen[column] = sgen[column].astype(float) if column in sgen else np.nan
        sgen.loc[curtailable, column] = value
    net.sgen = sgen


def _add_linear_costs(net: Any, elements: list[tuple[str, int]], price: float) -> None:
    import pandapower

    with warnings.catch_warnings(action="ignore"):
        for table, k in elements:
            pandapower.create_poly_cost(net, k, table, cp1_eur_per_mw=price)

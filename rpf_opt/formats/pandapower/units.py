"""Which of a net's units a study decides: its batteries, its curtailed plants and its imports."""

import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.formats.pandapower.converter import LIMITS
from rpf_opt.formats.pandapower.profiles import Key
from rpf_opt.grid.injectors import Battery

_SELF_DISCHARGE = "self-discharge_percent_per_day"


def chosen(net: Any, table: str, indices: Any) -> pd.Index:
    """True is all that are in service."""
    live = net[table].index[net[table].in_service.astype(bool)]
    if indices is None or isinstance(indices, bool | np.bool_):
        return live if indices else live[:0]
    if isinstance(indices, pd.Series | np.ndarray) and indices.dtype == bool:
        return live.intersection(net[table].index[np.asarray(indices)])
    is_list = isinstance(indices, Iterable) and not isinstance(indices, str)
    indices = list(dict.fromkeys(indices)) if is_list else [indices]
    if unknown := [k for k in indices if not (isinstance(k, Integral) and k in live)]:
        has = listing(live) or "none"
        raise InputError(f"it has no {table} {listing(map(str, unknown))} in service; it has {has}")
    return pd.Index(indices, dtype=np.int64)


def battery_of(net: Any, k: int) -> Battery:
    unit = net.storage.loc[k]

    def number(column: str, default: float = np.nan) -> float:
        return default if pd.isna(value := unit.get(column)) else float(value)

    power = number("sn_mva") or np.nan
    out, into = (power, None) if power > 0 else (-number("min_p_mw"), number("max_p_mw"))
    if np.isnan(out + (into or 0.0)) or np.isnan(energy := number("max_e_mwh")):
        raise InputError(f"storage {k} needs max_e_mwh, and sn_mva or min_p_mw and max_p_mw")
    efficiency = number("efficiency_percent", 1.0)  # SimBench writes 0.95 for 95%
    try:
        return Battery(
            out / net.sn_mva,
            energy / net.sn_mva,
            efficiency=efficiency / 100 if efficiency > 1 else efficiency,
            charge_power=None if into is None else into / net.sn_mva,
            least=number("min_e_mwh", 0.0) / (energy or 1.0),
            loss=1 - (1 - min(number(_SELF_DISCHARGE, 0.0) / 100, 1.0)) ** (1 / 24),
        )
    except InputError as error:
        raise InputError(f"storage {k}: {error}") from None


def prepare_units(
    net: Any,
    powers: dict[Key, pd.DataFrame],
    stores: pd.Index,
    plants: pd.Index,
    prices: np.ndarray | None,
) -> tuple[pd.Index, list[str]]:
    """Edit a copy of the net. Returns the `gen`s whose power is given, and what is left out."""
    net.storage.loc[stores, "in_service"] = False
    for table in ("load", "sgen", "storage"):
        varied = [k for column in ("p_mw", "q_mvar") for k in powers.get((table, column), ())]
        flags = net[table].get("controllable", pd.Series(False, net[table].index)).eq(True)
        if table == "sgen":
            _open_for_curtailing(net, powers, plants, flags)
        net[table]["controllable"] = flags & ~net[table].index.isin(varied)
    net.sgen.loc[plants, "controllable"] = True
    net.ext_grid["controllable"] = False

    costs = pd.concat([net[kind][["et", "element"]] for kind in ("poly_cost", "pwl_cost")])
    is_decided = net.gen.index.isin(costs.element[costs.et == "gen"])
    is_decided &= ~net.gen.get("controllable", pd.Series(True, net.gen.index)).eq(False)
    is_decided &= ~net.gen.index.isin(list(powers.get(("gen", "p_mw"), ())))
    given = net.gen.index[~is_decided & ~net.gen.slack.astype(bool)]
    net.gen["controllable"] = True  # or the converter would pin its limits to one power
    for limit in {*LIMITS} - {*net.gen}:
        net.gen[limit] = np.nan
    if prices is not None:
        sellers = [("ext_grid", k) for k in net.ext_grid.index]
        sellers += [("gen", k) for k in net.gen.index[net.gen.slack.astype(bool)]]
        priced = set(zip(costs.et, costs.element, strict=True))
        _add_costs(net, [each for each in sellers if each not in priced], float(prices.mean()))
    lost = stores.intersection(costs.element[costs.et == "storage"])
    _drop_idle_costs(net)
    return given, [f"the cost of storage {listing(lost)}"] * bool(len(lost))


def _open_for_curtailing(
    net: Any, powers: dict[Key, pd.DataFrame], plants: pd.Index, is_controllable: pd.Series
) -> None:
    """Their power leaves the buses' loads. So does their reactive power, unless that varies."""
    if not len(plants):
        return
    sgen = net.sgen.reindex(columns=net.sgen.columns.union(["min_q_mvar", "max_q_mvar"], False))
    own = sgen.loc[plants]
    rating, q = ((own[column] * own.scaling).astype(float) for column in ("p_mw", "q_mvar"))
    peak = powers.get(("sgen", "p_mw"), pd.DataFrame()).max().reindex(plants)
    q[plants.isin(list(powers.get(("sgen", "q_mvar"), ())))] = 0.0
    ends = own[["min_q_mvar", "max_q_mvar"]].astype(float)
    has_range = is_controllable[plants] & ends.notna().all(axis=1)
    values = {name: column.where(has_range, q) for name, column in ends.items()}
    values |= {"p_mw": 0.0, "q_mvar": q, "scaling": 1.0, "min_p_mw": 0.0, "rating_mw": rating}
    for name, value in (values | {"max_p_mw": np.fmax(rating, peak).clip(0)}).items():
        sgen[name] = sgen[name].astype(float) if name in sgen else np.nan
        sgen.loc[plants, name] = value
    net.sgen = sgen


def _add_costs(net: Any, sellers: list[tuple[str, int]], price: float) -> None:
    import pandapower

    with warnings.catch_warnings(action="ignore"):
        for table, k in sellers:
            pandapower.create_poly_cost(net, k, table, cp1_eur_per_mw=price)


def _drop_idle_costs(net: Any) -> None:
    """The converter would give the cost of an element that it does not decide to another."""
    for kind in ("poly_cost", "pwl_cost"):
        costs = net[kind]
        for table in ("load", "sgen", "storage"):
            rows = net[table]
            decided = rows.index[rows.controllable.astype(bool) & rows.in_service.astype(bool)]
            costs = costs[(costs.et != table) | costs.element.isin(decided)]
        net[kind] = costs

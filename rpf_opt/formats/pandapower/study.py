"""A pandapower net with its time series, as a case and a table of periods."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rpf_opt.errors import CaseWarning, InputError
from rpf_opt.files.spacing import spacing_of
from rpf_opt.files.time_rows import rows_from, values_at
from rpf_opt.formats.loading import find_net, in_one_warning
from rpf_opt.formats.pandapower.net import case_from_net
from rpf_opt.formats.pandapower.profiles import FOLLOWED, Key, find_profiles
from rpf_opt.formats.pandapower.units import battery_of, chosen, prepare_units
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import live_bus_rows

_DRAWS = {"load": 1.0, "storage": 1.0, "sgen": -1.0}  # the sign of each one's power as a load


def load_study(
    net: Any,
    profiles: Any = None,
    *,
    start: Any = None,
    count: int | None = None,
    price: Any = None,
    batteries: Any = (),
    curtail: Any = (),
) -> tuple[Case, pd.DataFrame]:
    """Read a pandapower net with its time series, ready for a `Schedule`.

    - The profiles of `p_mw`, `q_mvar` and `scaling` count for loads, static generators and storage,
      and those of `p_mw` and `scaling` for a `gen`. A warning names any other.
    - An external grid sells at `price`, and holds its voltage.
    - An `sgen` in `curtail` gives anything from 0 to its profile, at no cost unless the net has
      one.
    - A `storage` unit in `batteries` has its `sn_mva`, `max_e_mwh`, `min_e_mwh`, self-discharge and
      `efficiency_percent` each way, and no reactive power. It ends with whatever it began with.
    - A `gen` with a profile, or without a cost, keeps its power and its voltage.
    - Any other controllable element without a profile is decided within its limits, as in `runopp`.

    Args:
        net: A pandapower net, a SimBench code or a `.json` path.
        profiles: `{("load", "p_mw"): frame}` in the net's units, with a column to an element. By
            default SimBench's, or else the net's `ConstControl`s.
        start: The first row's time or label.
        count: The number of rows.
        price: Of the external grids' energy, in $/MWh: a number, one for each period, or a Series
            over time, in which an hour's price holds for its quarters.
        batteries: The `storage` indices that become the batteries `storage_INDEX`; True is all.
        curtail: The `sgen` indices that may give less than their profile; True is all.

    Returns:
        The case, and its periods as a plain DataFrame.

    Examples:
        >>> import pandapower.networks
        >>> net = pandapower.networks.create_cigre_network_mv()
        >>> loads = pd.DataFrame([0.6 * net.load.p_mw, 0.8 * net.load.p_mw], index=[0, 1])
        >>> case, table = rpf.load_study(net, {("load", "p_mw"): loads}, price=[40, 60])
        >>> rpf.solve(rpf.Schedule(case, table)).status
        'solved'
    """
    name, net = find_net(net)
    try:
        found = find_profiles(net, profiles)
        rows = rows_from(index := pd.Index(found.index), start, count)
        prices = None if price is None else values_at(price, index, rows, "price")
        powers, index = _scaled(net, found.expanded(rows)), index[rows]
        stores, plants = chosen(net, "storage", batteries), chosen(net, "sgen", curtail)
        net = _light_copy(net)
        units = {k: battery_of(net, k) for k in stores}
        given, remarks = prepare_units(net, powers, stores, plants, prices)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    with in_one_warning():
        if left_out := found.remarks + remarks:
            message = f"{name}: the study does not follow {'; nor '.join(left_out)}"
            warnings.warn(message, CaseWarning, stacklevel=2)
        case = case_from_net(name, net)
    if case.data.unread_costs and (len(plants) or price is not None):
        raise InputError(f"{name}: {case.data.unread_costs}")
    case, generators = _generators(case, net, powers, given, plants, prices, len(index))
    case, loads = _loads(case, net, powers, plants)
    for k, battery in units.items():
        if _positions(case, [bus := int(net.storage.bus[k])])[0] >= 0:
            case = case.with_injector(battery, bus=bus, name=f"storage_{k}")
    table = pd.concat([pd.DataFrame(generators, range(len(index))), *loads], axis=1)
    table.index = index
    if len(index) <= 2 and (hours := _lengths(pd.Index(found.index), rows)) is not None:
        table.insert(0, "duration_h", hours)  # so few stamps show no spacing
    return case, table


def _light_copy(net: Any) -> Any:
    """Without its time series, which may be gigabytes."""
    light = copy.copy(net)
    light.pop("profiles", None)
    light.pop("output_writer", None)
    light["controller"] = net.controller.iloc[:0]
    return copy.deepcopy(light)


def _scaled(net: Any, frames: dict[Key, pd.DataFrame]) -> dict[Key, pd.DataFrame]:
    """The powers that vary, of elements in service, with their scaling."""
    powers = {}
    for table, columns in FOLLOWED.items():
        scaling = frames.get((table, "scaling"), pd.DataFrame())
        for column in columns[:-1]:
            own = frames.get((table, column), pd.DataFrame())
            elements = own.columns.union(scaling.columns).astype(np.int64)
            rows = net[table].loc[elements]
            if len(rows := rows[rows.in_service.astype(bool)]):
                values = _or_constant(own, rows[column])
                if scaling.size or (rows.scaling != 1).any():
                    values = values * _or_constant(scaling, rows.scaling)
                powers[table, column] = pd.DataFrame(values, columns=rows.index)
    return powers


def _or_constant(frame: pd.DataFrame, constants: pd.Series) -> np.ndarray:
    if not frame.size:
        return constants.to_numpy(float)
    if frame.columns.equals(constants.index):
        return frame.to_numpy()
    values = frame.reindex(columns=constants.index).to_numpy()
    return np.where(constants.index.isin(frame.columns), values, constants.to_numpy(float))


def _positions(case: Case, buses: Any) -> np.ndarray:
    """-1 for a bus that is not supplied."""
    numbers = pd.Series(buses, dtype=np.int64)
    joined = numbers.map(dict(case.data.joined.tolist())).fillna(numbers).astype(np.int64)
    return pd.Index(case.buses.number).get_indexer(joined)


def _loads(
    case: Case, net: Any, powers: dict[Key, pd.DataFrame], plants: pd.Index
) -> tuple[Case, list[pd.DataFrame]]:
    """A bus's load is the case's, changed by as much as its elements differ from the net's."""
    live, loaded, frames = live_bus_rows(case.data), case.loaded.copy(), []
    for column, of_bus in (("p_mw", c.PD), ("q_mvar", c.QD)):
        parts = []  # each table's profiles, its own values, and its elements' buses
        for table, sign in _DRAWS.items():
            if (own := powers.get((table, column))) is not None:
                rows = net[table].loc[own.columns]
                buses = _positions(case, rows.bus)
                counts = rows.in_service.to_numpy(bool) & (buses >= 0)
                counts &= ~rows.index.isin(plants if (table, column) == ("sgen", "p_mw") else ())
                entries = np.full(counts.sum(), float(sign)), (buses[counts], counts.nonzero()[0])
                to_buses = sparse.csr_array(entries, shape=(len(case.buses), len(rows)))
                parts.append((own, (rows[column] * rows.scaling).to_numpy(float), to_buses))
        if parts:
            at = np.unique(np.concatenate([to_buses.nonzero()[0] for *_, to_buses in parts]))
            by_bus = np.zeros((len(at), len(parts[0][0])))
            others = case.data.bus[live[at], of_bus]  # the load that follows no profile
            for own, usual, to_buses in parts:
                by_bus += to_buses[at] @ own.to_numpy().T
                others -= to_buses[at] @ usual
            by_bus += others[:, None]
            headings = [f"load_{column}[{bus}]" for bus in case.buses.number[at]]
            loaded[live[at]] = True
            frames.append(pd.DataFrame(by_bus.T, columns=headings, copy=False))
    return replace(case, loaded=loaded), frames


def _generators(
    case: Case,
    net: Any,
    powers: dict[Key, pd.DataFrame],
    given: pd.Index,
    plants: pd.Index,
    prices: np.ndarray | None,
    count: int,
) -> tuple[Case, dict[str, np.ndarray]]:
    """External grids, and the generators whose power is `given`, hold their buses' voltages."""
    data, labels, columns = case.data, case.data.labels["gen"], {}
    bus, gen, is_given = data.bus.copy(), data.gen.copy(), np.zeros((len(data.gen), 1))
    live = live_bus_rows(data)[case.generators.bus]
    for g, row in zip(case.generators.number.tolist(), live.tolist(), strict=True):
        table, k = labels["source_table"][g - 1], labels["source_index"][g - 1]
        profile = powers.get((table, "p_mw"), {}).get(k)
        if _sells(net, table, k) or (table == "gen" and k in given):
            bus[row, [c.VMIN, c.VMAX]] = gen[g - 1, c.VG]
        if _sells(net, table, k) and prices is not None:
            columns[f"price[{g}]"] = prices
        elif table == "gen" and k in given:
            is_given[g - 1], reached = 1.0, gen[g - 1, [c.PMIN, c.PG, c.PMAX]]
            if profile is not None:
                columns[f"gen_p_mw[{g}]"], reached = profile.to_numpy(), np.r_[reached, profile]
            gen[g - 1, [c.PMIN, c.PMAX]] = reached.min(), reached.max()  # so no limit stops it
        elif table == "sgen" and k in plants:
            gen[g - 1, c.PG] = rating = net.sgen.rating_mw[k]
            most = np.full(count, rating) if profile is None else profile.to_numpy()
            columns[f"gen_p_max_mw[{g}]"] = most.clip(0)
    extras = data.extras | ({"gen_given_p": is_given} if is_given.any() else {})
    return replace(case, data=replace(data, bus=bus, gen=gen, extras=extras)), columns


def _sells(net: Any, table: str, k: int) -> bool:
    return table == "ext_grid" or (table == "gen" and bool(net.gen.slack[k]))


def _lengths(index: pd.Index, rows: slice) -> np.ndarray | None:
    first = max(0, rows.start - 3)
    labels = index[first : rows.stop + 3].astype(str).tolist()
    hours = spacing_of({"time": labels}, labels).hours
    return None if hours is None else hours[rows.start - first : rows.stop - first]

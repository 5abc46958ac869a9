"""Turn a pandapower net with time series into a case and a table of periods."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rpf_opt.errors import CaseWarning, InputError
from rpf_opt.files.clocks import require_zone
from rpf_opt.files.series import values_at
from rpf_opt.files.spacing import spacing_of
from rpf_opt.files.time_rows import NEIGHBOURING_ROWS, select_rows
from rpf_opt.formats.loading import find_net, in_one_warning
from rpf_opt.formats.pandapower.converter import copy_without_time_series
from rpf_opt.formats.pandapower.net import case_from_net
from rpf_opt.formats.pandapower.profiles import PROFILE_COLUMNS, Key, find_profiles
from rpf_opt.formats.pandapower.units import battery_of, prepare_units, selected_indices
from rpf_opt.formats.pandapower.witness import check_one_period
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import live_bus_rows

_LOAD_SIGN = {"load": 1.0, "storage": 1.0, "sgen": -1.0}  # of each table's power in a bus's load
_MIN_ROWS_FOR_SPACING = 3  # with fewer time stamps, a table gets its periods' lengths as a column


def load_study(
    net: Any,
    profiles: Any = None,
    *,
    start: Any = None,
    count: int | None = None,
    price: Any = None,
    batteries: Any = (),
    curtail: Any = (),
    zone: Any = None,
    check: bool = True,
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
        profiles: `{("load", "p_mw"): frame}` in the net's units, with one column per element. By
            default SimBench's, or else the net's `ConstControl`s.
        start: The first row's time or label.
        count: The number of rows.
        price: Of the external grids' energy, in $/MWh: a number, one for each period, or a Series
            by time, by time of day or by label. A period gets the mean over its own length.
        batteries: The `storage` indices that become the batteries `storage_INDEX`; True is all.
        curtail: The `sgen` indices that may give less than their profile; True is all.
        zone: Such as "Europe/Berlin", which is SimBench's. It says whose clock the stamps without
            a time zone follow, where they meet stamps that have one.
        check: Compares our power flow with `runpp`'s in the period with the most power, and warns
            if they differ.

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
        zone = require_zone(zone)
        series = find_profiles(net, profiles, zone)
        timeline = series.leading.timeline
        rows = select_rows(timeline, start, count, zone)
        prices = None if price is None else values_at(price, timeline, rows, "price", zone)
        powers = _scaled_powers(net, series.frames(rows))
        storage = selected_indices(net, "storage", batteries)
        curtailable = selected_indices(net, "sgen", curtail)
        original, net = net, copy_without_time_series(net)
        battery_by_index = {index: battery_of(net, index) for index in storage}
        fixed_gens, remarks = prepare_units(net, powers, storage, curtailable, prices)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    with in_one_warning():
        left_out = series.remarks + remarks
        if left_out:
            message = f"{name}: the study does not follow {'; nor '.join(left_out)}"
            warnings.warn(message, CaseWarning, stacklevel=2)
        case = case_from_net(name, net, check=False)
    if case.data.unread_costs and (len(curtailable) or price is not None):
        raise InputError(f"{name}: {case.data.unread_costs}")

    times = timeline.labels[rows]
    case, generators = _generator_columns(
        case, net, powers, fixed_gens, curtailable, prices, len(times)
    )
    case, loads = _load_columns(case, net, powers, curtailable)
    for index, battery in battery_by_index.items():
        bus = int(net.storage.bus[index])
        if _bus_positions(case, [bus])[0] >= 0:
            case = case.with_injector(battery, bus=bus, name=f"storage_{index}")
    table = pd.concat([pd.DataFrame(generators, range(len(times))), *loads], axis=1)
    table.index = times
    if len(times) < _MIN_ROWS_FOR_SPACING:
        hours = _period_hours(timeline.labels, rows)
        if hours is not None:
            table.insert(0, "duration_h", hours)
    if check:
        check_one_period(case, table, original, powers, storage)
    return case, table


def _scaled_powers(net: Any, frames: dict[Key, pd.DataFrame]) -> dict[Key, pd.DataFrame]:
    """Return power times scaling, for the elements in service of which either has a profile."""
    powers = {}
    for table, columns in PROFILE_COLUMNS.items():
        scaling = frames.get((table, "scaling"), pd.DataFrame())
        for column in columns:
            if column == "scaling":
                continue
            profile = frames.get((table, column), pd.DataFrame())
            elements = net[table].loc[profile.columns.union(scaling.columns).astype(np.int64)]
            elements = elements[elements.in_service.astype(bool)]
            if not len(elements):
                continue
            values = _profile_or_constant(profile, elements[column])
            if scaling.size or (elements.scaling != 1).any():
                values = values * _profile_or_constant(scaling, elements.scaling)
            powers[table, column] = pd.DataFrame(values, columns=elements.index)
    return powers


def _profile_or_constant(frame: pd.DataFrame, constants: pd.Series) -> np.ndarray:
    """Return each element's column of `frame`, or its constant if it has no column there."""
    if not frame.size:
        return constants.to_numpy(float)
    if frame.columns.equals(constants.index):
        return frame.to_numpy()
    values = frame.reindex(columns=constants.index).to_numpy()
    return np.where(constants.index.isin(frame.columns), values, constants.to_numpy(float))


def _bus_positions(case: Case, buses: Any) -> np.ndarray:
    """Return the case's position for each of the net's buses, or -1 if it is not supplied."""
    numbers = pd.Series(buses, dtype=np.int64)
    joined = numbers.map(dict(case.data.joined.tolist())).fillna(numbers).astype(np.int64)
    return pd.Index(case.buses.number).get_indexer(joined)


def _load_columns(
    case: Case, net: Any, powers: dict[Key, pd.DataFrame], curtailable: pd.Index
) -> tuple[Case, list[pd.DataFrame]]:
    """Return the case, with a load at each bus that has a profile, and the table's load columns.

    A bus's load is the case's, with each profile in the place of its element's value in the net.
    """
    bus_rows = live_bus_rows(case.data)
    loaded = case.loaded.copy()
    frames = []
    for column, bus_column in (("p_mw", c.PD), ("q_mvar", c.QD)):
        parts = []  # for each table: its profiles, its values in the net, and its incidence matrix
        for table, sign in _LOAD_SIGN.items():
            profiles = powers.get((table, column))
            if profiles is None:
                continue
            elements = net[table].loc[profiles.columns]
            buses = _bus_positions(case, elements.bus)
            is_load = elements.in_service.to_numpy(bool) & (buses >= 0)
            if (table, column) == ("sgen", "p_mw"):
                is_load &= ~elements.index.isin(curtailable)  # those have become generators
            incidence = sparse.csr_array(
                (np.full(is_load.sum(), sign), (buses[is_load], np.flatnonzero(is_load))),
                shape=(len(case.buses), len(elements)),
            )
            net_values = (elements[column] * elements.scaling).to_numpy(float)
            parts.append((profiles, net_values, incidence))
        if not parts:
            continue
        varying = np.unique(np.concatenate([incidence.nonzero()[0] for *_, incidence in parts]))
        period_count = len(parts[0][0])
        loads = np.zeros((len(varying), period_count))
        constant_load = case.data.bus[bus_rows[varying], bus_column]
        for profiles, net_values, incidence in parts:
            loads += incidence[varying] @ profiles.to_numpy().T
            constant_load -= incidence[varying] @ net_values
        loads += constant_load[:, None]
        headings = [f"load_{column}[{bus}]" for bus in case.buses.number[varying]]
        loaded[bus_rows[varying]] = True
        frames.append(pd.DataFrame(loads.T, columns=headings, copy=False))
    return replace(case, loaded=loaded), frames


def _generator_columns(
    case: Case,
    net: Any,
    powers: dict[Key, pd.DataFrame],
    fixed_gens: pd.Index,
    curtailable: pd.Index,
    prices: np.ndarray | None,
    period_count: int,
) -> tuple[Case, dict[str, np.ndarray]]:
    """Return the case with its generators' limits set, and the table's generator columns.

    Slacks and the generators of fixed power keep their buses at their voltage set points.
    """
    data = case.data
    labels = data.labels["gen"]
    bus = data.bus.copy()
    gen = data.gen.copy()
    has_fixed_p = np.zeros((len(gen), 1))
    columns = {}
    bus_rows = live_bus_rows(data)[case.generators.bus]
    for number, bus_row in zip(case.generators.number.tolist(), bus_rows.tolist(), strict=True):
        row = number - 1
        table = labels["source_table"][row]
        index = labels["source_index"][row]
        profile = powers.get((table, "p_mw"), {}).get(index)
        is_slack = _is_slack(net, table, index)
        is_fixed = table == "gen" and index in fixed_gens
        if is_slack or is_fixed:
            bus[bus_row, [c.VMIN, c.VMAX]] = gen[row, c.VG]
        if is_slack and prices is not None:
            columns[f"price[{number}]"] = prices
        elif is_fixed:
            has_fixed_p[row] = 1.0
            # Widen the limits, so that they admit every power that is prescribed.
            admitted = gen[row, [c.PMIN, c.PG, c.PMAX]]
            if profile is not None:
                columns[f"gen_p_mw[{number}]"] = profile.to_numpy()
                admitted = np.append(admitted, profile)
            gen[row, [c.PMIN, c.PMAX]] = admitted.min(), admitted.max()
        elif table == "sgen" and index in curtailable:
            rating = net.sgen.rating_mw[index]
            gen[row, c.PG] = rating
            available = np.full(period_count, rating) if profile is None else profile.to_numpy()
            columns[f"gen_p_max_mw[{number}]"] = available.clip(0)
    extras = dict(data.extras)
    if has_fixed_p.any():
        extras["gen_given_p"] = has_fixed_p
    return replace(case, data=replace(data, bus=bus, gen=gen, extras=extras)), columns


def _is_slack(net: Any, table: str, k: int) -> bool:
    return table == "ext_grid" or (table == "gen" and bool(net.gen.slack[k]))


def _period_hours(index: pd.Index, rows: slice) -> np.ndarray | None:
    """Return the lengths of the selected periods, or None if their labels do not show them."""
    first = max(0, rows.start - NEIGHBOURING_ROWS)
    labels = index[first : rows.stop + NEIGHBOURING_ROWS].astype(str).tolist()
    hours = spacing_of({"time": labels}, labels).hours
    return None if hours is None else hours[rows.start - first : rows.stop - first]

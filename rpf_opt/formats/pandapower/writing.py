"""Put a solution's set points and settings into a copy of the net that its case was read from."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError
from rpf_opt.formats.pandapower.converter import PQ_TABLES, convert
from rpf_opt.formats.pandapower.dispatch import GENERATION_SIGN
from rpf_opt.formats.pandapower.net import ZIP_COLUMNS_P, ZIP_COLUMNS_Q
from rpf_opt.formats.pandapower.profiles import find_profiles
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case
from rpf_opt.grid.equipment import DC_KINDS

_ROUNDING_MW = 1e-9  # a smaller difference of load gets no element of its own
_WINDINGS = ("hv", "mv", "lv")
# The columns that scale with a branch's series impedance.
_IMPEDANCE_COLUMNS = {
    "line": ["r_ohm_per_km", "x_ohm_per_km"],
    "trafo": ["vk_percent", "vkr_percent"],
    "impedance": ["rft_pu", "xft_pu", "rtf_pu", "xtf_pu"],
    "switch": ["z_ohm"],
}


def require_source_of(case: Case, net: Any) -> None:
    if not isinstance(net, Mapping) or not isinstance(net.get("bus"), pd.DataFrame):
        raise InputError(f"net must be a pandapower net, not a {type(net).__name__}")
    if "source_table" not in case.data.labels.get("gen", {}):
        raise InputError(
            f"{case.name} was not read from a pandapower net; to write it as a file, use "
            "save_case(result.to_case(), path)"
        )
    for table, index in (*_origins(case, "gen"), *_origins(case, "branch")):
        if table not in net or index not in net[table].index:
            raise InputError(
                f"the net has no {table} {index}; give the one that the case came from"
            )


def _origins(case: Case, matrix: str) -> list[tuple[str, int]]:
    """The net's table and index for each row of one of the case's matrices."""
    labels = case.data.labels.get(matrix, {})
    return list(zip(labels.get("source_table", ()), labels.get("source_index", ()), strict=True))


def _set(net: Any, table: str, index: Any, **values: Any) -> None:
    for column, value in values.items():
        if column in net[table] and not isinstance(value, bool):
            net[table][column] = net[table][column].astype(float)
        net[table].loc[index, column] = value


def apply_profiles(net: Any, label: str) -> None:
    """If the net has profiles of its own with this row, give its elements their values there."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        profiles = find_profiles(net, None, None)
        for row in np.flatnonzero(profiles.leading.timeline.labels.astype(str) == label)[
            :1
        ].tolist():
            for (table, column), frame in profiles.frames(slice(row, row + 1)).items():
                _set(net, table, frame.columns, **{column: frame.iloc[0]})


def set_service(net: Any, case: Case) -> None:
    """Take out what the case has lost, as by `without_branch` and `without_generator`."""
    gen, branch = case.data.gen, case.data.branch
    for (table, index), status in zip(_origins(case, "gen"), gen[:, c.GEN_STATUS], strict=True):
        if status <= 0:
            _set(net, table, index, in_service=False)
    converted = convert(net).matrix("branch")
    if len(converted) != len(branch):
        raise InputError("the net has other branches than the case; give the one that it came from")
    for row in np.flatnonzero((branch[:, c.BR_STATUS] == 0) & (converted[:, c.BR_STATUS] != 0)):
        _set_closed(net, case, int(row) + 1, False)


def set_generators(net: Any, case: Case, generators: pd.DataFrame, buses: pd.DataFrame) -> None:
    references = case.buses.number[case.islands.reference_bus]
    for table, units in generators.groupby("source_table"):
        index = units.source_index.to_numpy()
        if "on" in units:
            _set(net, table, index[units.on == 0], in_service=False)
        p, q, vm = units[["p_mw", "q_mvar", "vm_pu"]].to_numpy().T
        if table in PQ_TABLES:
            sign = GENERATION_SIGN[table]
            _set(net, table, index, p_mw=sign * p, q_mvar=sign * q, scaling=1.0)
            continue
        _set(net, table, index, vm_pu=vm)
        if table == "ext_grid":  # runpp holds the angle of each, and not its power
            _set(net, table, index, va_degree=buses.va_deg[units.bus].to_numpy())
        elif table == "gen":
            _set(net, table, index, p_mw=p, scaling=1.0)
            is_reference = units.bus.isin(references) & ~units.bus.duplicated()
            has_grid = units.bus.isin(generators.bus[generators.source_table == "ext_grid"])
            net.gen.loc[index, "slack"] = (is_reference & ~has_grid).to_numpy()


def set_injectors(net: Any, injectors: pd.DataFrame, charges: Mapping[str, float]) -> None:
    import pandapower

    for name, bus, p, q in injectors[["bus", "p_mw", "q_mvar"]].itertuples():
        index = name.removeprefix("storage_")
        if index.isdecimal() and net.storage.bus.get(int(index)) == bus and name != index:
            _set(net, "storage", int(index), p_mw=-p, q_mvar=-q, scaling=1.0)
            if name in charges:
                _set(net, "storage", int(index), soc_percent=100 * charges[name])
        else:
            pandapower.create_sgen(net, bus, p, q, name=name)


def set_dc_lines(net: Any, lines: pd.DataFrame, buses: pd.DataFrame) -> None:
    """pandapower's set point is what is sent, and its sign says from which end."""
    for line in lines.itertuples():
        own = net.dcline.loc[line.source_index]
        sent = line.p_from_mw if line.p_from_mw >= line.p_to_mw else -line.p_to_mw
        voltages = {f"vm_{end}_pu": buses.vm_pu[own[f"{end}_bus"]] for end in ("from", "to")}
        _set(net, "dcline", line.source_index, p_mw=sent if own.p_mw > 0 else -sent, **voltages)


def set_equipment(net: Any, case: Case, values: Sequence[float]) -> None:
    """`values` are those of `case.equipment.controls`, in p.u. and radians."""
    import pandapower

    origins, stored = _origins(case, "branch"), convert(net).matrix("branch")
    for control, value in zip(case.equipment.controls, values, strict=True):
        kind, number = control.kind, control.number
        if kind == "closed":
            _set_closed(net, case, number, bool(round(value)))
        elif kind in DC_KINDS or value == control.value:
            continue
        elif kind == "shunt_b":
            mvar = case.base_mva * (control.value - value)
            pandapower.create_shunt(net, number, mvar, name=f"shunt_b[{number}]")
        else:
            table, index = origins[number - 1]
            winding = _WINDINGS[origins[: number - 1].count((table, index))]
            if kind == "impedance" and table in _IMPEDANCE_COLUMNS:
                net[table].loc[index, _IMPEDANCE_COLUMNS[table]] *= value / control.value
            elif kind == "tap" and table in ("trafo", "trafo3w"):
                _scale_ratio(net, table, index, winding, value / stored[number - 1, c.TAP])
            elif kind == "shift" and (table == "trafo" or winding != "hv"):
                column = "shift_degree" if table == "trafo" else f"shift_{winding}_degree"
                net[table].loc[index, column] += np.degrees(value) - stored[number - 1, c.SHIFT]
            else:
                raise InputError(f"{control.name} is at {table} {index}, which has no such setting")


def _scale_ratio(net: Any, table: str, index: int, winding: str, factor: float) -> None:
    """Our tap is at the from end and leaves the impedance alone, like pandapower's hv tap.

    A transformer without such a tap changer gets another rated voltage there.
    """
    own = net[table].loc[index]
    has_plain_tap = own.get("tap_changer_type") == "Ratio" and not own.get("tap_step_degree", 0) > 0
    has_plain_tap &= own.tap_side == "hv" and own.tap_step_percent > 0
    has_plain_tap &= not own.filter(["tap_dependency_table", "tap_at_star_point"]).eq(True).any()
    if has_plain_tap and winding == "hv":
        step = own.tap_step_percent / 100
        ratio = factor * (1 + np.nan_to_num(own.tap_pos - own.tap_neutral) * step)
        _set(net, table, index, tap_pos=round(own.tap_neutral + (ratio - 1) / step, 9))
    elif table == "trafo":
        _set(net, table, index, vn_hv_kv=factor * own.vn_hv_kv)
    else:
        raise InputError(f"trafo3w {index} can take a tap only from a tap changer on its hv side")


def _set_closed(net: Any, case: Case, number: int, is_closed: bool) -> None:
    import pandapower

    origins = _origins(case, "branch")
    table, index = origins[number - 1]
    if table == "switch":
        _set(net, table, index, closed=is_closed)
    elif table != "trafo3w" or is_closed:
        _set(net, table, index, in_service=is_closed)
    else:
        winding = _WINDINGS[origins[: number - 1].count((table, index))]
        pandapower.create_switch(
            net, net.trafo3w[f"{winding}_bus"][index], index, "t3", closed=False
        )


def set_demand(net: Any, case: Case, demand: np.ndarray, vm: pd.Series) -> None:
    """Add what the net's elements lack of each bus's `demand`, which has rows of MW and Mvar."""
    import pandapower

    is_own = np.isin(case.buses.number, net.bus.index)
    numbers, converted = case.buses.number[is_own], convert(net)
    bus, voltage = converted.matrix("bus")[converted.rows_of(numbers)], vm[numbers].to_numpy()
    surplus = bus[:, [c.PD, c.QD]].T.copy()
    for k, columns in enumerate((ZIP_COLUMNS_P, ZIP_COLUMNS_Q)):
        impedance, current = np.nan_to_num(bus[:, columns]).T
        surplus[k] -= demand[k, is_own] / (
            1 + impedance * (voltage**2 - 1) + current * (voltage - 1)
        )
    differs = np.abs(surplus).max(axis=0) > _ROUNDING_MW
    if differs.any():
        pandapower.create_sgens(net, numbers[differs], *surplus[:, differs], name="load difference")


def clear_results(net: Any) -> None:
    """They are those of another operating point."""
    for name, table in net.items():
        if name.startswith("res_") and isinstance(table, pd.DataFrame):
            net[name] = table.iloc[:0]
    net["converged"] = net["OPF_converged"] = False

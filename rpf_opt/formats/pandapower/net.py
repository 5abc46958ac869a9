"""A pandapower net as a case: runpp's grid and set points, with runopp's limits and costs."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.formats.pandapower.branches import branch_fields, dc_line_fields, labels
from rpf_opt.formats.pandapower.converter import Converted, convert, unmodelled
from rpf_opt.formats.validation import checked_matrices
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case, case_from_matrices
from rpf_opt.grid.elements import group_buses

ZI_OF_P, ZI_OF_Q = [14, 13], [17, 16]  # the converter's columns of a bus's ZIP shares
_UNLIMITED = 1e9  # what it writes for a limit that is not given
_POWERS = ("sgen", "load", "storage")  # generators of ours if they are controllable
_EXTERNAL_DROOP = 0.01  # p.u., if an external grid gave the net's whole load as reactive power


def case_from_net(name: str, net: Any) -> Case:
    try:
        remarks = unmodelled(net)
        flow = convert(net, "pf")
        fields = {"version": "2", "baseMVA": net.sn_mva, "current_ratings": 1}
        fields |= branch_fields(flow) | dc_line_fields(net, flow, remarks)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    bus, gen, origins = flow.matrix("bus"), flow.matrix("gen")[:, : c.PMIN + 1], flow.generators
    demand = bus[:, [c.PD, c.QD]].copy()
    _open_limits(flow, bus, gen)
    _settle_further_slacks(net, flow, bus, gen, remarks)
    optimal, unread_costs = _for_an_opf(net, remarks)
    if optimal is not None:
        gen, origins = _with_opf_data(optimal, bus, gen), optimal.generators
        fields["gencost"] = optimal.gencost if len(net.poly_cost) + len(net.pwl_cost) else []
    fields |= _generator_fields(net, gen, origins, np.hypot(*demand.T).sum())
    zip_model = _load_model(bus, demand)
    fields, kept = _numbered(flow, fields | {"bus": bus}, remarks)
    data = replace(checked_matrices(name, fields), unread_costs=unread_costs)
    case = replace(case_from_matrices(name, data), load_model=zip_model[kept])
    for remark in remarks:
        warnings.warn(f"{name}: {remark}", CaseWarning, stacklevel=3)
    return case.with_dc_lines() if len(data.dcline) else case


def _for_an_opf(net: Any, remarks: list[str]) -> tuple[Converted | None, str]:
    """Or why runopp would refuse the net, which stops no power flow."""
    flags = (net[table].get("controllable", ()) for table in _POWERS)
    if not (
        len(net.poly_cost)
        or len(net.pwl_cost)
        or any(np.any(each.eq(True)) for each in flags if len(each))
    ):
        return None, ""
    try:
        return convert(net, "opf"), ""
    except InputError as error:
        remarks.append(f"its costs and controllable elements are left out: {error}")
        return None, f"pandapower's converter refuses its data for an OPF: {error}"


def _open_limits(flow: Converted, bus: np.ndarray, gen: np.ndarray) -> None:
    """The converter writes these limits only for an OPF."""
    net, bus[:, [c.VMIN, c.VMAX]] = flow.net, [-np.inf, np.inf]
    for column, side, extreme in ((c.VMIN, "min", np.fmax), (c.VMAX, "max", np.fmin)):
        if f"{side}_vm_pu" in net.bus:
            limits = net.bus[f"{side}_vm_pu"].to_numpy(float)
            extreme.at(bus[:, column], flow.rows_of(net.bus.index), limits)
    for k, (table, index) in enumerate(flow.generators):
        if table == "ext_grid":
            names = ("max_q_mvar", "min_q_mvar", "max_p_mw", "min_p_mw")
            gen[k, [c.QMAX, c.QMIN, c.PMAX, c.PMIN]] = [
                net.ext_grid.loc[index].get(n) for n in names
            ]


def _settle_further_slacks(
    net: Any, flow: Converted, bus: np.ndarray, gen: np.ndarray, remarks: list[str]
) -> None:
    """runpp holds the angle of every slack. Here all but the first hold the power that it finds."""
    branch = flow.matrix("branch")
    ends = branch[branch[:, c.BR_STATUS] != 0, :2].astype(np.int64)
    slacks = np.flatnonzero(bus[:, c.BUS_TYPE] == c.REF)
    first = np.unique(group_buses(len(bus), *ends.T)[1][slacks], return_index=True)[1]
    if not len(further := np.delete(slacks, first)):
        return
    import pandapower

    solved, names = copy.deepcopy(net), []
    try:
        pandapower.runpp(solved, numba=False)
    except pandapower.LoadflowNotConverged:
        return
    bus[further, c.BUS_TYPE] = c.PV
    for k, (table, index) in enumerate(flow.generators):
        if gen[k, c.GEN_BUS] in further:
            gen[k, c.PG] = solved[f"res_{table}"].p_mw[index]
            names.append(f"{table} {index}")
    remarks.append(
        f"an island has one slack, so {listing(names)} keeps the power that runpp gives it"
    )


def _with_opf_data(optimal: Converted, bus: np.ndarray, of_flow: np.ndarray) -> np.ndarray:
    """The controllable loads, static generators and storage leave the buses' loads."""
    gen = optimal.matrix("gen")[:, : c.PMIN + 1]
    is_power = np.array([table in _POWERS for table, _ in optimal.generators])
    for column in (c.PG, c.QG, c.VG):
        gen[~is_power, column] = of_flow[:, column]
    held = np.ones(len(bus))
    held[of_flow[:, c.GEN_BUS].astype(np.int64)] = of_flow[:, c.VG]
    at = gen[is_power, c.GEN_BUS].astype(np.int64)
    gen[is_power, c.VG] = held[at]
    for load, power in ((c.PD, c.PG), (c.QD, c.QG)):
        np.add.at(bus[:, load], at, gen[is_power, power])
        bus[np.abs(bus[:, load]) < 1e-12, load] = 0.0
    # With a Pmax of exactly 0 it would be one of MATPOWER's loads, whose power factor is fixed.
    gen[(gen[:, c.PMAX] == 0) & (gen[:, c.PMIN] < 0), c.PMAX] = 1e-10
    low, high = optimal.matrix("bus")[:, [c.VMIN, c.VMAX]].T
    bus[:, c.VMIN], bus[:, c.VMAX] = (
        np.where(low > 0, low, -np.inf),
        np.where(high < 2, high, np.inf),
    )
    return gen


def _generator_fields(
    net: Any, gen: np.ndarray, origins: list[tuple[str, int]], load: float
) -> dict[str, Any]:
    for column, none in ((c.QMAX, np.inf), (c.QMIN, -np.inf), (c.PMAX, np.inf), (c.PMIN, -np.inf)):
        gen[~(np.abs(gen[:, column]) < _UNLIMITED), column] = none
    gen[:, c.MBASE] = np.nan_to_num(gen[:, c.MBASE])
    tables = np.array([table for table, _ in origins])
    is_external = np.isin(tables, ("ext_grid", "xward")) & np.isinf(gen[:, c.QMAX])
    k_v = np.where(is_external, max(load / net.sn_mva, 1.0) / _EXTERNAL_DROOP, np.nan)
    fixed = {"gen_fixed_q": powers * 1.0} if (powers := np.isin(tables, _POWERS)).any() else {}
    return {"gen": gen, "k_v": k_v} | fixed | labels(net, "gen", origins)


def _load_model(bus: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """runpp's shares are of a bus's whole `demand`, of which generators may have taken a part."""
    model = np.zeros((len(bus), 8))
    for k, (columns, left) in enumerate(((ZI_OF_P, bus[:, c.PD]), (ZI_OF_Q, bus[:, c.QD]))):
        part = np.divide(demand[:, k], left, out=np.zeros(len(bus)), where=left != 0)
        shares = np.nan_to_num(bus[:, columns]) * part[:, None]
        model[:, 3 * k : 3 * k + 3] = np.column_stack([shares, 1 - shares.sum(axis=1)])
    return model


def _numbered(
    flow: Converted, fields: dict[str, Any], remarks: list[str]
) -> tuple[dict[str, Any], np.ndarray]:
    """By the net's own indices, and which rows of the buses are kept.

    Star points and the open ends of branches get the numbers after the net's.
    """
    net, bus = flow.net, fields["bus"]
    index, rows = net.bus.index.to_numpy(np.int64), flow.rows_of(net.bus.index)
    names = net.bus["name"].to_dict()
    number = np.full(len(bus), np.iinfo(np.int64).max)
    np.minimum.at(number, rows, index)
    in_use = bus[:, c.BUS_TYPE] != c.ISOLATED
    in_use[fields["branch"][:, :2].astype(np.int64)] = True
    added = np.flatnonzero(in_use & ~np.isin(np.arange(len(bus)), rows))
    number[added] = index.max() + 1 + np.arange(len(added))
    kept = np.union1d(rows, added)
    kept = kept[np.argsort(number[kept])]
    dark = net.bus.in_service.to_numpy(bool) & (bus[rows, c.BUS_TYPE] == c.ISOLATED)
    if dark.any():
        remarks.append(f"bus {listing(index[dark])} is left out, as no slack supplies it")
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1]), ("dcline", [0, 1])):
        if table in fields:
            fields[table][:, columns] = number[fields[table][:, columns].astype(np.int64)]
    joined = np.column_stack([index, number[rows]])[number[rows] != index]
    fields |= {"bus": bus[kept, : c.BUS_WIDTH], "joined_buses": joined}
    fields["bus_name"] = [names.get(each, "") for each in number[kept].tolist()]
    fields["joined_name"] = [names[each] for each in joined[:, 0].tolist()]
    return fields, kept

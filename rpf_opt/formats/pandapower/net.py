"""Make a case from a pandapower net.

The grid and the set points are those that runpp uses, and the limits and costs those of runopp.
"""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.formats.pandapower.branches import branch_fields, dc_line_fields, label_fields
from rpf_opt.formats.pandapower.converter import (
    PQ_TABLES,
    Converted,
    check_unmodelled,
    convert,
    has_costs,
)
from rpf_opt.formats.validation import checked_matrices
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case, case_from_matrices
from rpf_opt.grid.elements import group_buses

# The converter's bus columns for the constant-impedance and the constant-current share of a load.
ZIP_COLUMNS_P = [14, 13]
ZIP_COLUMNS_Q = [17, 16]
_NO_POWER_LIMIT = 1e9  # MW or Mvar; the converter writes this for a limit that is not given
_NO_VM_MAX = 2.0  # p.u.; the converter writes this for an upper voltage limit that is not given
_ROUNDING_MW = 1e-12  # a bus's load below this is what rounding left of a difference
_ALMOST_ZERO_MW = 1e-10  # above 0, but far below any solver's tolerance
# An external grid's voltage would drop by this much, in p.u., if it supplied the net's whole load
# as reactive power. A smaller droop is closer to an ideal source, but makes the equations stiffer.
_EXTERNAL_GRID_DROOP = 0.01
_SMALLEST_EXTERNAL_GRID_MVA = 1.0  # pandapower's default base power


def case_from_net(name: str, net: Any) -> Case:
    try:
        remarks = check_unmodelled(net)
        pf = convert(net, "pf")
        fields = {"version": "2", "baseMVA": net.sn_mva, "current_ratings": 1}
        fields |= branch_fields(pf) | dc_line_fields(net, pf, remarks)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    bus = pf.matrix("bus")
    gen = pf.matrix("gen")[:, : c.PMIN + 1]
    origins = pf.generators
    demand = bus[:, [c.PD, c.QD]].copy()
    _fill_in_limits(pf, bus, gen)
    _keep_one_slack_per_island(net, pf, bus, gen, remarks)
    opf, unread_costs = _convert_for_opf(net, remarks)
    if opf is not None:
        gen = _merge_opf_data(opf, bus, gen)
        origins = opf.generators
        fields["gencost"] = opf.gencost if has_costs(net) else []
    fields |= _generator_fields(net, gen, origins, total_load_mva=np.hypot(*demand.T).sum())
    load_model = _load_model(bus, demand)
    fields, kept_rows = _with_net_bus_numbers(pf, fields | {"bus": bus}, remarks)
    data = replace(checked_matrices(name, fields), unread_costs=unread_costs)
    case = replace(case_from_matrices(name, data), load_model=load_model[kept_rows])
    for remark in remarks:
        warnings.warn(f"{name}: {remark}", CaseWarning, stacklevel=3)
    return case.with_dc_lines() if len(data.dcline) else case


def _convert_for_opf(net: Any, remarks: list[str]) -> tuple[Converted | None, str]:
    """Convert a net that has costs or controllable elements as runopp would.

    If runopp would refuse it, return None and the reason, since a power flow is still possible.
    """
    has_controllable = any(
        net[table].controllable.eq(True).any()
        for table in PQ_TABLES
        if "controllable" in net[table]
    )
    if not has_costs(net) and not has_controllable:
        return None, ""
    try:
        return convert(net, "opf"), ""
    except InputError as error:
        remarks.append(f"its costs and controllable elements are left out: {error}")
        return None, f"pandapower's converter refuses its data for an OPF: {error}"


def _fill_in_limits(pf: Converted, bus: np.ndarray, gen: np.ndarray) -> None:
    """Set the limits of buses and external grids, which the converter writes only for an OPF."""
    net = pf.net
    bus[:, [c.VMIN, c.VMAX]] = [-np.inf, np.inf]
    # Buses that closed switches join share a row, which gets the tightest of their limits.
    for column, name, tighter in ((c.VMIN, "min_vm_pu", np.fmax), (c.VMAX, "max_vm_pu", np.fmin)):
        if name in net.bus:
            tighter.at(bus[:, column], pf.rows_of(net.bus.index), net.bus[name].to_numpy(float))
    names = ("max_q_mvar", "min_q_mvar", "max_p_mw", "min_p_mw")
    for k, (table, index) in enumerate(pf.generators):
        if table == "ext_grid":
            ext_grid = net.ext_grid.loc[index]
            gen[k, [c.QMAX, c.QMIN, c.PMAX, c.PMIN]] = [ext_grid.get(name) for name in names]


def _keep_one_slack_per_island(
    net: Any, pf: Converted, bus: np.ndarray, gen: np.ndarray, remarks: list[str]
) -> None:
    """Turn all but the first slack of each island into PV buses.

    runpp fixes the angle of every slack. To get the same solution, each of those PV buses is
    given the active power that runpp finds for it.
    """
    branch = pf.matrix("branch")
    ends = branch[branch[:, c.BR_STATUS] != 0, :2].astype(np.int64)
    _, island = group_buses(len(bus), *ends.T)
    slacks = np.flatnonzero(bus[:, c.BUS_TYPE] == c.REF)
    _, first_of_island = np.unique(island[slacks], return_index=True)
    extra_slacks = np.delete(slacks, first_of_island)
    if not len(extra_slacks):
        return
    import pandapower

    solved = copy.deepcopy(net)
    try:
        pandapower.runpp(solved, numba=False)
    except pandapower.LoadflowNotConverged:
        return
    bus[extra_slacks, c.BUS_TYPE] = c.PV
    names = []
    for k, (table, index) in enumerate(pf.generators):
        if gen[k, c.GEN_BUS] in extra_slacks:
            gen[k, c.PG] = solved[f"res_{table}"].p_mw[index]
            names.append(f"{table} {index}")
    remarks.append(
        f"an island has one slack, so {listing(names)} keeps the power that runpp gives it"
    )


def _merge_opf_data(opf: Converted, bus: np.ndarray, pf_gen: np.ndarray) -> np.ndarray:
    """Return the OPF's generators with the power flow's set points, and update `bus` to match.

    Controllable loads, static generators and storage become generators, so their power is taken
    out of their buses' loads.
    """
    gen = opf.matrix("gen")[:, : c.PMIN + 1]
    is_pq = np.array([table in PQ_TABLES for table, _ in opf.generators])
    for column in (c.PG, c.QG, c.VG):
        gen[~is_pq, column] = pf_gen[:, column]
    bus_set_point = np.ones(len(bus))
    bus_set_point[pf_gen[:, c.GEN_BUS].astype(np.int64)] = pf_gen[:, c.VG]
    pq_buses = gen[is_pq, c.GEN_BUS].astype(np.int64)
    gen[is_pq, c.VG] = bus_set_point[pq_buses]
    for load, power in ((c.PD, c.PG), (c.QD, c.QG)):
        np.add.at(bus[:, load], pq_buses, gen[is_pq, power])
        bus[np.abs(bus[:, load]) < _ROUNDING_MW, load] = 0.0
    # With a Pmax of exactly 0 it would be MATPOWER's dispatchable load, of fixed power factor.
    gen[(gen[:, c.PMAX] == 0) & (gen[:, c.PMIN] < 0), c.PMAX] = _ALMOST_ZERO_MW
    vm_min, vm_max = opf.matrix("bus")[:, [c.VMIN, c.VMAX]].T
    bus[:, c.VMIN] = np.where(vm_min > 0, vm_min, -np.inf)
    bus[:, c.VMAX] = np.where(vm_max < _NO_VM_MAX, vm_max, np.inf)
    return gen


def _generator_fields(
    net: Any, gen: np.ndarray, origins: list[tuple[str, int]], total_load_mva: float
) -> dict[str, Any]:
    unlimited = {c.QMAX: np.inf, c.QMIN: -np.inf, c.PMAX: np.inf, c.PMIN: -np.inf}
    for column, infinity in unlimited.items():
        is_given = np.abs(gen[:, column]) < _NO_POWER_LIMIT  # False for NaN too
        gen[~is_given, column] = infinity
    gen[:, c.MBASE] = np.nan_to_num(gen[:, c.MBASE])
    tables = np.array([table for table, _ in origins])
    is_external = np.isin(tables, ("ext_grid", "xward")) & np.isinf(gen[:, c.QMAX])
    external_k_v = (
        max(total_load_mva, _SMALLEST_EXTERNAL_GRID_MVA) / net.sn_mva / _EXTERNAL_GRID_DROOP
    )
    fields: dict[str, Any] = {"gen": gen, "k_v": np.where(is_external, external_k_v, np.nan)}
    is_pq = np.isin(tables, PQ_TABLES)
    if is_pq.any():
        fields["gen_fixed_q"] = is_pq.astype(float)
    return fields | label_fields(net, "gen", origins)


def _load_model(bus: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """Return `Case.load_model`, with the ZIP shares of the load that remains in `bus`.

    runpp's shares refer to a bus's whole `demand`, part of which may have become generators.
    """
    model = np.zeros((len(bus), 8))
    for k, (columns, load_column) in enumerate(((ZIP_COLUMNS_P, c.PD), (ZIP_COLUMNS_Q, c.QD))):
        remaining = bus[:, load_column]
        scale = np.divide(demand[:, k], remaining, out=np.zeros(len(bus)), where=remaining != 0)
        shares = np.nan_to_num(bus[:, columns]) * scale[:, None]
        model[:, 3 * k : 3 * k + 3] = np.column_stack([shares, 1 - shares.sum(axis=1)])
    return model


def _with_net_bus_numbers(
    pf: Converted, fields: dict[str, Any], remarks: list[str]
) -> tuple[dict[str, Any], np.ndarray]:
    """Number the buses by the net's own indices. Also return the bus rows that are kept."""
    net = pf.net
    bus = fields["bus"]
    indices = net.bus.index.to_numpy(np.int64)
    rows = pf.rows_of(net.bus.index)

    # Buses that closed switches join share a row, which takes the lowest of their indices.
    number = np.full(len(bus), np.iinfo(np.int64).max)
    np.minimum.at(number, rows, indices)
    # The converter adds rows for star points and open ends, which get the numbers after the net's.
    in_use = bus[:, c.BUS_TYPE] != c.ISOLATED
    in_use[fields["branch"][:, :2].astype(np.int64)] = True
    added = np.flatnonzero(in_use & ~np.isin(np.arange(len(bus)), rows))
    number[added] = indices.max() + 1 + np.arange(len(added))
    kept = np.union1d(rows, added)
    kept = kept[np.argsort(number[kept])]

    unsupplied = net.bus.in_service.to_numpy(bool) & (bus[rows, c.BUS_TYPE] == c.ISOLATED)
    if unsupplied.any():
        remarks.append(f"bus {listing(indices[unsupplied])} is left out, as no slack supplies it")

    ends = [c.F_BUS, c.T_BUS]
    bus_columns = {"bus": [c.BUS_I], "gen": [c.GEN_BUS], "branch": ends, "dcline": ends}
    for table, columns in bus_columns.items():
        if table in fields:
            fields[table][:, columns] = number[fields[table][:, columns].astype(np.int64)]
    joined = np.column_stack([indices, number[rows]])[number[rows] != indices]
    names = net.bus["name"].to_dict()
    fields |= {"bus": bus[kept, : c.BUS_WIDTH], "joined_buses": joined}
    fields["bus_name"] = [names.get(index, "") for index in number[kept].tolist()]
    fields["joined_name"] = [names[index] for index in joined[:, 0].tolist()]
    return fields, kept

"""Make a case from a pandapower net.

The grid and the set points are those that runpp uses, and the limits those of runopp.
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
from rpf_opt.formats.pandapower.costs import cost_matrix
from rpf_opt.formats.pandapower.dispatch import (
    GENERATION_SIGN,
    Generators,
    Origin,
    generators_with_limits,
    netted_generation,
)
from rpf_opt.formats.pandapower.witness import check_against_runpp
from rpf_opt.formats.validation import checked_matrices
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case, case_from_matrices
from rpf_opt.grid.elements import group_buses

# The converter's bus columns for the constant-impedance and the constant-current share of a load.
ZIP_COLUMNS_P = [14, 13]
ZIP_COLUMNS_Q = [17, 16]
_NO_POWER_LIMIT = 1e9  # MW or Mvar; the converter writes this for a limit that is not given
# An external grid's voltage would drop by this much, in p.u., if it supplied the net's whole load
# as reactive power. A smaller droop is closer to an ideal source, but makes the equations stiffer.
_EXTERNAL_GRID_DROOP = 0.01
_SMALLEST_EXTERNAL_GRID_MVA = 1.0  # pandapower's default base power


def case_from_net(name: str, net: Any, check: bool) -> Case:
    """With `check`, our power flow is compared with runpp's."""
    try:
        remarks = check_unmodelled(net)
        pf = convert(net)
        fields = {"version": "2", "baseMVA": net.sn_mva, "current_ratings": 1}
        fields |= branch_fields(pf) | dc_line_fields(net, pf)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    bus = pf.matrix("bus")
    gen = pf.matrix("gen")[:, : c.PMIN + 1]
    demand = bus[:, [c.PD, c.QD]].copy()
    _keep_one_slack_per_island(net, pf, bus, gen, remarks)
    generators = generators_with_limits(pf, bus, gen)
    fields |= _generator_fields(net, generators, total_load_mva=np.hypot(*demand.T).sum())
    unread_costs = ""
    try:
        fields |= _cost_fields(net, generators.origins)
    except InputError as error:  # a power flow is still possible
        unread_costs = str(error)
        remarks.append(f"its costs are left out: {error}")
    load_model, generation = _load_model(bus, demand), netted_generation(pf, len(bus))
    fields, kept_rows = _with_net_bus_numbers(pf, fields | {"bus": bus}, remarks)
    if generation.any():
        fields["bus_generation"] = generation[kept_rows]
    data = replace(checked_matrices(name, fields), unread_costs=unread_costs)
    case = replace(case_from_matrices(name, data), load_model=load_model[kept_rows])
    if len(data.dcline):
        case = case.with_dc_lines()
    if check:
        check_against_runpp(case, net)
    for remark in remarks:
        warnings.warn(f"{name}: {remark}", CaseWarning, stacklevel=3)
    return case


def _cost_fields(net: Any, origins: list[Origin]) -> dict[str, Any]:
    fields = {}
    if has_costs(net):
        signs = [GENERATION_SIGN.get(table, 1.0) for table, _ in origins]
        fields["gencost"] = cost_matrix(net, origins, signs)
    if len(net.dcline):  # a line whose set point is not positive has been turned round
        lines = [("dcline", int(index)) for index in net.dcline.index]
        signs = np.where(net.dcline.p_mw > 0, 1.0, -1.0).tolist()
        fields["dclinecost"] = cost_matrix(net, lines, signs, "p")
    return fields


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


def _generator_fields(net: Any, generators: Generators, total_load_mva: float) -> dict[str, Any]:
    gen, origins, has_given_p = generators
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
    if has_given_p.any():
        fields["gen_given_p"] = has_given_p.astype(float)
    return fields | label_fields(net, "gen", origins)


def _load_model(bus: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """Return `Case.load_model`, with the ZIP shares of the load that remains in `bus`.

    runpp's shares refer to a bus's whole `demand`, part of which may have become generators.
    """
    model = np.zeros((len(bus), 8))
    for k, (columns, load_column) in enumerate(((ZIP_COLUMNS_P, c.PD), (ZIP_COLUMNS_Q, c.QD))):
        remaining = bus[:, load_column]
        scale = np.divide(
            demand[:, k], remaining, out=1.0 * (demand[:, k] == 0), where=remaining != 0
        )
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

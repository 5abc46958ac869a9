"""A net's branches and DC lines, with their ratings and their origins."""

from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing
from rpf_opt.formats.pandapower.converter import Converted
from rpf_opt.grid import columns as c


def labels(net: Any, table: str, origins: list[tuple[str, int]]) -> dict[str, list[Any]]:
    names = {kind: net[kind]["name"].to_dict() for kind, _ in dict(origins).items()}
    return {
        f"{table}_name": [names[kind][index] for kind, index in origins],
        f"{table}_source_table": [kind for kind, _ in origins],
        f"{table}_source_index": [index for _, index in origins],
    }


def branch_fields(flow: Converted) -> dict[str, Any]:
    """A three-winding transformer is three branches: all hv windings, then mv, then lv."""
    from pandapower.pypower import idx_brch as their

    net, branch = flow.net, flow.matrix("branch")
    origins: list[tuple[str, int]] = []
    nominal, by_tap = np.zeros((len(branch), 2)), np.zeros(len(branch))
    for table, (first, last) in net._pd2ppc_lookups["branch"].items():
        rows = net.switch[net._impedance_bb_switches] if table == "switch" else net[table]
        origins += [(table, int(index)) for index in np.resize(rows.index, last - first)]
        base_kv = flow.matrix("bus")[branch[first:last, :2].astype(np.int64), c.BASE_KV]
        nominal[first:last] = np.nan_to_num(_nominal(table, rows, base_kv), posinf=0.0)
        flags = rows.filter(["tap_dependency_table", "tap_dependent_impedance"])
        by_tap[first:last] = np.resize(flags.any(axis=1), last - first)
        if table != "impedance" and "max_loading_percent" not in rows:
            branch[first:last, c.RATE_A] = 0.0  # the converter's placeholder
    branch[:, c.RATE_A] = np.nan_to_num(branch[:, c.RATE_A], posinf=0.0)
    is_live = branch[:, c.BR_STATUS] != 0
    if len(odd := np.flatnonzero(branch[:, [their.BR_R_ASYM, their.BR_X_ASYM]].any(1) & is_live)):
        names = listing(f"{origins[k][0]} {origins[k][1]}" for k in odd)
        raise InputError(f"{names} has another impedance in each direction, which we do not model")
    shunts = np.pad(branch[:, [their.BR_G_ASYM, their.BR_B_ASYM]] / 2, ((0, 0), (2, 0)))
    fields = {"branch": branch[:, : c.BRANCH_WIDTH], "branch_g": branch[:, their.BR_G]}
    fields |= {"branch_nominal": nominal} | ({"branch_shunts": shunts} if shunts.any() else {})
    fields |= {"branch_by_tap": by_tap} if by_tap.any() else {}
    return fields | labels(net, "branch", origins)


def _nominal(table: str, rows: Any, base_kv: np.ndarray) -> np.ndarray | float:
    """Its loadings are of the current, and a transformer's is rated at its own voltages."""

    def columns(*names: str) -> np.ndarray:
        return rows[list(names)].to_numpy(float)

    if table == "line":
        return np.sqrt(3) * base_kv * columns("max_i_ka", "df", "parallel").prod(1, keepdims=True)
    if table == "trafo":
        rating = columns("sn_mva", "df", "parallel").prod(1, keepdims=True)
        return rating * base_kv / columns("vn_hv_kv", "vn_lv_kv")
    if table == "trafo3w":
        sides = ("hv", "mv", "lv")
        ratios = columns(*(f"sn_{s}_mva" for s in sides)) / columns(*(f"vn_{s}_kv" for s in sides))
        outer_end = np.repeat([[1, 0], [0, 1], [0, 1]], len(rows), axis=0)
        return outer_end * base_kv * ratios.T.reshape(-1, 1)
    if table == "switch" and "in_ka" in rows:
        return np.sqrt(3) * base_kv * columns("in_ka")
    return columns("sn_mva") if table == "impedance" else 0.0


def dc_line_fields(net: Any, flow: Converted, remarks: list[str]) -> dict[str, Any]:
    """A line whose set point is not positive is turned round, since it then loses the other way."""
    rows, costs = np.zeros((len(net.dcline), c.DC_WIDTH)), np.zeros((len(net.dcline), c.COST + 3))
    if not len(rows):
        return {}
    costs[:, [c.MODEL, c.NCOST]] = c.POLYNOMIAL, 3
    priced = net.poly_cost[net.poly_cost.et == "dcline"].set_index("element")
    for row, cost, (index, line) in zip(rows, costs, net.dcline.iterrows(), strict=True):
        ends, sign = (("from", "to"), 1.0) if line.p_mw > 0 else (("to", "from"), -1.0)
        row[[c.F_BUS, c.T_BUS]] = flow.rows_of([line[f"{end}_bus"] for end in ends])
        row[[c.DC_VF, c.DC_VT]] = [line[f"vm_{end}_pu"] for end in ends]
        row[[c.DC_STATUS, c.DC_PF, c.DC_PMAX]] = line.in_service, abs(line.p_mw), line.max_p_mw
        row[c.QMINF : c.LOSS0] = [line[f"{m}_q_{end}_mvar"] for end in ends for m in ("min", "max")]
        row[[c.LOSS0, c.LOSS1]] = line.loss_mw, line.loss_percent / 100
        if index in priced.index:
            terms = priced.loc[index, ["cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]]
            cost[c.COST :] = terms.to_numpy(float) * [1.0, sign, 1.0]
    for columns, none in (([c.QMINF, c.QMINT], -np.inf), ([c.DC_PMAX, c.QMAXF, c.QMAXT], np.inf)):
        rows[:, columns] = np.where(np.isnan(rows[:, columns]), none, rows[:, columns])
    if (net.pwl_cost.et == "dcline").any():
        remarks.append("the piecewise linear costs of DC lines are left out")
    origins = [("dcline", int(index)) for index in net.dcline.index]
    return {"dcline": rows, "dclinecost": costs} | labels(net, "dcline", origins)

"""The MATPOWER fields of a pandapower net's branches and DC lines."""

from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing
from rpf_opt.formats.pandapower.converter import Converted
from rpf_opt.grid import columns as c


def label_fields(net: Any, table: str, origins: list[tuple[str, int]]) -> dict[str, list[Any]]:
    """Return the name, and the net's table and index, for each row of one of our matrices."""
    kinds = [kind for kind, _ in origins]
    names = {kind: net[kind]["name"].to_dict() for kind in dict.fromkeys(kinds)}
    return {
        f"{table}_name": [names[kind][index] for kind, index in origins],
        f"{table}_source_table": kinds,
        f"{table}_source_index": [index for _, index in origins],
    }


def branch_fields(pf: Converted) -> dict[str, Any]:
    """Return the branch matrix, with the extra fields that belong to it.

    A three-winding transformer is three branches. All hv windings come first, then mv, then lv.
    """
    from pandapower.pypower import idx_brch

    net = pf.net
    branch = pf.matrix("branch")
    origins: list[tuple[str, int]] = []
    nominal_mva = np.zeros((len(branch), 2))
    varies_with_tap = np.zeros(len(branch))
    for table, (first, last) in net._pd2ppc_lookups["branch"].items():
        rows = net.switch[net._impedance_bb_switches] if table == "switch" else net[table]
        origins += [(table, int(index)) for index in np.resize(rows.index, last - first)]
        base_kv = pf.matrix("bus")[branch[first:last, :2].astype(np.int64), c.BASE_KV]
        nominal_mva[first:last] = np.nan_to_num(_nominal_mva(table, rows, base_kv), posinf=0.0)
        flags = rows.filter(["tap_dependency_table", "tap_dependent_impedance"])
        varies_with_tap[first:last] = np.resize(flags.any(axis=1), last - first)
        if table != "impedance" and "max_loading_percent" not in rows:
            branch[first:last, c.RATE_A] = 0.0  # the converter's rating is only a placeholder
    branch[:, c.RATE_A] = np.nan_to_num(branch[:, c.RATE_A], posinf=0.0)

    is_asymmetric = branch[:, [idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM]].any(axis=1)
    refused = np.flatnonzero(is_asymmetric & (branch[:, c.BR_STATUS] != 0))
    if len(refused):
        names = listing(f"{origins[k][0]} {origins[k][1]}" for k in refused)
        raise InputError(f"{names} has another impedance in each direction, which we do not model")

    fields = {
        "branch": branch[:, : c.BRANCH_WIDTH],
        "branch_g": branch[:, idx_brch.BR_G],
        "branch_nominal": nominal_mva,
    }
    to_end_shunts = branch[:, [idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM]] / 2
    if to_end_shunts.any():
        fields["branch_shunts"] = np.hstack([np.zeros_like(to_end_shunts), to_end_shunts])
    if varies_with_tap.any():
        fields["branch_by_tap"] = varies_with_tap
    return fields | label_fields(net, "branch", origins)


def _nominal_mva(table: str, rows: Any, base_kv: np.ndarray) -> np.ndarray | float:
    """Return the MVA at each end that is a loading of 100% at 1 p.u., or 0 if there is none.

    pandapower's loadings are of the current. A transformer's rated current follows from its own
    rated voltages, which may differ from its buses'.
    """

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


def dc_line_fields(net: Any, pf: Converted) -> dict[str, Any]:
    """Return the DC lines, with their labels.

    MATPOWER's loss model assumes that power enters at the from end. So the ends of a line are
    swapped if its set point is not positive.
    """
    count = len(net.dcline)
    if not count:
        return {}
    rows = np.zeros((count, c.DC_WIDTH))
    for row, (_, line) in zip(rows, net.dcline.iterrows(), strict=True):
        is_forward = line.p_mw > 0
        ends = ("from", "to") if is_forward else ("to", "from")
        row[[c.F_BUS, c.T_BUS]] = pf.rows_of([line[f"{end}_bus"] for end in ends])
        row[[c.DC_VF, c.DC_VT]] = [line[f"vm_{end}_pu"] for end in ends]
        row[c.DC_STATUS] = line.in_service
        row[[c.DC_PF, c.DC_PMAX]] = abs(line.p_mw), line.max_p_mw
        row[[c.QMINF, c.QMINT]] = [line[f"min_q_{end}_mvar"] for end in ends]
        row[[c.QMAXF, c.QMAXT]] = [line[f"max_q_{end}_mvar"] for end in ends]
        row[[c.LOSS0, c.LOSS1]] = line.loss_mw, line.loss_percent / 100
    lower_limits = [c.QMINF, c.QMINT]
    upper_limits = [c.DC_PMAX, c.QMAXF, c.QMAXT]
    for columns, infinity in ((lower_limits, -np.inf), (upper_limits, np.inf)):
        rows[:, columns] = np.where(np.isnan(rows[:, columns]), infinity, rows[:, columns])
    origins = [("dcline", int(index)) for index in net.dcline.index]
    return {"dcline": rows} | label_fields(net, "dcline", origins)

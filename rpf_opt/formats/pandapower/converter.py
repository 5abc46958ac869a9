"""Run pandapower's own converter to MATPOWER's matrices, on a copy of the net."""

import copy
import logging
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing

LIMIT_COLUMNS = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
# The tables of elements that are part of a bus's load, unless they are controllable.
PQ_TABLES = ("load", "sgen", "storage")

_REFUSED_TABLES = {
    **dict.fromkeys(("svc", "tcsc", "ssc"), "FACTS devices"),
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "line_dc"), "a DC grid"),
}
_TABLES_WITH_FLAGS = ("gen", "ext_grid", *PQ_TABLES, "bus", "line", "trafo", "trafo3w", "shunt")
_RATED_TABLES = ("line", "trafo", "trafo3w")
_FLAG_DEFAULTS = {  # the value of a flag that is NaN
    "in_service": True,
    "controllable": False,  # but True for a `gen`
    "slack": False,
    "reactive_capability_curve": False,
    "tap_dependency_table": False,
    "tap_dependent_impedance": False,
    "step_dependency_table": False,
    "tap_at_star_point": False,
}
# Of the net's `user_pf_options`, these go to the converter.
_FORWARDED_OPTIONS = ("calculate_voltage_angles", "trafo_model", "switch_rx_ratio")
# These are ignored, with this explanation in the warning.
_IGNORED_OPTIONS = {
    "enforce_q_lims": "solve with q_limits=True",
    "distributed_slack": "give the weights as slack=",
    **dict.fromkeys(("enforce_p_lims", "consider_line_temperature", "tdpf"), "it is not modelled"),
    "neglect_open_switch_branches": "such branches stay charged",
}


@dataclass(frozen=True, eq=False)
class Converted:
    """The converter's result, with the copy of the net that holds its look-up tables.

    The matrices have pandapower's own columns, and keep the buses and branches that are out of
    service. A bus's number in them is its row.
    """

    net: Any
    ppc: dict[str, Any]

    def matrix(self, name: str) -> np.ndarray:
        return np.array(self.ppc[name].real)

    def rows_of(self, buses: Any) -> np.ndarray:
        """Return the rows of the bus matrix for these indices of `net.bus`."""
        return self.net._pd2ppc_lookups["bus"][np.asarray(buses, dtype=np.int64)]

    @property
    def generators(self) -> list[tuple[str, int]]:
        """The net's table and index for each row of the generator matrix."""
        origins = []
        for kind in self.net._gen_order:
            indices = self.net[kind].index[self.net._is_elements[kind]]
            origins += [(kind, int(index)) for index in indices]
        return origins


def convert(net: Any) -> Converted:
    """Convert a net without its DC lines, as for runpp."""
    from pandapower.converter.pypower import to_ppc
    from pandapower.pd2ppc import _pd2ppc

    user_options = net.get("user_pf_options") or {}
    net = copy_without_time_series(net)
    net["dcline"] = net.dcline.iloc[:0]
    repair_column_types(net)
    _apply_capability_curves(net)
    options = {name: user_options[name] for name in _FORWARDED_OPTIONS if name in user_options}
    zip_loads = user_options.get("voltage_depend_loads", True)
    logger = logging.getLogger("pandapower")
    handler = _ErrorCollector()
    logger.addHandler(handler)
    propagate = logger.propagate
    logger.propagate = False
    try:
        with warnings.catch_warnings(action="ignore"):
            to_ppc(net, init="flat", mode="pf", voltage_depend_loads=zip_loads, **options)
            # to_ppc has checked the net and set the options. But it keeps only the rows in service,
            # and clips set points to their limits, which runpp does not. So convert once more.
            net._options["enforce_q_lims"] = False
            if "trafo3w_losses" in user_options:
                net._options["trafo3w_losses"] = user_options["trafo3w_losses"]
            all_rows, _ = _pd2ppc(net)
    except Exception as error:
        raise InputError("; ".join([str(error).strip("\"'"), *handler.messages])) from None
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagate
    return Converted(net, all_rows)


def copy_without_time_series(net: Any) -> Any:
    """Return a deep copy of the net without its time series, which may take gigabytes."""
    shallow = copy.copy(net)
    shallow.pop("profiles", None)
    shallow.pop("output_writer", None)
    shallow["controller"] = net.controller.iloc[:0]
    return copy.deepcopy(shallow)


def repair_column_types(net: Any) -> None:
    """The converter fails on a flag that is NaN, and on a limit that is None."""
    for table in _TABLES_WITH_FLAGS:
        rows = net[table]
        for flag in rows.columns.intersection(list(_FLAG_DEFAULTS)):
            default = _FLAG_DEFAULTS[flag] or (table, flag) == ("gen", "controllable")
            rows[flag] = np.array([default if pd.isna(x) else x for x in rows[flag]], dtype=bool)
        for limit in rows.columns.intersection(LIMIT_COLUMNS):
            rows[limit] = rows[limit].astype(float)


def _apply_capability_curves(net: Any) -> None:
    """As in runpp, a capability curve gives the reactive limits at the unit's `p_mw`."""
    points = net.pop("q_capability_curve_table", None)
    net.pop("q_capability_characteristic", None)
    if points is None:
        return
    for table in ("gen", "sgen"):
        units = net[table]
        if "reactive_capability_curve" not in units:
            continue
        for index in units.index[units.reactive_capability_curve]:
            curve_id = units.id_q_capability_characteristic[index]
            curve = points[points.id_q_capability_curve.isin([curve_id])]
            if not len(curve):
                continue
            for side in ("min", "max"):
                p, q = curve.sort_values("p_mw")[["p_mw", f"q_{side}_mvar"]].to_numpy(float).T
                units.loc[index, f"{side}_q_mvar"] = np.interp(units.p_mw[index], p, q)


class _ErrorCollector(logging.Handler):
    """Collects logged errors, since pandapower logs the cause and then raises without it."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def check_unmodelled(net: Any) -> list[str]:
    """Refuse elements that would make our voltages differ from runpp's.

    Return a remark on everything else that is left out or simplified.
    """

    def in_service(table: str) -> list[int]:
        rows = net.get(table)
        if rows is None or not len(rows):
            return []
        return rows.index[rows.in_service.astype(bool)].tolist()

    for table, what in _REFUSED_TABLES.items():
        if indices := in_service(table):
            raise InputError(f"{table} {listing(indices)} holds {what}, which we do not model")
    remarks = []
    user_options = net.get("user_pf_options") or {}
    for option, explanation in _IGNORED_OPTIONS.items():
        if user_options.get(option):
            remarks.append(f"the option {option} is left out: {explanation}")
    if indices := in_service("controller"):
        remarks.append(f"controller {listing(indices)} is left out, as by a plain runpp")
    for table in ("asymmetric_load", "asymmetric_sgen"):
        if indices := in_service(table):
            remarks.append(f"the phases of {table} {listing(indices)} are added up, as by runpp")
    if len(net.get("q_capability_curve_table", ())) and has_costs(net):
        remarks.append("as in runopp, an OPF uses a capability curve's limits at the set point")
    return remarks + _unused_columns(net)


def _unused_columns(net: Any) -> list[str]:
    remarks = []
    for table in ("trafo", "trafo3w"):
        rows = net[table][net[table].in_service.astype(bool)]
        columns = rows.reindex(columns=["tap_pos", "tap_neutral", "tap_changer_type"])
        is_moved = (columns.tap_pos.astype(float) - columns.tap_neutral.astype(float)).abs() > 0
        has_no_type = columns.tap_changer_type.isna() | columns.tap_changer_type.isin(["", "nan"])
        if "tap_changer_type" in rows and (ignored := is_moved & has_no_type).any():
            remarks.append(
                f"the tap of {table} {listing(rows.index[ignored])} counts as neutral, as in "
                'runpp, since it has no tap_changer_type; set that to "Ratio"'
            )
    limits = [net[table].get("max_loading_percent_nminus1") for table in _RATED_TABLES]
    if any(each is not None and each.notna().any() for each in limits):
        remarks.append(
            "max_loading_percent_nminus1 is left out, so the usual limits hold after an outage; "
            "a secure OPF takes rating_factor="
        )
    weights = [
        net[table].get("slack_weight", pd.Series()).dropna() for table in ("gen", "ext_grid")
    ]
    if (weights[0] > 0).any() or weights[1].nunique() > 1:
        remarks.append(
            'slack_weight is left out, since slack="distributed" shares by Pmax; give the weights '
            "as slack={generator: weight}"
        )
    return remarks


def has_costs(net: Any) -> bool:
    return len(net.poly_cost) > 0 or len(net.pwl_cost) > 0

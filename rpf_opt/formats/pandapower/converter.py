"""pandapower's own converter, run on a copy of the net."""

import copy
import logging
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing

_REFUSED = {
    **dict.fromkeys(("svc", "tcsc", "ssc"), "FACTS devices"),
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "line_dc"), "a DC grid"),
}
_UNITS = ("gen", "ext_grid", "sgen", "load", "storage")
_FLAGS = {  # and what each is where it is NaN
    **dict.fromkeys(("controllable", "slack", "reactive_capability_curve"), False),
    **dict.fromkeys(("tap_dependency_table", "tap_dependent_impedance"), False),
    **dict.fromkeys(("step_dependency_table", "tap_at_star_point"), False),
    "in_service": True,
}
LIMITS = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
_PASSED_ON = ("calculate_voltage_angles", "trafo_model", "switch_rx_ratio")
_NOT_FOLLOWED = {
    "enforce_q_lims": "solve with q_limits=True",
    "distributed_slack": "give the weights as slack=",
    **dict.fromkeys(("enforce_p_lims", "consider_line_temperature", "tdpf"), "it is not modelled"),
    "neglect_open_switch_branches": "such branches stay charged",
}


@dataclass(frozen=True, eq=False)
class Converted:
    """The matrices have every row, in pandapower's own columns, with buses numbered by row."""

    net: Any
    ppc: dict[str, Any]
    gencost: np.ndarray

    def matrix(self, name: str) -> np.ndarray:
        return np.array(self.ppc[name].real)

    def rows_of(self, buses: Any) -> np.ndarray:
        return self.net._pd2ppc_lookups["bus"][np.asarray(buses, dtype=np.int64)]

    @property
    def generators(self) -> list[tuple[str, int]]:
        """Each row's table and index."""
        return [
            (kind.removesuffix("_controllable"), int(index))
            for kind in self.net._gen_order
            for index in self.net[kind.removesuffix("_controllable")].index[
                self.net._is_elements[kind]
            ]
        ]


def convert(net: Any, mode: str) -> Converted:
    """`mode` is "pf" or "opf". DC lines are left to the caller."""
    from pandapower.converter.pypower import to_ppc
    from pandapower.pd2ppc import _pd2ppc

    net, given = copy.deepcopy(net), net.get("user_pf_options") or {}
    net["dcline"] = net.dcline.iloc[:0]
    _mend_types(net)
    _apply_curves(net)
    for costs in ("poly_cost", "pwl_cost"):
        net[costs] = net[costs][net[costs].et != "dcline"]
    options = {name: given[name] for name in _PASSED_ON if name in given}
    depends = mode == "pf" and given.get("voltage_depend_loads", True)
    logger, handler = logging.getLogger("pandapower"), _Errors()
    logger.addHandler(handler)
    propagate, logger.propagate = logger.propagate, False
    try:
        with warnings.catch_warnings(action="ignore"):
            to_ppc(net, init="flat", mode=mode, voltage_depend_loads=depends, **options)
            # That has checked the net and set the options, but keeps only the rows in service,
            # and clips set points to their limits, which runpp does not.
            net._options["enforce_q_lims"] = mode == "opf"
            whole, in_service = _pd2ppc(net)
    except Exception as error:
        raise InputError("; ".join([str(error).strip("\"'"), *handler.messages])) from None
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagate
    return Converted(net, whole, np.array(in_service.get("gencost", ())))


def _mend_types(net: Any) -> None:
    """A flag that is NaN stops the converter, and so does a limit that is None."""
    for table in (*_UNITS, "bus", "line", "trafo", "trafo3w", "shunt"):
        rows = net[table]
        for flag in rows.columns.intersection(list(_FLAGS)):
            usual = _FLAGS[flag] or (table, flag) == ("gen", "controllable")
            rows[flag] = np.array([usual if pd.isna(x) else x for x in rows[flag]], dtype=bool)
        for limit in rows.columns.intersection(LIMITS):
            rows[limit] = rows[limit].astype(float)


def _apply_curves(net: Any) -> None:
    """As in runpp, a capability curve gives the reactive limits at the unit's `p_mw`."""
    points = net.pop("q_capability_curve_table", None)
    net.pop("q_capability_characteristic", None)
    for table in ("gen", "sgen") if points is not None else ():
        rows = net[table]
        for k in rows.index[rows.get("reactive_capability_curve", np.zeros(len(rows), bool))]:
            own = points[
                points.id_q_capability_curve.isin([rows.id_q_capability_characteristic[k]])
            ]
            for end in ("min", "max") if len(own) else ():
                curve = own.sort_values("p_mw")[["p_mw", f"q_{end}_mvar"]].to_numpy(float).T
                rows.loc[k, f"{end}_q_mvar"] = np.interp(rows.p_mw[k], *curve)


class _Errors(logging.Handler):
    """pandapower logs the cause, and then raises without it."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def unmodelled(net: Any) -> list[str]:
    """Refuse what would give other voltages than runpp's, and name what else is not followed."""

    def in_service(table: str) -> list[int]:
        rows = net.get(table)
        return (
            []
            if rows is None or not len(rows)
            else rows.index[rows.in_service.astype(bool)].tolist()
        )

    for table, what in _REFUSED.items():
        if found := in_service(table):
            raise InputError(f"{table} {listing(found)} holds {what}, which we do not model")
    given = net.get("user_pf_options") or {}
    remarks = [
        f"the option {k} is left out: {why}" for k, why in _NOT_FOLLOWED.items() if given.get(k)
    ]
    if found := in_service("controller"):
        remarks.append(f"controller {listing(found)} is left out, as by a plain runpp")
    for table in ("asymmetric_load", "asymmetric_sgen"):
        if found := in_service(table):
            remarks.append(f"the phases of {table} {listing(found)} are added up, as by runpp")
    if len(net.get("q_capability_curve_table", ())) and len(net.poly_cost) + len(net.pwl_cost):
        remarks.append("an OPF has a capability curve's limits at the set point, as runopp has")
    return remarks

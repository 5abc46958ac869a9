"""Reading a table of measurements, checking it and converting it to per unit."""

import math
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing, suggestion
from rpf_opt.files.labels import find_labels
from rpf_opt.files.tables import UserTable, read_table
from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import live_bus_rows
from rpf_opt.tables.net_measurements import Reading, net_readings

_COLUMNS = ("type", "element", "value", "std")
# The kind of element at which each type is measured.
TYPES = {
    **dict.fromkeys(("vm_pu", "va_deg", "p_mw", "q_mvar"), "bus"),
    **dict.fromkeys(("p_from_mw", "q_from_mvar", "i_from_ka"), "branch"),
    **dict.fromkeys(("p_to_mw", "q_to_mvar", "i_to_ka"), "branch"),
}


class Measurement(NamedTuple):
    type: str
    element: int  # the number of the bus or branch
    value: float  # in p.u. or radians
    std: float  # the standard deviation, likewise
    label: str  # the row's number from 1, if the table gives none
    unit: float  # 1 p.u. or 1 radian, in the type's own unit

    def __str__(self) -> str:
        return f"meter {self.label} ({self.type} at {TYPES[self.type]} {self.element})"


def read_measurements(case: Case, source: Any) -> list[Measurement]:
    """Read a file or a DataFrame, in our columns or in those of pandapower's `net.measurement`."""
    expected = f"the columns {listing(_COLUMNS)}"
    table = read_table(source, expected, lambda name: name in _COLUMNS)
    is_of_a_net = "measurement_type" in table.columns
    rows = net_readings(case, table) if is_of_a_net else _readings(table, expected)
    measurements = []
    for reading in rows:
        try:
            measurements.append(_measurement(case, reading))
        except InputError as error:
            raise InputError(f"{table.source}, {reading.place}: {error}") from None
    _warn_of_several_moments(table.source, measurements)
    return measurements


def _readings(table: UserTable, expected: str) -> list[Reading]:
    """Only the four columns and the labels are read."""
    missing = [name for name in _COLUMNS if name not in table.columns]
    if missing:
        others = [name for name in table.columns if name not in _COLUMNS]
        near = [name for name in others if suggestion(name, missing)]
        hint = f". Did you mean {listing(missing)} by {listing(near)}?" if near else ""
        raise InputError(
            f"{table.source}: there is no column {listing(missing)}; it needs {expected}{hint}"
        )
    labels = find_labels(table, _COLUMNS)
    kinds = table.text(table.columns.index("type"))
    numbers, faults = table.numbers(_COLUMNS[1:])
    if faults := labels.faults | faults:
        raise InputError(f"{table.source}, {table.places[min(faults)]}: {faults[min(faults)]}")
    rows = zip(kinds, numbers.tolist(), labels.rows, table.places, strict=True)
    return [
        Reading(kind.lower(), element, value, std, label, place)
        for kind, (element, value, std), label, place in rows
    ]


def measurement_table(found: list[Measurement], errors: np.ndarray) -> pd.DataFrame:
    """List the measurements and estimates in the user's units. `errors` are in units of `std`."""
    table = pd.DataFrame(found, columns=Measurement._fields)
    table["value"] *= table["unit"]
    table["std"] *= table["unit"]
    table = table.assign(estimate=table["value"] + errors * table["std"], error_in_std=errors)
    return table[["label", *_COLUMNS, "estimate", "error_in_std"]]


def _warn_of_several_moments(source: str, measurements: list[Measurement]) -> None:
    """Labels that each cover the same set of meters are most likely the times of a series."""
    meters_by_label = defaultdict(set)
    for measurement in measurements:
        meters_by_label[measurement.label].add((measurement.type, measurement.element))
    labels_by_meters = defaultdict(list)
    for label, meters in meters_by_label.items():
        if len(meters) > 1:
            labels_by_meters[frozenset(meters)].append(label)
    labels = max(labels_by_meters.values(), key=len, default=[])
    if len(labels) > 1:
        warnings.warn(
            f"{source}: the rows labelled {listing(labels)} measure the same quantities, and are "
            "all taken as one moment; if they are different times, estimate each on its own",
            stacklevel=4,
        )


def _measurement(case: Case, reading: Reading) -> Measurement:
    kind, element, value, std, label, _ = reading
    if kind not in TYPES:
        raise InputError(
            f"type {kind!r} is none of {listing(TYPES, len(TYPES))}.{suggestion(kind, TYPES)}"
        )
    if any(map(math.isnan, (element, value, std))):
        raise InputError("element, value and std must each hold a number")
    if std <= 0:
        raise InputError(f"std must be above 0, not {std:g}")
    position = case.require(TYPES[kind], int(element) if element % 1 == 0 else element)
    if kind in ("p_mw", "q_mvar") and case.buses.number[position] != element:
        raise InputError(
            f"a closed switch joins bus {element:.0f} to bus {case.buses.number[position]}; give "
            "the injection of all the joined buses there"
        )
    unit = _unit(case, kind, position)
    return Measurement(kind, int(element), value / unit, std / unit, label, unit)


def _unit(case: Case, kind: str, position: int) -> float:
    if kind in ("vm_pu", "va_deg"):
        return 1.0 if kind == "vm_pu" else 180 / math.pi
    if not kind.startswith("i_"):
        return case.base_mva
    bus = (case.branches.from_bus if kind == "i_from_ka" else case.branches.to_bus)[position]
    base_kv = float(case.data.bus[live_bus_rows(case.data)[bus], c.BASE_KV])
    if not base_kv > 0:
        raise InputError(
            f"a current in kA needs the base voltage of bus {case.buses.number[bus]}, which "
            f"{case.name} does not give; set its baseKV"
        )
    return case.base_mva / (math.sqrt(3) * base_kv)

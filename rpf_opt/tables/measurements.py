"""Reading a table of measurements, checking it and converting it to per unit."""

import math
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing, suggestion
from rpf_opt.files.labels import find_labels
from rpf_opt.files.tables import read_table
from rpf_opt.grid.case import Case, joined_buses

_COLUMNS = ("type", "element", "value", "std")
# For each type: the kind of element that is measured, and the block's component for the quantity.
_TYPES = {
    "vm_pu": ("bus", "vm"),
    "p_mw": ("bus", "p_injected"),
    "q_mvar": ("bus", "q_injected"),
    "p_from_mw": ("branch", "p_from"),
    "q_from_mvar": ("branch", "q_from"),
    "p_to_mw": ("branch", "p_to"),
    "q_to_mvar": ("branch", "q_to"),
}


class Measurement(NamedTuple):
    component: str  # the name of the block's component that is measured
    element: int  # the number of the bus or branch
    value: float  # p.u.
    std: float  # the standard deviation, in p.u.
    label: str  # the row's number from 1, if the table gives none


def read_measurements(case: Case, source: Any) -> list[Measurement]:
    """Read a file or a DataFrame. Only the four columns and the labels are read."""
    expected = f"the columns {listing(_COLUMNS)}"
    table = read_table(source, expected, lambda name: name in _COLUMNS)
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
    measurements = []
    for k, place in enumerate(table.places):
        try:
            fault = faults.get(k) or labels.faults.get(k)
            if fault:
                raise InputError(fault)
            measurement = _measurement(case, kinds[k].lower(), numbers[k].tolist(), labels.rows[k])
        except InputError as error:
            raise InputError(f"{table.source}, {place}: {error}") from None
        measurements.append(measurement)
    _warn_of_several_moments(table.source, measurements)
    return measurements


def measurement_table(case: Case, found: list[Measurement], errors: np.ndarray) -> pd.DataFrame:
    """List the measurements and estimates in the user's units. `errors` are in units of `std`."""
    kinds = {component: kind for kind, (_, component) in _TYPES.items()}
    table = pd.DataFrame(found, columns=Measurement._fields)
    table["type"] = table.component.map(kinds)
    for name in ("value", "std"):
        table[name] *= np.where(table["type"] == "vm_pu", 1.0, case.base_mva)
    table = table.assign(estimate=table["value"] + errors * table["std"], error_in_std=errors)
    return table[["label", *_COLUMNS, "estimate", "error_in_std"]]


def _warn_of_several_moments(source: str, measurements: list[Measurement]) -> None:
    """Labels that each cover the same set of meters are most likely the times of a series."""
    meters_by_label = defaultdict(set)
    for measurement in measurements:
        meters_by_label[measurement.label].add((measurement.component, measurement.element))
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


def _measurement(case: Case, kind: str, numbers: list[float], label: str) -> Measurement:
    if kind not in _TYPES:
        raise InputError(
            f"type {kind!r} is none of {listing(_TYPES, len(_TYPES))}.{suggestion(kind, _TYPES)}"
        )
    if any(map(math.isnan, numbers)):
        raise InputError("element, value and std must each hold a number")
    element, value, std = numbers
    if std <= 0:
        raise InputError(f"std must be above 0, not {std:g}")
    element_kind, component = _TYPES[kind]
    case.require(element_kind, int(element) if element.is_integer() else element)
    if component.endswith("injected"):
        joined_to = joined_buses(case).get(int(element))
        if joined_to is not None:
            raise InputError(
                f"a closed switch joins bus {element:.0f} to bus {joined_to}; give the "
                "injection of all the joined buses there"
            )
    base = 1.0 if kind == "vm_pu" else case.base_mva
    return Measurement(component, int(element), value / base, std / base, label)

"""A table of measurements, checked and brought to per unit."""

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
    component: str  # of the block
    element: int
    value: float
    std: float
    label: str  # the row's number from 1, if the table gives none


def read_measurements(case: Case, source: Any) -> list[Measurement]:
    """Columns other than the four and the labels are not read."""
    expected = f"the columns {listing(_COLUMNS)}"
    table = read_table(source, expected, _COLUMNS.__contains__)
    if missing := [name for name in _COLUMNS if name not in table.columns]:
        others = [name for name in table.columns if name not in _COLUMNS]
        near = [name for name in others if suggestion(name, missing)]
        hint = f". Did you mean {listing(missing)} by {listing(near)}?" if near else ""
        raise InputError(f"{table.source}: no column {listing(missing)}; it needs {expected}{hint}")
    labels = find_labels(table, _COLUMNS)
    kinds = table.text(table.columns.index("type"))
    numbers, faults = table.numbers(_COLUMNS[1:])
    found = []
    for k, place in enumerate(table.places):
        try:
            if fault := faults.get(k) or labels.faults.get(k):
                raise InputError(fault)
            found.append(_measurement(case, kinds[k].lower(), numbers[k].tolist(), labels.rows[k]))
        except InputError as error:
            raise InputError(f"{table.source}, {place}: {error}") from None
    _warn_of_several_moments(table.source, found)
    return found


def measurement_table(case: Case, found: list[Measurement], errors: np.ndarray) -> pd.DataFrame:
    """In the user's units. `errors` are in standard deviations."""
    kinds = {component: kind for kind, (_, component) in _TYPES.items()}
    table = pd.DataFrame(found, columns=Measurement._fields)
    table["type"] = table.component.map(kinds)
    for name in ("value", "std"):
        table[name] *= np.where(table["type"] == "vm_pu", 1.0, case.base_mva)
    table = table.assign(estimate=table["value"] + errors * table["std"], error_in_std=errors)
    return table[["label", *_COLUMNS, "estimate", "error_in_std"]]


def _warn_of_several_moments(source: str, found: list[Measurement]) -> None:
    """Labels that each cover the same several meters are most likely the times of a series."""
    meters = defaultdict(set)
    for each in found:
        meters[each.label].add((each.component, each.element))
    alike = defaultdict(list)
    for label, places in meters.items():
        if len(places) > 1:
            alike[frozenset(places)].append(label)
    if len(labels := max(alike.values(), key=len, default=[])) > 1:
        warnings.warn(
            f"{source}: the rows labelled {listing(labels)} measure the same quantities, and are "
            "all taken as one moment; if they are different times, estimate each on its own",
            stacklevel=4,
        )


def _measurement(case: Case, kind: str, numbers: list[float], label: str) -> Measurement:
    if kind not in _TYPES:
        raise InputError(
            f"type {kind!r} is none of {listing(_TYPES, 7)}.{suggestion(kind, _TYPES)}"
        )
    if any(map(math.isnan, numbers)):
        raise InputError("element, value and std must each hold a number")
    element, value, std = numbers
    if std <= 0:
        raise InputError(f"std must be above 0, not {std:g}")
    where, component = _TYPES[kind]
    case.require(where, int(element) if element.is_integer() else element)
    if component.endswith("injected") and element in (joined := joined_buses(case)):
        raise InputError(
            f"a closed switch joins bus {element:.0f} to bus {joined[int(element)]}; give the "
            "injection of all the joined buses there"
        )
    unit = 1.0 if kind == "vm_pu" else case.base_mva
    return Measurement(component, int(element), value / unit, std / unit, label)

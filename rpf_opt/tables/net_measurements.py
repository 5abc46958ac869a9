"""Turning pandapower's table `net.measurement` into readings of our own types."""

import math
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rpf_opt.errors import InputError, listing
from rpf_opt.files.tables import UserTable
from rpf_opt.grid.case import Case, joined_buses

_COLUMNS = ("measurement_type", "element_type", "element", "value", "std_dev")
_BUS_TYPES = {"v": "vm_pu", "va": "va_deg", "p": "p_mw", "q": "q_mvar"}
_BRANCH_TYPES = {"p": "p_{}_mw", "q": "q_{}_mvar", "i": "i_{}_ka"}
# For each side of an element: which of the element's branches it is on, and at which end.
_SIDES = {
    "line": {"from": (0, "from"), "to": (0, "to")},
    "trafo": {"hv": (0, "from"), "lv": (0, "to")},
    "trafo3w": {"hv": (0, "from"), "mv": (1, "to"), "lv": (2, "to")},
}
_Branches = dict[tuple[str, int], list[int]]  # our numbers, by the net's table and index


class Reading(NamedTuple):
    """A row of a table of measurements, in the unit of its type."""

    type: str
    element: float
    value: float
    std: float
    label: str
    place: str  # where the row is, for messages


class _NotUsed(Exception):
    """The meter is left out, as pandapower's estimator leaves it out. The message says why."""


def net_readings(case: Case, table: UserTable) -> list[Reading]:
    """A meter is labelled by its name, or else by its index in the net's table."""
    if missing := [name for name in _COLUMNS if name not in table.columns]:
        raise InputError(f"{table.source}: pandapower's table needs the column {listing(missing)}")
    numbers, faults = table.numbers(_COLUMNS[2:])
    if faults:
        raise InputError(f"{table.source}, {table.places[min(faults)]}: {faults[min(faults)]}")
    texts = [_text(table, name) for name in ("measurement_type", "element_type", "side")]
    indices = _text(table, "") if "" in table.columns else map(str, range(len(numbers)))
    labels = [name or index for name, index in zip(_text(table, "name"), indices, strict=True)]
    branches, readings, left_out = _branch_numbers(case), [], defaultdict(list)
    rows = zip(*texts, numbers.tolist(), labels, table.places, strict=True)
    for quantity, element_type, side, (index, value, std), label, place in rows:
        try:
            kind, number = _type_and_element(case, branches, quantity, element_type, index, side)
        except _NotUsed as reason:
            left_out[str(reason)].append(label)
            continue
        except InputError as error:
            raise InputError(f"{table.source}, {place}: {error}") from None
        sign = -1.0 if kind in ("p_mw", "q_mvar") else 1.0  # pandapower counts consumption
        readings.append(Reading(kind, number, sign * value, std, label, place))
    for why, meters in left_out.items():
        warnings.warn(f"{table.source}: meter {listing(meters)} is left out, {why}", stacklevel=4)
    if not readings:
        raise InputError(f"{table.source}: none of its meters can be used")
    return _with_joined_buses_added(case, readings)


def _text(table: UserTable, name: str) -> list[str]:
    return (
        table.text(table.columns.index(name)) if name in table.columns else [""] * len(table.places)
    )


def _branch_numbers(case: Case) -> _Branches:
    labels, numbers = case.data.labels.get("branch", {}), defaultdict(list)
    origins = zip(labels.get("source_table", ()), labels.get("source_index", ()), strict=True)
    for number, origin in enumerate(origins, start=1):
        numbers[origin].append(number)
    return dict(numbers)


def _type_and_element(
    case: Case, branches: _Branches, quantity: str, element_type: str, index: float, side: str
) -> tuple[str, int]:
    quantity, element_type = quantity.lower(), element_type.lower()
    if not index.is_integer():
        raise InputError(f"element must be an index of the net's table {element_type}")
    if element_type == "bus" and quantity in _BUS_TYPES:
        is_supplied = index in case.buses.number or index in joined_buses(case)
        if not is_supplied and (index in case.data.bus[:, 0] or index in case.data.joined[:, 0]):
            raise _NotUsed("since its bus is not supplied")
        return _BUS_TYPES[quantity], int(index)
    if element_type not in _SIDES or quantity not in _BRANCH_TYPES:
        raise _NotUsed(f"since {quantity} at a {element_type} is not among the types that we take")
    numbers = branches.get((element_type, int(index)))
    if numbers is None:
        raise InputError(
            f"{case.name} has no {element_type} {index:.0f}; make the case with load_case(net), "
            "from the net that these meters belong to"
        )
    for name, (winding, end) in _SIDES[element_type].items():
        if side.lower() == name or _is_bus_of(case, side, numbers[winding], end):
            if numbers[winding] not in case.branches.number:
                raise _NotUsed(f"since its {element_type} is out of service")
            return _BRANCH_TYPES[quantity].format(end), numbers[winding]
    raise InputError(
        f"the side of a {element_type} must be {listing(_SIDES[element_type])} or one of its "
        f"buses, not {side!r}"
    )


def _is_bus_of(case: Case, side: str, branch: int, end: str) -> bool:
    if not side.removesuffix(".0").isdecimal():
        return False
    bus = int(side.removesuffix(".0"))
    return bool(joined_buses(case).get(bus, bus) == case.data.branch[branch - 1, int(end == "to")])


def _with_joined_buses_added(case: Case, readings: list[Reading]) -> list[Reading]:
    """Buses that closed switches join have one injection, which is the sum of their meters."""
    joined, kept = joined_buses(case), []
    standing = set(joined.values())
    groups: dict[tuple[str, int], dict[float, list[Reading]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for reading in readings:
        bus = joined.get(int(reading.element), int(reading.element))
        if reading.type in ("p_mw", "q_mvar") and bus in standing and reading.std > 0:
            groups[reading.type, bus][reading.element].append(reading)
        else:
            kept.append(reading)
    for (kind, bus), by_bus in groups.items():
        value = variance = 0.0
        for meters in by_bus.values():  # Several meters on one bus give their weighted mean.
            weights = np.array([meter.std**-2 for meter in meters])
            value += float(np.average([meter.value for meter in meters], weights=weights))
            variance += 1 / weights.sum()
        members = [meter for meters in by_bus.values() for meter in meters]
        label = " + ".join(meter.label for meter in members)
        kept.append(Reading(kind, bus, value, math.sqrt(variance), label, members[0].place))
    return kept

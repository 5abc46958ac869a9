"""A table of measurements, checked and brought to per unit."""

from typing import Any, NamedTuple

from rpf_opt.errors import InputError, listing, suggestion
from rpf_opt.files.tables import UserTable, read_table
from rpf_opt.grid.case import Case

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


def read_measurements(case: Case, source: Any) -> list[Measurement]:
    expected = f"the columns {listing(_COLUMNS)}"
    table = read_table(source, _COLUMNS.__contains__, expected, text_columns=("type",))
    if missing := [name for name in _COLUMNS if name not in table.columns]:
        raise InputError(f"{table.source}: no column {listing(missing)}; it needs {expected}")
    found = []
    for row, place in enumerate(table.places):
        try:
            found.append(_measurement(case, table, table.cells(row)))
        except InputError as error:
            raise InputError(f"{table.source}, {place}: {error}") from None
    return found


def _measurement(case: Case, table: UserTable, cells: dict[str, Any]) -> Measurement:
    kind = str(cells["type"]).strip().lower()
    if kind not in _TYPES:
        raise InputError(
            f"type {kind!r} is none of {listing(_TYPES, 7)}.{suggestion(kind, _TYPES)}"
        )
    element, value, std = (table.number(name, cells[name]) for name in _COLUMNS[1:])
    if element is None or value is None or std is None:
        raise InputError("element, value and std must each hold a number")
    if std <= 0:
        raise InputError(f"std must be above 0, not {std:g}")
    where, component = _TYPES[kind]
    case.require(where, int(element) if element.is_integer() else element)
    unit = 1.0 if kind == "vm_pu" else case.base_mva
    return Measurement(component, int(element), value / unit, std / unit)

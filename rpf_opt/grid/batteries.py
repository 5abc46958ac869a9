"""A table of batteries: one to a row, with units in the headings."""

import math
import re
import warnings
from collections.abc import Iterable
from typing import Any

from rpf_opt.errors import InputError, listing, suggestion
from rpf_opt.files.numerals import is_numeral
from rpf_opt.files.tables import UserTable, read_table
from rpf_opt.grid.case import Case
from rpf_opt.grid.injectors import Battery
from rpf_opt.grid.periods import find_table

_NEEDED = ("bus", "power_mw", "energy_mwh")
_EXPECTED = "the columns bus, power_mw and energy_mwh"
_ROUND_TRIP = "round_trip_efficiency"
_LIMIT = r"(?:max|maximum|rated|nom|nominal)"
_SHARE = {"": 1.0, "pu": 1.0, "percent": 0.01, "pct": 0.01}
# For each column: what its heading may say before the unit, and each unit's factor.
_HEADINGS = {
    "name": (r"name|id|label|(?:battery|storage|unit)(?:_?(?:name|id))?", {"": 1.0}),
    "bus": (r"(?:bus|node)(?:_?(?:i|id|no|nr|number))?", {"": 1.0}),
    "power_mw": (
        rf"(?:{_LIMIT}_?)?(?:p|power|rating|capacity|power_rating|)(?:_?{_LIMIT})?",
        {"mw": 1.0, "kw": 1e-3},
    ),
    "energy_mwh": (
        rf"(?:{_LIMIT}_?)?(?:e|energy|size|storage|capacity|energy_capacity|)(?:_?{_LIMIT})?",
        {"mwh": 1.0, "kwh": 1e-3},
    ),
    "reactive_mvar": (
        rf"(?:{_LIMIT}_?)?(?:q|reactive|reactive_power|)(?:_?{_LIMIT})?",
        {"mvar": 1.0, "kvar": 1e-3},
    ),
    "efficiency": (r"(?:one_?way_)?(?:efficiency|eff|eta)", _SHARE),
    _ROUND_TRIP: (r"round_?trip(?:_efficiency|_eff)?|rte", _SHARE),
    "start": (
        r"start|initial|(?:start_|initial_)?(?:soc|state_of_charge)(?:_start|_initial|_init|0)?",
        _SHARE,
    ),
}


def with_batteries(case: Case, source: Any) -> Case:
    """`case` with the batteries of a CSV path, a shipped name or a DataFrame, in their order."""
    table = read_table(
        find_table(source, "batteries"),
        _EXPECTED,
        lambda heading: _meaning(heading)[0] in _NEEDED,
        lambda heading: heading.isidentifier() and suggestion(heading, _NEEDED),
    )
    headings = _headings(table)
    names = _names(table, headings.pop("name", None))
    values, faults = table.numbers(list(headings.values()))
    faults = _stray_cells(table) | faults
    for k, name in enumerate(names):
        try:
            if k in faults:
                raise InputError(faults[k])
            row = dict(zip(headings, values[k].tolist(), strict=True))
            battery = _battery(row, headings, case.base_mva)
            bus = int(row["bus"]) if row["bus"].is_integer() else row["bus"]
            case = case.with_injector(battery, bus=bus, name=name)
        except InputError as error:
            raise InputError(f"{table.source}, {table.places[k]}: {error}") from None
    return case


def _meaning(heading: str) -> tuple[str, float]:
    """Our name for a column, or "", and the factor to our unit. `Power (kW)` is power_mw."""
    words = re.findall(r"[^\W_]+", heading.replace("%", " percent"))
    if not words:
        return "", 1.0
    for column, (pattern, units) in _HEADINGS.items():
        for stem, unit in ((words[:-1], words[-1]), (words, "")):
            if unit in units and re.fullmatch(pattern, "_".join(stem)):
                return column, units[unit]
    return "", 1.0


def _headings(table: UserTable) -> dict[str, str]:
    """The user's heading for each of our columns. Unknown numbers may be a misspelt rating."""
    found: dict[str, str] = {}
    remarks = []
    for k, heading in enumerate(table.columns):
        column = _meaning(heading)[0]
        if column == "name" and column in found:  # of `id` and `name`, the name
            found[column] = heading if "name" in heading else found[column]
        elif column in found:
            raise InputError(f"{table.source}: {found[column]} and {heading} both give {column}")
        elif column:
            found[column] = heading
        elif heading and (any(map(is_numeral, table.text(k))) or _nearest(heading, _HEADINGS)):
            known = listing((name for name in _HEADINGS if name != _ROUND_TRIP), 7)
            mend = _nearest(heading, _HEADINGS) or f" Remove it; the columns are {known}."
            raise InputError(f"{table.source}: a battery has nothing called {heading}.{mend}")
        elif heading:
            remarks.append(heading)
    if missing := [column for column in _NEEDED if column not in found]:
        raise InputError(f"{table.source}: no column {listing(missing)}; it needs {_EXPECTED}")
    if "efficiency" in found and _ROUND_TRIP in found:
        raise InputError(
            f"{table.source}: give {found['efficiency']} or {found[_ROUND_TRIP]}, not both"
        )
    if remarks:
        warnings.warn(f"{table.source}: the column {listing(remarks)} is left out", stacklevel=3)
    return found


def _nearest(heading: str, known: Iterable[str]) -> str:
    """Only for a heading that starts alike: `status` is a remark, and no misspelt `start`."""
    return suggestion(heading, (name for name in known if name[:4] == heading[:4]))


def _names(table: UserTable, heading: str | None) -> list[str]:
    """Controls are called `name.p`, so `North 1` becomes North_1, and 7 becomes b7."""
    is_index = not table.columns[0] and not all(map(is_numeral, table.text(0)))
    if heading is None and not is_index:
        return [f"b{k}" for k in range(len(table.places))]
    cells = table.text(0 if heading is None else table.columns.index(heading))
    names, changed = [], []
    first: dict[str, str] = {}
    for k, (cell, place) in enumerate(zip(cells, table.places, strict=True)):
        name = cell
        if not name.isidentifier():
            name = "_".join("".join(c if f"b{c}".isidentifier() else " " for c in cell).split())
            name = name if name.isidentifier() else f"b{name or k}"
            changed += [f"{cell!r} is called {name}"] if cell else []
        # The headings of a table of periods, such as `name.p`, know no letter case.
        if name.lower() in first:
            raise InputError(
                f"{table.source}, {place}: the name {name} is taken by {first[name.lower()]}; "
                "give each battery its own"
            )
        first[name.lower()] = place
        names.append(name)
    if changed:
        warnings.warn(f"{table.source}: {listing(changed, 3)}", stacklevel=3)
    return names


def _stray_cells(table: UserTable) -> dict[int, str]:
    """Only the first column may lack a heading, as the index that `to_csv()` writes does."""
    return {
        row: f"the cell {cell!r} has no heading"
        for k, heading in enumerate(table.columns)
        if not heading and any(table.columns[:k])
        for row, cell in enumerate(table.text(k))
        if cell
    }


def _battery(row: dict[str, float], headings: dict[str, str], base_mva: float) -> Battery:
    """Errors give the user's own heading and number, which `Battery` would have in per unit."""
    given = {}
    for column, written in row.items():
        heading, factor = headings[column], _meaning(headings[column])[1]
        if math.isnan(written):
            if column in _NEEDED:
                raise InputError(f"{heading} is empty")
        elif column != "bus":
            given[column] = written * factor
            if mend := _out_of_range(column, given[column], factor):
                raise InputError(f"{heading} is {written:g}, but must be {mend}")
    return Battery(
        given["power_mw"] / base_mva,
        given["energy_mwh"] / base_mva,
        reactive=given.get("reactive_mvar", 0.0) / base_mva,
        efficiency=given.get("efficiency", math.sqrt(given.get(_ROUND_TRIP, 1.0))),
        start=given.get("start"),
    )


def _out_of_range(column: str, value: float, factor: float) -> str:
    may_be_zero = column in ("reactive_mvar", "start")
    if value < 0 or (value == 0 and not may_be_zero):
        return "0 or more" if may_be_zero else "above 0"
    if _HEADINGS[column][1] is _SHARE and value > 1:
        hint = f"; for per cent, call the column {column}_percent"
        return f"a share of at most 1{hint}" if factor == 1 else "at most 100"
    return ""

"""A table of batteries: one to a row, with units in the headings."""

import math
import re
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.errors import InputError, listing, suggestion
from rpf_opt.files.numerals import is_numeral
from rpf_opt.files.tables import UserTable, read_table
from rpf_opt.grid.case import Case
from rpf_opt.grid.injectors import Battery, out_of_range
from rpf_opt.tables.periods import find_table

_NEEDED = ("bus", "power_mw", "energy_mwh")
_EXPECTED = "the columns bus, power_mw and energy_mwh"
_ROUND_TRIP, _LEAST_ENERGY = "round_trip_efficiency", "least_mwh"
_POWER, _ETA = r"(?:p|power|rating|capacity|power_rating)", r"(?:efficiency|eff|eta)"
_IN, _OUT = r"(?:charge|charging|store|in|c)", r"(?:discharge|discharging|dispatch|out|d)"
_SOC, _MIN = r"(?:soc|state_of_charge)", r"(?:min|minimum)"
_MW, _MWH = {"mw": 1.0, "kw": 1e-3}, {"mwh": 1.0, "kwh": 1e-3}
_LIMIT = r"(?:max|maximum|rated|nom|nominal)"
_SHARE = {"": 1.0, "pu": 1.0, "percent": 0.01, "pct": 0.01}


def _way(direction: str) -> str:
    return rf"{direction}(?:_?{_POWER})?|{_POWER}_(?:{_LIMIT}_)?{direction}"


# For each column: what its heading may say before the unit, and each unit's factor.
_HEADINGS = {
    "name": (r"name|id|label|(?:battery|storage|unit)(?:_?(?:name|id))?", {"": 1.0}),
    "bus": (r"(?:bus|node)(?:_?(?:i|id|no|nr|number))?", {"": 1.0}),
    "power_mw": (rf"(?:{_LIMIT}_?)?(?:{_POWER}|{_way(_OUT)}|)(?:_?{_LIMIT})?", _MW),
    "energy_mwh": (
        rf"(?:{_LIMIT}_?)?(?:e|energy|size|storage|capacity|energy_capacity|)(?:_?{_LIMIT})?",
        _MWH,
    ),
    "reactive_mvar": (
        rf"(?:{_LIMIT}_?)?(?:q|reactive|reactive_power|)(?:_?{_LIMIT})?",
        {"mvar": 1.0, "kvar": 1e-3},
    ),
    "efficiency": (rf"(?:one_?way_|{_OUT}_)?{_ETA}(?:_{_OUT})?", _SHARE),
    _ROUND_TRIP: (r"round_?trip(?:_efficiency|_eff)?|rte", _SHARE),
    "start": (
        rf"start|initial|(?:start_|initial_)?{_SOC}(?:_start|_initial|_init|0)?",
        _SHARE,
    ),
    "charge_power_mw": (rf"(?:{_LIMIT}_?)?(?:{_way(_IN)})(?:_?{_LIMIT})?", _MW),
    "charge_efficiency": (rf"{_IN}_{_ETA}|{_ETA}_{_IN}", _SHARE),
    "least": (rf"least|reserve|{_MIN}_?{_SOC}|(?:{_SOC}|e)_?{_MIN}", _SHARE),
    _LEAST_ENERGY: (rf"least|reserve|{_MIN}_?(?:e|energy)|(?:e|energy)_?{_MIN}", _MWH),
    "loss": (r"loss|standing_loss|self_?discharge(?:_rate)?", _SHARE),
    "wear": (
        r"wear(?:_cost)?|(?:degradation|cycle|cycling|marginal)_cost",
        {"": 1.0, "mwh": 1.0, "kwh": 1e3},
    ),
}
_ARGUMENTS = {  # of `Battery`, where a column has another name
    "power_mw": "power",
    "energy_mwh": "energy",
    "reactive_mvar": "reactive",
    "charge_power_mw": "charge_power",
}
_EXCLUSIVE = (
    ("efficiency", _ROUND_TRIP),
    ("charge_efficiency", _ROUND_TRIP),
    ("least", _LEAST_ENERGY),
)
_HOURS_IN = {"h": 1, "hour": 1, "d": 24, "day": 24, "month": 730}  # what a loss may be given per


def with_batteries(case: Case, source: Any) -> Case:
    """`case` with the batteries of a CSV path, a shipped name or a DataFrame, in their order."""
    table = read_table(
        find_table(source, "batteries"),
        _EXPECTED,
        lambda heading: _meaning(heading).column in _NEEDED,
        lambda heading: heading.isidentifier() and suggestion(heading, _NEEDED),
    )
    headings = _headings(table)
    names = _names(table, headings.pop("name", None))
    shares = [heading for column, heading in headings.items() if _HEADINGS[column][1] is _SHARE]
    percents = {heading: 0.01 / _meaning(heading).factor for heading in shares}
    values, faults = table.numbers(list(headings.values()), percents)
    _mend_percents(table, headings, values)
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


class _Meaning(NamedTuple):
    column: str  # our name for it, or nothing
    factor: float = 1.0  # to our unit
    hours: int = 1  # in which a loss is lost


def _meaning(heading: str) -> _Meaning:
    """`Power (kW)` is power_mw, and `self-discharge (%/day)` is loss."""
    words, hours = re.findall(r"[^\W_]+", heading.replace("%", " percent")), 1
    words = [word for word in words if word not in ("per", "usd", "eur", "gbp")]
    if len(words) > 1 and words[-1] in _HOURS_IN and re.search("loss|self", heading):
        hours = _HOURS_IN[words.pop()]
    for column, (pattern, units) in _HEADINGS.items() if words else ():
        for stem, unit in ((words[:-1], words[-1]), (words, "")):
            if unit in units and re.fullmatch(pattern, "_".join(stem)):
                return _Meaning(column, units[unit], hours)
    return _Meaning("")


def _mend_percents(table: UserTable, headings: dict[str, str], values: np.ndarray) -> None:
    """A cell that a spreadsheet shows as 95% is 0.95 once pandas has read it."""
    for (column, heading), cells in zip(headings.items(), values.T, strict=True):
        if _meaning(heading).factor != 0.01 or column == "loss":
            continue
        text = table.text(table.columns.index(heading))
        is_share = (cells > 0) & (cells < 1) & np.array(["%" not in cell for cell in text])
        if column.endswith("efficiency"):
            is_share |= cells == 1
        if is_share.any():
            example = cells[is_share][0]
            verdict = f"{example:g} per cent; write {100 * example:g} if a share is meant"
            if column.endswith("efficiency"):
                cells[is_share], verdict = 100 * cells[is_share], f"{100 * example:g} per cent"
            message = f"{table.source}: {example:g} under {heading} is taken as {verdict}"
            warnings.warn(message, stacklevel=4)


def _headings(table: UserTable) -> dict[str, str]:
    """The user's heading for each of our columns. Unknown numbers may be a misspelt rating."""
    found: dict[str, str] = {}
    remarks = []
    for k, heading in enumerate(table.columns):
        column = _meaning(heading).column
        if column == "name" and column in found:  # of `id` and `name`, the name
            found[column] = heading if "name" in heading else found[column]
        elif column in found:
            raise InputError(f"{table.source}: {found[column]} and {heading} both give {column}")
        elif column:
            found[column] = heading
        elif heading and (any(map(is_numeral, table.text(k))) or _nearest(heading, _HEADINGS)):
            known = ", ".join(
                name for name in _HEADINGS if name not in (_ROUND_TRIP, _LEAST_ENERGY)
            )
            mend = _nearest(heading, _HEADINGS) or f" Remove it; the columns are {known}."
            raise InputError(f"{table.source}: a battery has nothing called {heading}.{mend}")
        elif heading:
            remarks.append(heading)
    if missing := [column for column in _NEEDED if column not in found]:
        raise InputError(f"{table.source}: no column {listing(missing)}; it needs {_EXPECTED}")
    for one, other in (pair for pair in _EXCLUSIVE if found.keys() >= set(pair)):
        raise InputError(f"{table.source}: give {found[one]} or {found[other]}, not both")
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
    if empty := [headings[column] for column in _NEEDED if math.isnan(row[column])]:
        raise InputError(f"{empty[0]} is empty")
    given, size = {}, row["energy_mwh"] * _meaning(headings["energy_mwh"]).factor
    for column, written in row.items():
        if math.isnan(written) or column == "bus":
            continue
        _, factor, hours = _meaning(headings[column])
        name, value = _ARGUMENTS.get(column, column), written * factor
        if column == _ROUND_TRIP:
            name = "efficiency"
        elif column == _LEAST_ENERGY and size > 0:
            name, value = "least", value / size
        if mend := out_of_range(name, value):
            if column == _LEAST_ENERGY:
                mend = f"from 0 to {headings['energy_mwh']}"
            elif column == "power_mw" and "charge_power_mw" not in row:
                mend = "above 0"
            elif value > 1 and factor != 1:
                mend = "at most 100"
            elif value > 1:
                mend = f"a share of at most 1; for per cent, call the column {column}_percent"
            raise InputError(f"{headings[column]} is {written:g}, but must be {mend}")
        value = math.sqrt(value) if column == _ROUND_TRIP else value
        value = 1 - (1 - value) ** (1 / hours) if hours > 1 else value
        given[name] = value / base_mva if column in _ARGUMENTS else value
    if not (given["power"] or given.get("charge_power")):
        raise InputError(f"{headings['power_mw']} is 0, but must be above 0")
    return Battery(**given)

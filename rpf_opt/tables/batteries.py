"""Reading a table of batteries, which has one battery to a row and units in the headings."""

import math
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.errors import InputError, listing, suggestion
from rpf_opt.files.labels import stray_cells
from rpf_opt.files.numerals import is_numeral
from rpf_opt.files.tables import UserTable, read_table
from rpf_opt.grid.case import Case
from rpf_opt.grid.injectors import Battery, out_of_range
from rpf_opt.tables.periods import find_table

_REQUIRED = ("bus", "power_mw", "energy_mwh")
_EXPECTED = "the columns bus, power_mw and energy_mwh"
# These two columns are other ways to give `efficiency` and `least`.
_ROUND_TRIP = "round_trip_efficiency"
_LEAST_ENERGY = "least_mwh"

# Patterns for the words that users' headings have for each idea.
_POWER = r"(?:p|power|rating|capacity|power_rating)"
_EFFICIENCY = r"(?:efficiency|eff|eta)"
_CHARGE = r"(?:charge|charging|store|in|c)"
_DISCHARGE = r"(?:discharge|discharging|dispatch|out|d)"
_SOC = r"(?:soc|state_of_charge)"
_MIN = r"(?:min|minimum)"
_LIMIT = r"(?:max|maximum|rated|nom|nominal)"

# The units that a heading may end in, each with its factor to our unit.
_MW = {"mw": 1.0, "kw": 1e-3}
_MWH = {"mwh": 1.0, "kwh": 1e-3}
_SHARE = {"": 1.0, "pu": 1.0, "percent": 0.01, "pct": 0.01}


def _power_pattern(direction: str) -> str:
    """Match a power in one direction, such as `charge_power` or `p_max_out`."""
    return rf"{direction}(?:_?{_POWER})?|{_POWER}_(?:{_LIMIT}_)?{direction}"


# For each of our columns: what its heading may say before the unit, and the units it may have.
_HEADINGS = {
    "name": (r"name|id|label|(?:battery|storage|unit)(?:_?(?:name|id))?", {"": 1.0}),
    "bus": (r"(?:bus|node)(?:_?(?:i|id|no|nr|number))?", {"": 1.0}),
    "power_mw": (rf"(?:{_LIMIT}_?)?(?:{_POWER}|{_power_pattern(_DISCHARGE)}|)(?:_?{_LIMIT})?", _MW),
    "energy_mwh": (
        rf"(?:{_LIMIT}_?)?(?:e|energy|size|storage|capacity|energy_capacity|)(?:_?{_LIMIT})?",
        _MWH,
    ),
    "reactive_mvar": (
        rf"(?:{_LIMIT}_?)?(?:q|reactive|reactive_power|)(?:_?{_LIMIT})?",
        {"mvar": 1.0, "kvar": 1e-3},
    ),
    "efficiency": (rf"(?:one_?way_|{_DISCHARGE}_)?{_EFFICIENCY}(?:_{_DISCHARGE})?", _SHARE),
    _ROUND_TRIP: (r"round_?trip(?:_efficiency|_eff)?|rte", _SHARE),
    "start": (
        rf"start|initial|(?:start_|initial_)?{_SOC}(?:_start|_initial|_init|0)?",
        _SHARE,
    ),
    "charge_power_mw": (rf"(?:{_LIMIT}_?)?(?:{_power_pattern(_CHARGE)})(?:_?{_LIMIT})?", _MW),
    "charge_efficiency": (rf"{_CHARGE}_{_EFFICIENCY}|{_EFFICIENCY}_{_CHARGE}", _SHARE),
    "least": (rf"least|reserve|{_MIN}_?{_SOC}|(?:{_SOC}|e)_?{_MIN}", _SHARE),
    _LEAST_ENERGY: (rf"least|reserve|{_MIN}_?(?:e|energy)|(?:e|energy)_?{_MIN}", _MWH),
    "loss": (r"loss|standing_loss|self_?discharge(?:_rate)?", _SHARE),
    "wear": (
        r"wear(?:_cost)?|(?:degradation|cycle|cycling|marginal)_cost",
        {"": 1.0, "mwh": 1.0, "kwh": 1e3},
    ),
}
# The columns that `Battery` takes in per unit, each with the name of its argument.
_PER_UNIT_ARGUMENTS = {
    "power_mw": "power",
    "energy_mwh": "energy",
    "reactive_mvar": "reactive",
    "charge_power_mw": "charge_power",
}
# A table may have only one column of each pair.
_EXCLUSIVE = (
    ("efficiency", _ROUND_TRIP),
    ("charge_efficiency", _ROUND_TRIP),
    ("least", _LEAST_ENERGY),
)
# The hours in each span of time that a loss may be given per. A month is a twelfth of 8760 h.
_HOURS_IN = {"h": 1, "hour": 1, "d": 24, "day": 24, "month": 730}


def with_batteries(case: Case, source: Any) -> Case:
    """Add the batteries of a file, a shipped table or a DataFrame to `case`, in their order."""
    table = read_table(
        find_table(source, "batteries"),
        _EXPECTED,
        lambda heading: _meaning(heading).column in _REQUIRED,
        lambda heading: heading.isidentifier() and suggestion(heading, _REQUIRED),
    )
    headings = _match_headings(table)
    names = _battery_names(table, headings.pop("name", None))
    shares = [heading for column, heading in headings.items() if _HEADINGS[column][1] is _SHARE]
    percents = {heading: 0.01 / _meaning(heading).factor for heading in shares}
    values, faults = table.numbers(list(headings.values()), percents)
    _check_percentages(table, headings, values)
    faults = stray_cells(table) | faults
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
    """What a user's heading stands for."""

    column: str  # our name for the column, or "" if the heading is unknown
    factor: float = 1.0  # from the heading's unit to ours
    hours: int = 1  # the time over which a loss is given


def _meaning(heading: str) -> _Meaning:
    """For example, `Power (kW)` is power_mw, and `self-discharge (%/day)` is loss."""
    words = re.findall(r"[^\W_]+", heading.replace("%", " percent"))
    words = [word for word in words if word not in ("per", "usd", "eur", "gbp")]
    if not words:
        return _Meaning("")
    hours = 1
    if len(words) > 1 and words[-1] in _HOURS_IN and re.search("loss|self", heading):
        hours = _HOURS_IN[words.pop()]
    for column, (pattern, units) in _HEADINGS.items():
        for stem, unit in ((words[:-1], words[-1]), (words, "")):
            if unit in units and re.fullmatch(pattern, "_".join(stem)):
                return _Meaning(column, units[unit], hours)
    return _Meaning("")


def _check_percentages(table: UserTable, headings: dict[str, str], values: np.ndarray) -> None:
    """Warn of numbers below 1 in a column in per cent, and correct efficiencies in `values`.

    A cell that a spreadsheet shows as 95% is 0.95 once pandas has read it. No battery has an
    efficiency of 0.95%, but a state of charge of 0.95% may be meant, so that is left as it is.
    """
    for (column, heading), cells in zip(headings.items(), values.T, strict=True):
        if _meaning(heading).factor != _SHARE["percent"] or column == "loss":
            continue
        text = table.text(table.columns.index(heading))
        is_share = (cells > 0) & (cells < 1) & np.array(["%" not in cell for cell in text])
        is_efficiency = column.endswith("efficiency")
        if is_efficiency:
            is_share |= cells == 1
        if not is_share.any():
            continue
        example = cells[is_share][0]
        if is_efficiency:
            cells[is_share] *= 100
            taken_as = f"{100 * example:g} per cent"
        else:
            taken_as = f"{example:g} per cent; write {100 * example:g} if a share is meant"
        warnings.warn(
            f"{table.source}: {example:g} under {heading} is taken as {taken_as}", stacklevel=4
        )


def _match_headings(table: UserTable) -> dict[str, str]:
    """Return the user's heading for each of our columns that the table has.

    An unknown column of text is left out. One of numbers may be a misspelt rating, and is refused.
    """
    headings: dict[str, str] = {}
    left_out = []
    for k, heading in enumerate(table.columns):
        if not heading:
            continue
        column = _meaning(heading).column
        if not column:
            if any(map(is_numeral, table.text(k))) or _suggest_column(heading):
                raise _unknown_column(table, heading)
            left_out.append(heading)
        elif column not in headings:
            headings[column] = heading
        elif column != "name":
            raise InputError(
                f"{table.source}: {headings[column]} and {heading} both give {column}; "
                "keep only one"
            )
        elif "name" in heading:  # A table with both `id` and `name` is named by the latter.
            headings[column] = heading
    missing = [column for column in _REQUIRED if column not in headings]
    if missing:
        raise InputError(
            f"{table.source}: there is no column {listing(missing)}; it needs {_EXPECTED}"
        )
    for one, other in _EXCLUSIVE:
        if one in headings and other in headings:
            raise InputError(f"{table.source}: give {headings[one]} or {headings[other]}, not both")
    if left_out:
        warnings.warn(
            f"{table.source}: the column {listing(left_out)} is left out, since it is not a "
            "property of a battery",
            stacklevel=3,
        )
    return headings


def _unknown_column(table: UserTable, heading: str) -> InputError:
    known = ", ".join(name for name in _HEADINGS if name not in (_ROUND_TRIP, _LEAST_ENERGY))
    advice = _suggest_column(heading) or f" Remove it; the columns are {known}."
    return InputError(f"{table.source}: a battery has nothing called {heading}.{advice}")


def _suggest_column(heading: str) -> str:
    """Suggest only a column that starts alike, so that `status` is no misspelt `start`."""
    return suggestion(heading, (name for name in _HEADINGS if name[:4] == heading[:4]))


def _battery_names(table: UserTable, heading: str | None) -> list[str]:
    """Take the names from the column `heading`, or else from the index, or else count from b0."""
    if heading is not None:
        cells = table.text(table.columns.index(heading))
    elif not table.columns[0] and not all(map(is_numeral, table.text(0))):
        cells = table.text(0)
    else:
        return [f"b{k}" for k in range(len(table.places))]
    names = []
    renamed = []
    place_of_name: dict[str, str] = {}
    for k, (cell, place) in enumerate(zip(cells, table.places, strict=True)):
        name = _as_identifier(cell, k)
        if cell and name != cell:
            renamed.append(f"{cell!r} is called {name}")
        # Names must differ by more than letter case, which a table of periods ignores.
        if name.lower() in place_of_name:
            raise InputError(
                f"{table.source}, {place}: the name {name} is taken by "
                f"{place_of_name[name.lower()]}; give each battery its own"
            )
        place_of_name[name.lower()] = place
        names.append(name)
    if renamed:
        warnings.warn(
            f"{table.source}: {listing(renamed, 3)}, because a battery's name must be a Python "
            "identifier",
            stacklevel=3,
        )
    return names


def _as_identifier(cell: str, row: int) -> str:
    """Controls are called `name.p`, so `North 1` becomes North_1, and 7 becomes b7."""
    if cell.isidentifier():
        return cell
    words = "".join(c if f"b{c}".isidentifier() else " " for c in cell).split()
    name = "_".join(words)
    return name if name.isidentifier() else f"b{name or row}"


def _battery(row: dict[str, float], headings: dict[str, str], base_mva: float) -> Battery:
    """Make the battery of one row.

    The ranges are checked here, so that an error gives the user's own heading and number.
    `Battery` would give the number in per unit.
    """
    for column in _REQUIRED:
        if math.isnan(row[column]):
            raise InputError(f"{headings[column]} is empty, but every battery needs a value there")
    energy_mwh = row["energy_mwh"] * _meaning(headings["energy_mwh"]).factor
    arguments = {}
    for column, written in row.items():
        if math.isnan(written) or column == "bus":
            continue
        meaning = _meaning(headings[column])
        argument = _PER_UNIT_ARGUMENTS.get(column, column)
        value = written * meaning.factor
        if column == _ROUND_TRIP:
            argument = "efficiency"
        elif column == _LEAST_ENERGY and energy_mwh > 0:
            argument = "least"
            value /= energy_mwh
        if out_of_range(argument, value):
            allowed = _allowed_range(column, argument, value, headings)
            raise InputError(f"{headings[column]} is {written:g}, but must be {allowed}")
        if column == _ROUND_TRIP:
            value = math.sqrt(value)
        if meaning.hours > 1:  # The loss compounds from hour to hour.
            value = 1 - (1 - value) ** (1 / meaning.hours)
        if column in _PER_UNIT_ARGUMENTS:
            value /= base_mva
        arguments[argument] = value
    if not (arguments["power"] or arguments.get("charge_power")):
        raise InputError(f"{headings['power_mw']} is 0, but must be above 0")
    return Battery(**arguments)


def _allowed_range(column: str, argument: str, value: float, headings: dict[str, str]) -> str:
    """Say what a value that is out of range must be, in the terms of the user's table."""
    if column == _LEAST_ENERGY:
        return f"from 0 to {headings['energy_mwh']}"
    if column == "power_mw" and "charge_power_mw" not in headings:
        return "above 0"
    if value > 1 and _meaning(headings[column]).factor != 1:
        return "at most 100"
    if value > 1:
        return f"a share of at most 1; for per cent, call the column {column}_percent"
    return out_of_range(argument, value)

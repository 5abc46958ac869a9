"""Reading a table of the units that a schedule commits, which has one generator to a row."""

import math
import re
import warnings
from typing import Any

from rpf_opt.errors import InputError, listing, suggestion
from rpf_opt.files.labels import stray_cells
from rpf_opt.files.numerals import is_numeral
from rpf_opt.files.tables import UserTable, read_table
from rpf_opt.grid.case import Case
from rpf_opt.grid.commitment import Unit, default_unit, with_units

# The units that a heading may end in, each with its factor to our unit.
_HOURS = {"": 1.0, "h": 1.0, "hr": 1.0, "hrs": 1.0, "hours": 1.0, "min": 1 / 60, "minutes": 1 / 60}
_MW = {"mw": 1.0, "kw": 1e-3, "gw": 1e3}
_RATE = {f"{p}{t}": a / b for p, a in _MW.items() for t, b in _HOURS.items() if t}
_PLAIN = {"": 1.0}
_START, _STOP = "start(?:up)?", "(?:stop|shutdown)"
# For each of our columns: what its heading may say before the unit, and the units it may have.
# Both are compared without anything but their letters.
_HEADINGS = {
    "generator": ("(?:generator|gen|unit)(?:id|no|nr|number)?", _PLAIN),
    "min_up_h": ("min(?:imum)?up(?:time)?", _HOURS),
    "min_down_h": ("min(?:imum)?down(?:time)?", _HOURS),
    "start_cost": (f"{_START}costs?", _PLAIN),
    "stop_cost": (f"{_STOP}costs?", _PLAIN),
    "ramp_mw_per_h": ("ramp(?:rate|limit)?", _RATE),
    "start_mw": (f"{_START}(?:limit|power)?", _MW),
    "stop_mw": (f"{_STOP}(?:limit|power)?", _MW),
    "reserve_mw": ("(?:max)?(?:spinning)?reserve", _MW),
    "hours_before": ("hoursbefore", _PLAIN),
    "zone": ("(?:reserve)?zone", _PLAIN),
}
_FILLERS = ("in", "per", "usd", "eur", "gbp")


def with_commitment(case: Case, source: Any) -> Case:
    table = read_table(
        source,
        "the column generator",
        lambda heading: _meaning(heading)[0],
        lambda heading: heading.isidentifier() and suggestion(heading, _HEADINGS),
    )
    headings = _match_headings(table)
    generators = table.text(table.columns.index(headings.pop("generator")))
    zones = [""] * len(generators)
    if "zone" in headings:
        zones = table.text(table.columns.index(headings.pop("zone")))
    values, faults = table.with_nan_as_empty().numbers(list(headings.values()))
    faults = stray_cells(table) | faults
    units: dict[int, Unit] = {}
    for k, place in enumerate(table.places):
        try:
            if k in faults:
                raise InputError(faults[k])
            generator = _generator(case, generators[k])
            if generator in units:
                raise InputError(f"generator {generator} has a row already; keep only one")
            row = dict(zip(headings, values[k].tolist(), strict=True))
            units[generator] = _unit(case, generator, row, headings)
        except InputError as error:
            raise InputError(f"{table.source}, {place}: {error}") from None
    return with_units(case, units, dict(zip(units, _spelt_alike(zones), strict=True)))


def _spelt_alike(zones: list[str]) -> list[str]:
    """A heading `reserve_mw[zone]` ignores letter case and spacing. The first spelling stands."""
    # A column with an empty cell comes from pandas as floats, in which zone 1 is written 1.0.
    zones = [re.sub(r"^(\d+)[.,]0+$", r"\1", zone) for zone in zones]
    first: dict[str, str] = {}
    return [first.setdefault(re.sub(r"[\s_]+", "", zone.casefold()), zone) for zone in zones]


def _meaning(heading: str) -> tuple[str, float]:
    """Our name for the column and the factor to its unit, or "" if the heading is unknown."""
    words = "".join(word for word in re.findall(r"[^\W_]+", heading) if word not in _FILLERS)
    for column, (pattern, units) in _HEADINGS.items():
        for unit, factor in units.items():
            if re.fullmatch(pattern + unit, words):
                return column, factor
    return "", 1.0


def _match_headings(table: UserTable) -> dict[str, str]:
    """An unknown column of text is left out. One of numbers may be misspelt, and is refused."""
    headings: dict[str, str] = {}
    left_out = []
    for k, heading in enumerate(table.columns):
        column = _meaning(heading)[0]
        if column in headings:
            raise InputError(
                f"{table.source}: {headings[column]} and {heading} both give {column}; "
                "keep only one"
            )
        if column:
            headings[column] = heading
        elif heading and any(map(is_numeral, table.text(k))):
            advice = suggestion(heading, _HEADINGS)
            advice = advice or f" Remove it; the columns are {listing(_HEADINGS, len(_HEADINGS))}."
            raise InputError(f"{table.source}: a unit has nothing called {heading}.{advice}")
        elif heading:
            left_out.append(heading)
    if "generator" not in headings:
        raise InputError(
            f"{table.source}: there is no column generator, which says whose row it is"
        )
    if left_out:
        warnings.warn(
            f"{table.source}: the column {listing(left_out)} is left out, since it is not a "
            "property of a unit",
            stacklevel=4,
        )
    return headings


def _generator(case: Case, cell: str) -> int:
    if not cell:
        raise InputError("generator is empty, but every unit needs its number or its name there")
    names = case.data.labels.get("gen", {}).get("name", [])
    number: Any = cell
    if match := re.fullmatch(r"(\d{1,18})(?:[.,]0+)?", cell):
        number = int(match[1])
    elif names.count(cell) == 1:
        number = names.index(cell) + 1
    try:
        case.require("generator", number)
    except InputError as error:
        raise InputError(f"in the column generator, {error}") from None
    return number


def _unit(case: Case, generator: int, row: dict[str, float], headings: dict[str, str]) -> Unit:
    least_mw = case.base_mva * case.generators.p_min[case.require("generator", generator)]
    given = {}
    for column, written in row.items():
        if math.isnan(written):
            continue
        heading = headings[column]
        given[column] = value = written * _meaning(heading)[1]
        if column == "hours_before" and value == 0:
            raise InputError(
                f"{heading} is 0, which says neither on nor off; give a positive number for on, or "
                "a negative one for off"
            )
        if column != "hours_before" and value < 0:
            raise InputError(f"{heading} is {written:g}, but must not be negative")
        if (
            column in ("start_mw", "stop_mw")
            and value < least_mw
            and not math.isclose(value, least_mw)
        ):
            raise InputError(
                f"{heading} is {written:g}, but generator {generator} gives at least {least_mw:g} "
                f"MW, so it could never {column.removesuffix('_mw')}"
            )
    return default_unit(case, generator)._replace(**given)

"""Reading the column of a table that gives the duration of each period."""

import re
import warnings

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.files.labels import counts_evenly
from rpf_opt.files.numerals import is_numeral
from rpf_opt.files.tables import UserTable

_HOURS_PER_UNIT = {"h": 1.0, "min": 1 / 60, "s": 1 / 3600, "d": 24.0}
_UNITS = r"(?P<h>h|hrs?|hours?)|(?P<min>min|mins|minutes?)|(?P<s>s|sec|seconds?)|(?P<d>d|days?)"
_HEADING = re.compile(
    r"(?:(?:period|step|time|interval)_?)?(?:duration|length|dt|delta_?t|weight(?:ing)?)s?"
    rf"(?:_(?:in_)?(?:{_UNITS}))?"
)
# A column with one of these headings may give durations, or may only number the rows.
_AMBIGUOUS_HEADINGS = {"hours": 1.0, "minutes": 1 / 60}  # hours per unit
# Up to this many rows, durations such as 1, 2, 3 may count up by chance, so the user is told.
_MAX_ROWS_RISING_BY_CHANCE = 4


def read_durations(table: UserTable) -> tuple[str, np.ndarray | None]:
    """Return the heading of the column of durations and its values in hours, or ("", None)."""
    names = list(filter(_match_heading, table.columns))
    if not names:
        ambiguous = [name for name in table.columns if name in _AMBIGUOUS_HEADINGS]
        names = [name for name in ambiguous if _holds_durations(table, name)]
    if len(names) > 1:
        raise InputError(
            f"{table.source}: {listing(names)} each give the periods' lengths; keep only one"
        )
    if not names:
        return "", None
    name = names[0]
    if "weight" in name:
        warnings.warn(
            f"{table.source}: the column {name} is taken as the periods' lengths, so a battery "
            "also charges and a generator ramps for that long; call it duration_h if that is "
            "meant, or else remove it and weigh period_cost in an objective of your own",
            stacklevel=5,
        )
    cells = table.text(table.columns.index(name))
    if _are_numerals(cells):
        values = table.numbers(names)[0][:, 0]
        hours = values * _hours_per_unit(table.source, name, values)
    else:
        hours = np.array([_parse_hours(cell) for cell in cells])
    bad_rows = np.flatnonzero(~(hours > 0))
    if len(bad_rows):
        row = bad_rows[0]
        raise InputError(
            f"{table.source}, {table.places[row]}: {name} is {cells[row][:40]!r}, "
            "but a period's length must be above 0"
        )
    return name, hours


def _match_heading(heading: str) -> re.Match[str] | None:
    """Match the words of a heading such as `duration_(min)`, whatever stands between them."""
    return _HEADING.fullmatch("_".join(re.findall(r"[^\W_]+", heading)))


def _are_numerals(cells: list[str]) -> bool:
    return all(is_numeral(cell) for cell in cells if cell)


def _holds_durations(table: UserTable, name: str) -> bool:
    """Whether a column such as `hours` is no label. A label counts up, or starts from 0."""
    if not _are_numerals(table.text(table.columns.index(name))):
        return False
    values = table.numbers([name])[0][:, 0]
    if values[0] == 0:
        return False
    if not counts_evenly(values):
        return True
    if len(values) <= _MAX_ROWS_RISING_BY_CHANCE:
        warnings.warn(
            f"{table.source}: the column {name} counts up, so it is taken as a label; call it "
            f"duration_{name} if it gives lengths, or {name[:-1]} if it is a label",
            stacklevel=5,
        )
    return False


def _hours_per_unit(source: str, name: str, values: np.ndarray) -> float:
    """Without a unit in the heading the values are hours, unless they look like minutes."""
    if name in _AMBIGUOUS_HEADINGS:
        return _AMBIGUOUS_HEADINGS[name]
    match = _match_heading(name)
    if match and match.lastgroup:
        return _HOURS_PER_UNIT[match.lastgroup]
    if np.all(values % 5 == 0):
        raise InputError(
            f"{source}: the durations could be hours or minutes; "
            f"call the column {name} duration_h or duration_min, by its unit"
        )
    return 1.0


def _parse_hours(cell: str) -> float:
    """Read `0:15`, `15 min` or what pandas writes for a `Timedelta`. Anything else gives NaN."""
    if is_numeral(cell):
        return np.nan
    if re.fullmatch(r"\d+:\d\d", cell):
        cell = f"{cell}:00"
    try:
        return pd.Timedelta(cell).total_seconds() / 3600
    except (ValueError, OverflowError):
        return np.nan

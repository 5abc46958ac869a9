"""A column that gives each row's length."""

import re
import warnings

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.files.labels import counts_evenly
from rpf_opt.files.numerals import is_numeral
from rpf_opt.files.tables import UserTable

_HOURS = {"h": 1.0, "min": 1 / 60, "s": 1 / 3600, "d": 24.0}
_UNITS = r"(?P<h>h|hrs?|hours?)|(?P<min>min|mins|minutes?)|(?P<s>s|sec|seconds?)|(?P<d>d|days?)"
_HEADING = re.compile(
    r"(?:(?:period|step|time|interval)_?)?(?:duration|length|dt|delta_?t|weight(?:ing)?)s?"
    rf"(?:_(?:in_)?(?:{_UNITS}))?"
)
_COUNTED = {"hours": 1.0, "minutes": 1 / 60}  # which may as well count the rows


def _is_duration(heading: str) -> bool:
    return bool(_HEADING.fullmatch("_".join(re.findall(r"[^\W_]+", heading))))


def read_durations(table: UserTable) -> tuple[str, np.ndarray | None]:
    """The column's heading and its lengths in hours, if the table has one."""
    names = list(filter(_is_duration, table.columns))
    names = names or [name for name in table.columns if name in _COUNTED and _lasts(table, name)]
    if len(names) > 1:
        raise InputError(f"{table.source}: {listing(names)} each give the periods' lengths")
    if not names:
        return "", None
    name, cells = names[0], table.text(table.columns.index(names[0]))
    if all(map(is_numeral, filter(None, cells))):
        lengths = table.numbers(names)[0][:, 0]
        lengths = lengths * _unit(table.source, name, lengths)
    else:
        lengths = np.array([_hours_in(cell) for cell in cells])
    if len(bad := np.flatnonzero(~(lengths > 0))):
        raise InputError(
            f"{table.source}, {table.places[bad[0]]}: {name} is {cells[bad[0]][:40]!r}, "
            "but a period's length must be above 0"
        )
    return name, lengths


def _lasts(table: UserTable, name: str) -> bool:
    """`hours` is a label if it counts up, or starts from 0."""
    if not all(map(is_numeral, filter(None, table.text(table.columns.index(name))))):
        return False
    values = table.numbers([name])[0][:, 0]
    is_label = values[0] == 0 or counts_evenly(values)
    if is_label and values[0] != 0 and len(values) <= 4:
        warnings.warn(
            f"{table.source}: the column {name} counts up, so it is taken as a label; call it "
            f"duration_{name} if it gives lengths, and else {name[:-1]}",
            stacklevel=5,
        )
    return not is_label


def _unit(source: str, name: str, values: np.ndarray) -> float:
    if name in _COUNTED:
        return _COUNTED[name]
    match = _HEADING.fullmatch("_".join(re.findall(r"[^\W_]+", name)))
    if match and match.lastgroup:
        return _HOURS[match.lastgroup]
    if np.all(values % 5 == 0):
        raise InputError(
            f"{source}: call the column {name} duration_h or duration_min, by its unit"
        )
    return 1.0


def _hours_in(cell: str) -> float:
    """Such as `0:15`, `15 min` or what pandas writes for a `Timedelta`."""
    text = f"{cell}:00" if re.fullmatch(r"\d+:\d\d", cell) else cell
    try:
        return np.nan if is_numeral(cell) else pd.Timedelta(text).total_seconds() / 3600
    except (ValueError, OverflowError):
        return np.nan

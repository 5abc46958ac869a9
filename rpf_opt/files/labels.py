"""Which columns of a user's table label its rows. One rule serves every kind of table."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rpf_opt.errors import suggestion
from rpf_opt.files.numerals import is_numeral
from rpf_opt.files.tables import Faults, UserTable

NAMES = ("scenario", "name", "id")
_LABEL_WORDS = {
    *(*NAMES, "label", "index", "idx", "case", "sample", "run", "row", "no", "nr", "number"),
    *("time", "timestamp", "datetime", "date", "utc", "snapshot", "period", "interval", "step"),
    *("timestep", "year", "season", "month", "week", "weekday", "day", "hour", "minute"),
    *("t", "h", "hr"),
}
_QUALIFIERS = re.compile(r"(?<![a-z])(?:of|the|start|begin(?:ning)?|end(?:ing)?|local)(?![a-z])")
_QUANTITY = re.compile(r"\[\d+\]|(?<![a-z])(?:load|gen|[km]w|[km]var|pu)(?![a-z])")
_AMOUNT = re.compile(r"[-+]?[\d.,]+ ?(?:%|[km]?w|[km]?var|p\.?u\.?)", re.IGNORECASE)


@dataclass(frozen=True)
class Labels:
    rows: list[str]  # each row's label: its number from 1, if the table gives none
    columns: dict[str, list[str]]  # the columns that label the rows, by heading
    guessed: list[str]  # the headings of label columns that may have been meant as quantities
    unused: list[int]  # the positions of columns with a heading that is neither known nor a label
    faults: Faults  # for cells under no heading


def find_labels(table: UserTable, known: Collection[str], taken: str = "") -> Labels:
    """Labels are the columns before the first `known` one, and any with a heading such as `hour`.

    A column that looks like a misspelt known one is never a label, nor is the one `taken`.
    """
    start = next((k for k, name in enumerate(table.columns) if name in known), 0)
    found: dict[int, list[str]] = {}
    guessed, unused, faults = [], [], Faults()
    for k, name in enumerate(table.columns):
        if name in known or (taken and name == taken):
            continue
        cells = table.text(k)
        filled = [cell for cell in cells if cell]
        is_first = not any(table.columns[other] for other in found)
        if _names_a_label(name) or (k < start and _is_text(filled)) or (not name and k <= start):
            if filled:
                found[k] = cells
                guessed += [name] * (bool(name) and _may_be_quantity(name, filled))
        elif not name:
            stray = {
                row: f"the cell {cell!r} has no heading" for row, cell in enumerate(cells) if cell
            }
            faults = stray | faults
        elif k < start and filled and is_first and not resembles(name, known):
            found[k] = cells
            guessed += [name] * (all(map(_is_amount, filled)) and not _counts(cells))
        else:
            unused.append(k)
    columns = _by_heading(table, found)
    return Labels(_row_labels(columns, len(table.places)), columns, guessed, unused, faults)


def resembles(name: str, known: Collection[str]) -> bool:
    """Whether a heading may be a misspelling of a known one, or another name for a quantity."""
    return bool(_QUANTITY.search(name) or suggestion(name, known))


def _is_text(cells: list[str]) -> bool:
    return bool(cells) and not any(map(_is_amount, cells))


def _is_amount(cell: str) -> bool:
    """A number, also with a unit, as in `70%` or `90 MW`."""
    return is_numeral(cell) or bool(_AMOUNT.fullmatch(cell))


def _label_words(name: str) -> list[bool]:
    words = re.findall(r"[^\W\d_]+", name)
    return [word in _LABEL_WORDS or word.removesuffix("s") in _LABEL_WORDS for word in words]


def _names_a_label(name: str) -> bool:
    """As do `hour`, `hours`, `time_(utc)` and `hour_of_day`, but not `day_ahead_price`."""
    is_label = _label_words(name)
    is_qualified = len(is_label) <= 2 and any(is_label)  # hour_ending, start_time
    return bool(is_label) and (is_qualified or is_label[-1]) and not _QUANTITY.search(name)


def _may_be_quantity(name: str, cells: list[str]) -> bool:
    """As may numbers under `day_ahead` or `per_hour`, or fractions that go up and down."""
    if not all(map(is_numeral, cells)) or re.search(r"(?<![a-z])(id|no|nr|number|name)$", name):
        return False
    try:
        values = np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:  # with marks between thousands
        return True
    is_whole = bool(np.all(values % 1 == 0))
    if all(_label_words(_QUALIFIERS.sub("", name))):
        return not (is_whole or np.all(np.diff(values) >= 0) or counts_evenly(values))
    is_counter = counts_evenly(values) and (len(values) > 3 or values[0] in (0, 1))
    return not (is_counter or _counts(cells))


def counts_evenly(values: np.ndarray) -> bool:
    """Whether they rise in equal steps, and at most now and then start again."""
    steps = np.diff(values)
    if not len(rises := steps[steps > 0]):
        return False
    starts_again = (steps < 0) & (values[1:] == values.min())
    is_even = np.isclose(steps, rises[0], rtol=0.02)
    return bool(np.all(is_even | starts_again) and np.mean(is_even) >= 0.75)


def _counts(cells: list[str]) -> bool:
    """Whether the cells go up in ones, as hours do, or start again at 0 or 1."""
    if not all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return False
    return all(b in (a + 1, 0, 1) for a, b in pairwise([0, *map(int, cells)]))


def _by_heading(table: UserTable, found: dict[int, list[str]]) -> dict[str, list[str]]:
    """The row numbers that `to_csv()` puts in front give way to a label with a heading."""
    has_heading = any(table.columns[k] for k in found)
    columns: dict[str, list[str]] = {}
    for k, cells in found.items():
        if name := table.columns[k]:
            columns[name] = cells
        elif not (has_heading and all(map(str.isdecimal, cells))):
            columns[f"level_{k}" if "index" in (*columns, *table.columns) else "index"] = cells
    return columns


def _row_labels(columns: dict[str, list[str]], count: int) -> list[str]:
    if named := [name for name in NAMES if name in columns]:
        return columns[named[0]]
    if columns:
        return [" ".join(filter(None, cells)) for cells in zip(*columns.values(), strict=True)]
    return [str(k + 1) for k in range(count)]

"""Finding the columns that label a table's rows. One rule serves every kind of table."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import timezone
from itertools import pairwise

import numpy as np
import pandas as pd

from rpf_opt.errors import suggestion
from rpf_opt.files.numerals import is_numeral
from rpf_opt.files.spacing import likeliest_stamps
from rpf_opt.files.stamps import read_stamps
from rpf_opt.files.tables import Faults, UserTable

# If a table has one of these columns, that column alone names the rows.
NAMES = ("scenario", "name", "id")
_LABEL_WORDS = {
    *(*NAMES, "label", "index", "idx", "case", "sample", "run", "row", "no", "nr", "number"),
    *("time", "timestamp", "datetime", "date", "utc", "snapshot", "period", "interval", "step"),
    *("timestep", "year", "season", "month", "week", "weekday", "day", "hour", "minute"),
    *("t", "h", "hr", "second"),
}
# Words that leave a heading a label, as in `hour_of_day` or `start_time`.
_QUALIFIERS = re.compile(r"(?<![a-z])(?:of|the|start|begin(?:ning)?|end(?:ing)?|local)(?![a-z])")
# What marks a heading as a quantity: an element's number, or a word such as `load` or `mw`.
_QUANTITY = re.compile(r"\[\d+\]|(?<![a-z])(?:load|gen|[km]w|[km]var|pu)(?![a-z])")
_AMOUNT = re.compile(r"[-+]?[\d.,]+ ?(?:%|[km]?w|[km]?var|p\.?u\.?)", re.IGNORECASE)

# What passes for counting in equal steps. Looser values would take more quantities for labels.
_STEP_TOLERANCE = 0.02  # relative to the step; it allows for rounding, as in 0.33, 0.67, 1.00
_MIN_SHARE_OF_EVEN_STEPS = 0.75  # the other steps must be restarts, as at midnight


@dataclass(frozen=True)
class Labels:
    rows: list[str]  # each row's label, or its number from 1 if the table gives none
    columns: dict[str, list[str]]  # the columns that label the rows, by heading
    guessed: list[str]  # the headings of label columns that may have been meant as quantities
    unused: list[int]  # the positions of columns with a heading that is neither known nor a label
    faults: Faults  # the rows that have a cell under no heading


def find_labels(table: UserTable, known: Collection[str], taken: str = "") -> Labels:
    """Sort the columns that are not `known` into labels and unused columns.

    Labels are the columns before the first `known` one, and any with a heading such as `hour`.
    A column that looks like a misspelt known one is never a label. Nor is the column `taken`,
    which the caller has already read for another purpose.
    """
    first_known = next((k for k, name in enumerate(table.columns) if name in known), 0)
    label_cells: dict[int, list[str]] = {}
    guessed: list[str] = []
    unused: list[int] = []
    faults: Faults = {}
    for k, name in enumerate(table.columns):
        if name in known or (taken and name == taken):
            continue
        cells = table.text(k)
        filled = [cell for cell in cells if cell]
        is_leading = k < first_known
        is_unnamed_index = not name and k <= first_known
        has_named_label = any(table.columns[other] for other in label_cells)
        if _is_label_heading(name) or (is_leading and _is_text(filled)) or is_unnamed_index:
            if filled:
                label_cells[k] = cells
                if name and _may_be_quantity(name, filled):
                    guessed.append(name)
        elif not name:
            for row, cell in enumerate(cells):
                if cell:
                    faults.setdefault(row, stray_cell_message(cell))
        elif is_leading and filled and not has_named_label and not resembles(name, known):
            label_cells[k] = cells
            if all(map(_is_amount, filled)) and not _counts_in_ones(cells):
                guessed.append(name)
        else:
            unused.append(k)
    columns = _by_heading(table, label_cells)
    return Labels(_row_labels(columns, len(table.places)), columns, guessed, unused, faults)


def index_of_labels(columns: dict[str, list[str]], rows: list[str]) -> pd.Index:
    """Return the labels as pandas has them. Times that several columns give become one."""
    if not columns:
        return pd.RangeIndex(len(rows))
    if len(columns) == 1:
        return pd.Index(rows, name=next(iter(columns)))
    readings = read_stamps(columns)
    if not readings or not readings[0].has_dates:
        return pd.Index(rows)
    stamps = likeliest_stamps(readings, rows)
    if not stamps.has_zone:
        return pd.DatetimeIndex(stamps.local_times)
    pairs = zip(stamps.local_times, stamps.utc_offsets, strict=True)
    return pd.Index([str(time.replace(tzinfo=timezone(offset))) for time, offset in pairs])


def stray_cells(table: UserTable) -> dict[int, str]:
    """Find cells without a heading. Only an index in front, as from `to_csv()`, may lack one."""
    return {
        row: stray_cell_message(cell)
        for k, heading in enumerate(table.columns)
        if not heading and any(table.columns[:k])
        for row, cell in enumerate(table.text(k))
        if cell
    }


def stray_cell_message(cell: str) -> str:
    return f"the cell {cell!r} has no heading; give its column one, or remove the cell"


def resembles(name: str, known: Collection[str]) -> bool:
    """Whether a heading may be a misspelling of a known one, or another name for a quantity."""
    return bool(_QUANTITY.search(name) or suggestion(name, known))


def _is_text(cells: list[str]) -> bool:
    return bool(cells) and not any(map(_is_amount, cells))


def _is_amount(cell: str) -> bool:
    """Whether the cell is a number, with or without a unit, as in `70%` or `90 MW`."""
    return is_numeral(cell) or bool(_AMOUNT.fullmatch(cell))


def _label_words(name: str) -> list[bool]:
    """For each word of a heading, say whether it is one that labels use."""
    words = re.findall(r"[^\W\d_]+", name)
    return [word in _LABEL_WORDS or word.removesuffix("s") in _LABEL_WORDS for word in words]


def _is_label_heading(name: str) -> bool:
    """True for `hour`, `hours`, `time_(utc)` and `hour_of_day`, but not `day_ahead_price`."""
    is_label = _label_words(name)
    is_qualified = len(is_label) <= 2 and any(is_label)  # such as hour_ending or start_time
    return bool(is_label) and (is_qualified or is_label[-1]) and not _QUANTITY.search(name)


def _may_be_quantity(name: str, cells: list[str]) -> bool:
    """Whether a column with a label's heading may have been meant as a quantity.

    Examples are numbers under `day_ahead` or `per_hour`, and fractions that go up and down.
    """
    if not all(map(is_numeral, cells)) or re.search(r"(?<![a-z])(id|no|nr|number|name)$", name):
        return False
    try:
        values = np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:  # The numbers have thousands separators.
        return True
    is_whole = bool(np.all(values % 1 == 0))
    if all(_label_words(_QUALIFIERS.sub("", name))):
        return not (is_whole or np.all(np.diff(values) >= 0) or counts_evenly(values))
    is_counter = counts_evenly(values) and (len(values) > 3 or values[0] in (0, 1))
    return not (is_counter or _counts_in_ones(cells))


def counts_evenly(values: np.ndarray) -> bool:
    """Whether the values rise in equal steps. They may start again now and then, as hours do."""
    steps = np.diff(values)
    rises = steps[steps > 0]
    if not len(rises):
        return False
    starts_again = (steps < 0) & (values[1:] == values.min())
    is_even = np.isclose(steps, rises[0], rtol=_STEP_TOLERANCE)
    return bool(np.all(is_even | starts_again) and np.mean(is_even) >= _MIN_SHARE_OF_EVEN_STEPS)


def _counts_in_ones(cells: list[str]) -> bool:
    """Whether the cells go up in ones, as hours do, or start again at 0 or 1."""
    if not all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return False
    numbers = [0, *map(int, cells)]
    return all(number in (previous + 1, 0, 1) for previous, number in pairwise(numbers))


def _by_heading(table: UserTable, label_cells: dict[int, list[str]]) -> dict[str, list[str]]:
    """Key the label columns by heading, and name one that has none as pandas would.

    The row numbers that `to_csv()` puts in front are dropped if another label has a heading.
    """
    has_named_label = any(table.columns[k] for k in label_cells)
    columns: dict[str, list[str]] = {}
    for k, cells in label_cells.items():
        name = table.columns[k]
        if not name:
            if has_named_label and all(map(str.isdecimal, cells)):
                continue
            name = f"level_{k}" if "index" in (*columns, *table.columns) else "index"
        columns[name] = cells
    return columns


def _row_labels(columns: dict[str, list[str]], count: int) -> list[str]:
    for name in NAMES:
        if name in columns:
            return columns[name]
    if columns:
        return [" ".join(filter(None, cells)) for cells in zip(*columns.values(), strict=True)]
    return [str(k + 1) for k in range(count)]

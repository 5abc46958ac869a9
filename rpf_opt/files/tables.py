"""Users' tables of numbers: CSV files as spreadsheets save them, `.xlsx` files, or DataFrames."""

import csv
import os
import re
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.files.access import MEGABYTE, PathLike, atomic_write, read_text
from rpf_opt.files.numerals import BETWEEN_CELLS, NUMBER, Numerals, Percent
from rpf_opt.files.workbooks import read_sheets

MAX_FILE = 256 * MEGABYTE
_HEADER_WITHIN = 50  # lines
_DELIMITERS = ",;\t|"
_UNNAMED = re.compile(r"unnamed:_\d+")  # what pandas calls a column without a heading

Recogniser = Callable[[str], Any]
Percents = Mapping[str, float] | None
Faults = dict[int, str]  # why a row cannot be read, by its position


@dataclass(frozen=True, eq=False)
class UserTable(ABC):
    source: str
    columns: list[str]  # in lower case and without spaces; empty where there is no heading
    places: list[str]  # "line 7" or "row 3"

    @abstractmethod
    def text(self, column: int) -> list[str]:
        """The cells of the column at this position."""

    @abstractmethod
    def numbers(self, names: Sequence[str], percents: Percents = None) -> tuple[np.ndarray, Faults]:
        """These columns as an array, with NaN for an empty cell, and each row's first fault.

        `percents` has the columns whose cells may be in per cent, and what 1% is in their unit.
        """

    def positions(self, names: Sequence[str]) -> list[int]:
        at = {name: k for k, name in enumerate(self.columns)}
        return [at[name] for name in names]


@dataclass(frozen=True, eq=False)
class _FileTable(UserTable):
    rows: list[str]  # cells joined by BETWEEN_CELLS: a tenth of the memory of a list of them
    delimiter: str

    def text(self, column: int) -> list[str]:
        split = (row.split(BETWEEN_CELLS, column + 1) for row in self.rows)
        return [cells[column].strip() if column < len(cells) else "" for cells in split]

    def numbers(self, names: Sequence[str], percents: Percents = None) -> tuple[np.ndarray, Faults]:
        positions, width = self.positions(names), len(self.columns)
        values, faults = np.full((len(self.rows), len(names)), np.nan), {}
        pick = itemgetter(*positions, 0, 0)  # two spare cells, so that it always gives a tuple

        def texts() -> Iterator[str]:
            split = (row.split(BETWEEN_CELLS) for row in self.rows)
            return (BETWEEN_CELLS.join(pick(cells)[:-2]) for cells in split if len(cells) >= width)

        has_commas = any("," in row for row in self.rows)
        numerals = Numerals(texts if has_commas else tuple, self.delimiter)
        worths = [(percents or {}).get(name, 0.0) for name in names]
        for k, row in enumerate(self.rows):
            cells = row.split(BETWEEN_CELLS)
            if len(cells) < width or "".join(cells[width:]).strip():
                faults[k] = f"{len(cells)} cells under a header of {width}"
                continue
            values[k], bad = numerals.read(pick(cells)[:-2], worths)
            if bad:
                faults[k] = f"{names[min(bad)]} {bad[min(bad)]}"
        return values, faults


@dataclass(frozen=True, eq=False)
class _FrameTable(UserTable):
    cells: list[Any]  # for each column, a Series or an array of floats

    def text(self, column: int) -> list[str]:
        cells = pd.Series(self.cells[column])
        return cells.astype(str).where(cells.notna(), "").str.strip().tolist()

    def numbers(self, names: Sequence[str], percents: Percents = None) -> tuple[np.ndarray, Faults]:
        values = np.full((len(self.places), len(names)), np.nan, order="F")
        written = []  # for each column: the rows that hold text, and that text
        worths = [(percents or {}).get(name, 0.0) for name in names]
        for k, position in enumerate(self.positions(names)):
            values[:, k], rows, cells = _numbers_and_text(self.cells[position], worths[k])
            written.append((rows, cells))
        numerals = Numerals(lambda: (BETWEEN_CELLS.join(cells) for _, cells in written), ",")
        faults: Faults = {}
        for k in np.flatnonzero(~np.isfinite(values).all(axis=0)).tolist():
            name, column, (rows, cells) = names[k], values[:, k], written[k]
            for row in np.setdiff1d(np.flatnonzero(~np.isfinite(column)), rows).tolist():
                what = "NaN" if np.isnan(column[row]) else "infinite"
                faults.setdefault(row, f'{name} is {what}; give a number, or "" for an empty cell')
            column[rows], bad = numerals.read(cells, [worths[k]] * len(cells))
            for place, reason in bad.items():
                faults.setdefault(rows[place], f"{name} {reason}")
        return np.ascontiguousarray(values), faults


def read_table(source: Any, expected: str, *recognisers: Recogniser) -> UserTable:
    """A file's header is the first line with a heading that is recognised; above it is a title.

    A later recogniser is asked only if the earlier ones find nothing.
    """
    if isinstance(source, str | os.PathLike):
        is_workbook = str(source).lower().endswith((".xlsx", ".xlsm"))
        table = (_read_workbook if is_workbook else _read_csv)(source, expected, recognisers)
    else:
        table = _read_frame(source, expected)
    if twice := [name for name, count in Counter(table.columns).items() if name and count > 1]:
        raise InputError(f"{table.source}: the column {listing(sorted(twice))} appears twice")
    if not table.places:
        raise InputError(f"{table.source}: there are no rows under the header")
    return table


def write_csv(path: PathLike, table: pd.DataFrame) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_text(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{cell}" if risky and not NUMBER.fullmatch(cell) else cell

    texts = {name: table[name].map(as_text) for name in table.select_dtypes(exclude="number")}
    safe = table.assign(**texts).rename(columns=as_text)  # a label's heading is the user's too
    with atomic_write(path) as stream:
        stream.write(safe.to_csv(index=False, lineterminator="\n").encode())


def heading(cell: Any) -> str:
    """The form in which a table's headings are compared."""
    name = "_".join(str(cell).lower().split())
    return "" if _UNNAMED.fullmatch(name) else re.sub(r"_?([\[\]])_?", r"\1", name)


def _read_frame(source: Any, expected: str) -> UserTable:
    """The index comes first, as in `to_csv()`. pandas' default one says nothing, so it does not."""
    try:
        frame = pd.DataFrame(source)
    except (TypeError, ValueError):
        raise InputError(f"expected a CSV path or a DataFrame with {expected}") from None
    index, columns = frame.index, list(map(heading, frame.columns))
    is_default = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    levels = [
        ("" if name is None else heading(name), pd.Series(index.get_level_values(k)))
        for k, name in enumerate(index.names)
        if (not is_default if name is None else heading(name) not in columns)
    ]
    # Thousands of Series would take longer to make than to read.
    is_float = (frame.dtypes == np.float64).to_numpy()
    floats = iter((frame if is_float.all() else frame.loc[:, is_float]).to_numpy().T)
    own = [next(floats) if each else frame.iloc[:, k] for k, each in enumerate(is_float)]
    return _FrameTable(
        "the table",
        [name for name, _ in levels] + columns,
        [f"row {label}" for label in (index.astype(str) if index.nlevels == 1 else index)],
        [cells for _, cells in levels] + own,
    )


def _numbers_and_text(cells: Any, percent: float) -> tuple[np.ndarray, list[int], list[str]]:
    """The cells that are numbers already, then the rows of the others, and their text."""
    if cells.dtype == np.float64:
        return np.asarray(cells), [], []
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(float, na_value=np.nan), [], []
    objects = cells.to_numpy(object, na_value=np.nan, copy=True)
    rows = [k for k, cell in enumerate(objects) if not isinstance(cell, float | Real)]
    text = [str(cell).replace(BETWEEN_CELLS, "?") for cell in objects[rows]]
    objects[rows] = np.nan
    if percent:
        objects[[isinstance(cell, Percent) for cell in objects]] *= 100 * percent
    return objects.astype(float), rows, text


def _read_workbook(path: PathLike, expected: str, recognisers: Sequence[Recogniser]) -> UserTable:
    """The first sheet that has a header."""
    sheets = dict(read_sheets(path, MAX_FILE))
    for recognises in recognisers:
        headers = {
            title: number
            for title, rows in sheets.items()
            for number in sorted((k for k in rows if k <= _HEADER_WITHIN), reverse=True)
            if any(recognises(heading(cell)) for cell in rows[number])
        }
        if headers:
            break
    else:
        raise InputError(
            f"{path}: no sheet has a header with {expected} in its first {_HEADER_WITHIN} rows"
        )
    (title, first), *others = headers.items()
    if others:
        warnings.warn(
            f"{path}: of the sheets {listing(headers)}, only {title} is read", stacklevel=4
        )
    rows = {number: row for number, row in sheets[title].items() if number >= first}
    used = sorted({k for row in rows.values() for k, cell in enumerate(row) if cell != ""})
    rows = {number: [row[k] if k < len(row) else "" for k in used] for number, row in rows.items()}
    columns = list(map(heading, rows.pop(first)))
    texts = {k: BETWEEN_CELLS.join(map(str, row)).rstrip(BETWEEN_CELLS) for k, row in rows.items()}
    kept = [k for k in rows if _holds_data(texts[k], columns)]
    series = [
        pd.Series([rows[k][column] for k in kept], dtype=object) for column in range(len(columns))
    ]
    return _FrameTable(f"{path}, sheet {title}", columns, [f"row {k}" for k in kept], series)


def _read_csv(path: PathLike, expected: str, recognisers: Sequence[Recogniser]) -> UserTable:
    if str(path).lower().endswith((".xls", ".xlsb", ".ods")):
        raise InputError(f"{path}: this kind of spreadsheet is not read; save it as .xlsx or CSV")
    lines = read_text(path, MAX_FILE, labelled=True).split("\n")
    try:
        if not (header := _find_header(lines[:_HEADER_WITHIN], recognisers)):
            raise InputError(
                f"{path}: no header with {expected} in the first {_HEADER_WITHIN} lines"
            )
        header_line, columns, delimiter = header
        rows, places = [], []
        for line, row in _records(lines[header_line:], delimiter):
            if _holds_data(row, columns):
                rows.append(row)
                places.append(f"line {header_line + line}")
    except csv.Error as error:
        raise InputError(f"{path}: not a readable CSV file ({error})") from None
    while not columns[-1]:
        columns.pop()
    if columns.count("") > _HEADER_WITHIN:  # as before a stray cell at a sheet's far end
        split = [row.split(BETWEEN_CELLS) for row in rows]
        idle = {k for k, name in enumerate(columns) if not name}
        idle -= {k for cells in split for k, cell in enumerate(cells) if cell}
        columns, *split = ([c for k, c in enumerate(r) if k not in idle] for r in (columns, *split))
        rows = list(map(BETWEEN_CELLS.join, split))
    return _FileTable(str(path), columns, places, rows, delimiter)


def _find_header(
    lines: list[str], recognisers: Sequence[Recogniser]
) -> tuple[int, list[str], str] | None:
    """Its line's number, its headings and the delimiter."""
    for recognises in recognisers:
        for number, line in enumerate(lines, start=1):
            splits = {d: list(map(heading, _first_cells(line, d))) for d in _DELIMITERS}
            found = {d: sum(bool(recognises(name)) for name in splits[d]) for d in splits}
            delimiter = max(splits, key=lambda d: (found[d], len(splits[d])))
            if found[delimiter]:
                # With one column, a comma can only be a decimal mark.
                return number, splits[delimiter], delimiter if len(splits[delimiter]) > 1 else ";"
    return None


def _first_cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # with the wrong delimiter, a wide header is one cell that is too long
        return []


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, str]]:
    """Each row's last line, and its cells joined by BETWEEN_CELLS."""
    if not any('"' in line for line in lines):
        return enumerate((line.replace(delimiter, BETWEEN_CELLS) for line in lines), start=1)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, BETWEEN_CELLS.join(cells)) for cells in reader)


def _holds_data(row: str, columns: list[str]) -> bool:
    """Not so for an empty row, a comment, or the header again where files were joined."""
    first, _, others = row.partition(BETWEEN_CELLS)
    if not re.search(r"[^\s\0]", others):
        is_whole = row.count(BETWEEN_CELLS) + 1 == len(columns)
        if not first.strip() or (first.lstrip().startswith("#") and not is_whole):
            return False
    return list(map(heading, row.split(BETWEEN_CELLS, 3)[:3])) != columns[:3]

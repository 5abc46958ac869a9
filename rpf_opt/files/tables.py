"""Reading users' tables from CSV files, `.xlsx` files and DataFrames, and writing CSV files."""

import csv
import os
import re
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.files.access import MEGABYTE, PathLike, atomic_write, read_text
from rpf_opt.files.numerals import BETWEEN_CELLS, NUMBER, Numerals, Percent
from rpf_opt.files.unit_marks import headings_with_units, holds_money, without_currency
from rpf_opt.files.workbooks import Sheet, read_sheets

MAX_FILE = 256 * MEGABYTE  # bytes; a table is read into memory whole, so this bounds the memory
# The lines in which the header is sought. More would allow a longer title above it.
_HEADER_SEARCH_LINES = 50
# A CSV file with more columns without a heading than this has the empty ones dropped. That takes
# another pass over the file, which a few such columns are not worth.
_MAX_UNNAMED_COLUMNS = 50
_DELIMITERS = ",;\t|"
_UNNAMED = re.compile(r"unnamed:_\d+")  # what pandas calls a column without a heading

Recogniser = Callable[[str], Any]  # returns something true for a heading that the caller expects
Percents = Mapping[str, float] | None  # what 1% is in each column's unit, by heading
Faults = dict[int, str]  # why a row cannot be read, by its position


@dataclass(frozen=True, eq=False)
class UserTable(ABC):
    """A table's headings and cells, before any meaning is given to them."""

    source: str  # the table's name in messages
    columns: list[str]  # the headings, in lower case and without spaces; "" where there is none
    places: list[str]  # where each row is, for messages: "line 7" or "row 3"

    @abstractmethod
    def text(self, column: int) -> list[str]:
        """Return the cells of the column at this position, as text."""

    @abstractmethod
    def numbers(self, names: Sequence[str], percents: Percents = None) -> tuple[np.ndarray, Faults]:
        """Return these columns as an array, and the first fault of each row that has one.

        An empty cell gives NaN.
        `percents` has the columns whose cells may be in per cent, and what 1% is in their unit.
        """

    @abstractmethod
    def without_unit_marks(self) -> "UserTable":
        """Move a row of units into the headings, and take currency signs out of the cells."""

    def with_nan_as_empty(self, names: Sequence[str] | None = None) -> "UserTable":
        """For columns in which an empty cell is usual, and pandas has turned it into NaN."""
        return self

    def positions(self, names: Sequence[str]) -> list[int]:
        position_of = {name: k for k, name in enumerate(self.columns)}
        return [position_of[name] for name in names]


@dataclass(frozen=True, eq=False)
class _CsvTable(UserTable):
    # Each row's cells are joined by BETWEEN_CELLS, which takes a tenth of the memory of a list.
    rows: list[str]
    delimiter: str

    def text(self, column: int) -> list[str]:
        split = (row.split(BETWEEN_CELLS, column + 1) for row in self.rows)
        return [cells[column].strip() if column < len(cells) else "" for cells in split]

    def numbers(self, names: Sequence[str], percents: Percents = None) -> tuple[np.ndarray, Faults]:
        width = len(self.columns)
        # Two spare cells make itemgetter return a tuple, however few columns are asked for.
        pick = itemgetter(*self.positions(names), 0, 0)
        has_commas = any("," in row for row in self.rows)

        def texts() -> Iterator[str]:
            if not has_commas:  # The decimal mark is then a point, and the cells need no search.
                return
            for row in self.rows:
                cells = row.split(BETWEEN_CELLS)
                if len(cells) >= width:
                    yield BETWEEN_CELLS.join(pick(cells)[:-2])

        numerals = Numerals(texts, self.delimiter)
        one_percent = [(percents or {}).get(name, 0.0) for name in names]
        values = np.full((len(self.rows), len(names)), np.nan)
        faults: Faults = {}
        for k, row in enumerate(self.rows):
            cells = row.split(BETWEEN_CELLS)
            if len(cells) < width or "".join(cells[width:]).strip():
                faults[k] = (
                    f"{len(cells)} cells under a header of {width} columns cannot be read; "
                    "give the row one cell for each column"
                )
                continue
            values[k], reasons = numerals.read(pick(cells)[:-2], one_percent)
            if reasons:
                first = min(reasons)
                faults[k] = f"{names[first]} {reasons[first]}"
        return values, faults

    def without_unit_marks(self) -> UserTable:
        table = self
        if columns := headings_with_units(self.columns, self.rows[0].split(BETWEEN_CELLS)):
            table = replace(self, columns=columns, places=self.places[1:], rows=self.rows[1:])
        money = {k for k, name in enumerate(table.columns) if holds_money(name)}

        def plain(row: str) -> str:
            cells = enumerate(row.split(BETWEEN_CELLS))
            return BETWEEN_CELLS.join(without_currency(c) if k in money else c for k, c in cells)

        return replace(table, rows=list(map(plain, table.rows))) if money else table


@dataclass(frozen=True, eq=False)
class _FrameTable(UserTable):
    cells: list[Any]  # for each column, a Series or an array of floats

    def text(self, column: int) -> list[str]:
        cells = pd.Series(self.cells[column])
        return cells.astype(str).where(cells.notna(), "").str.strip().tolist()

    def numbers(self, names: Sequence[str], percents: Percents = None) -> tuple[np.ndarray, Faults]:
        values = np.full((len(self.places), len(names)), np.nan, order="F")
        texts = []  # for each column: the rows that hold text, and that text
        one_percent = [(percents or {}).get(name, 0.0) for name in names]
        for k, position in enumerate(self.positions(names)):
            values[:, k], text_rows, cells = _numbers_and_text(self.cells[position], one_percent[k])
            texts.append((text_rows, cells))
        numerals = Numerals(lambda: (BETWEEN_CELLS.join(cells) for _, cells in texts), ",")
        faults: Faults = {}
        for k in np.flatnonzero(~np.isfinite(values).all(axis=0)).tolist():
            name = names[k]
            column = values[:, k]
            text_rows, cells = texts[k]
            for row in np.setdiff1d(np.flatnonzero(~np.isfinite(column)), text_rows).tolist():
                what = "NaN" if np.isnan(column[row]) else "infinite"
                faults.setdefault(row, f'{name} is {what}; give a number, or "" for an empty cell')
            column[text_rows], reasons = numerals.read(cells, [one_percent[k]] * len(cells))
            for position, reason in reasons.items():
                faults.setdefault(text_rows[position], f"{name} {reason}")
        return np.ascontiguousarray(values), faults

    def with_nan_as_empty(self, names: Sequence[str] | None = None) -> UserTable:
        cells = list(self.cells)
        for k in range(len(cells)) if names is None else self.positions(names):
            if (column := pd.Series(cells[k])).hasnans:
                cells[k] = column.astype(object).where(column.notna(), "")
        return replace(self, cells=cells)

    def without_unit_marks(self) -> UserTable:
        table = self
        floats = (cells for cells in self.cells if cells.dtype == np.float64)
        if all(np.isnan(np.asarray(cells)[0]) for cells in floats):
            firsts = [pd.Series(cells).iloc[0] for cells in self.cells]
            # A DataFrame's own row number stands under no heading.
            texts = [
                "" if pd.isna(c) or not name else str(c)
                for c, name in zip(firsts, self.columns, strict=True)
            ]
            if columns := headings_with_units(self.columns, texts):
                rest = [pd.Series(cells).iloc[1:] for cells in self.cells]
                table = replace(self, columns=columns, places=self.places[1:], cells=rest)
        cells = list(table.cells)
        for k, name in enumerate(table.columns):
            if cells[k].dtype.kind == "O" and holds_money(name):
                cells[k] = cells[k].map(lambda c: without_currency(c) if isinstance(c, str) else c)
        return replace(table, cells=cells)


def read_table(source: Any, expected: str, *recognisers: Recogniser) -> UserTable:
    """Read a table from a path, or from anything that makes a DataFrame.

    A file's header is the first line with a heading that a recogniser accepts, and any lines above
    it are a title. A later recogniser is asked only if the earlier ones find nothing. `expected`
    describes the header in messages, such as "the column price".
    """
    if not isinstance(source, str | os.PathLike):
        table = _read_frame(source, expected)
    elif str(source).lower().endswith((".xlsx", ".xlsm")):
        table = _read_workbook(source, expected, recognisers)
    else:
        table = _read_csv(source, expected, recognisers)
    if table.places:
        table = table.without_unit_marks()
    repeated = [name for name, count in Counter(table.columns).items() if name and count > 1]
    if repeated:
        raise InputError(
            f"{table.source}: the column {listing(sorted(repeated))} appears twice; keep only one"
        )
    if not table.places:
        raise InputError(f"{table.source}: there are no rows under the header")
    return table


def write_csv(path: PathLike, table: pd.DataFrame) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_text(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{cell}" if risky and not NUMBER.fullmatch(cell) else cell

    texts = {name: table[name].map(as_text) for name in table.select_dtypes(exclude="number")}
    # The headings need the same care, because those of label columns come from the user.
    safe = table.assign(**texts).rename(columns=as_text)
    with atomic_write(path) as stream:
        stream.write(safe.to_csv(index=False, lineterminator="\n").encode())


def heading(cell: Any) -> str:
    """Return a heading in the form in which it is compared: lower case, with `_` for spaces."""
    name = "_".join(str(cell).lower().split())
    return "" if _UNNAMED.fullmatch(name) else re.sub(r"_?([\[\]])_?", r"\1", name)


def _read_frame(source: Any, expected: str) -> UserTable:
    """The index becomes the first columns, as in `to_csv()`."""
    try:
        frame = pd.DataFrame(source)
    except (TypeError, ValueError):
        raise InputError(f"expected a CSV path or a DataFrame with {expected}") from None
    columns = list(map(heading, frame.columns))
    levels = _index_levels(frame.index, columns)
    # Columns of floats share one array, as thousands of Series take longer to make than to read.
    is_float = (frame.dtypes == np.float64).to_numpy()
    float_frame = frame if is_float.all() else frame.loc[:, is_float]
    floats = iter(float_frame.to_numpy().T)
    cells = [next(floats) if each else frame.iloc[:, k] for k, each in enumerate(is_float)]
    row_labels = frame.index.astype(str) if frame.index.nlevels == 1 else frame.index
    return _FrameTable(
        source="the table",
        columns=[name for name, _ in levels] + columns,
        places=[f"row {label}" for label in row_labels],
        cells=[values for _, values in levels] + cells,
    )


def _index_levels(index: pd.Index, columns: list[str]) -> list[tuple[str, pd.Series]]:
    """Return each level's heading and values, unless it is pandas' default or repeats a column."""
    is_default = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    levels = []
    for k, name in enumerate(index.names):
        if name is None and not is_default:
            levels.append(("", pd.Series(index.get_level_values(k))))
        elif name is not None and heading(name) not in columns:
            levels.append((heading(name), pd.Series(index.get_level_values(k))))
    return levels


def _numbers_and_text(cells: Any, one_percent: float) -> tuple[np.ndarray, list[int], list[str]]:
    """Split a column into its numbers (with NaN for text), the rows with text, and that text."""
    if cells.dtype == np.float64:
        return np.asarray(cells), [], []
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(float, na_value=np.nan), [], []
    objects = cells.to_numpy(object, na_value=np.nan, copy=True)
    rows = [k for k, cell in enumerate(objects) if not isinstance(cell, float | Real)]
    text = [str(cell).replace(BETWEEN_CELLS, "?") for cell in objects[rows]]
    objects[rows] = np.nan
    if one_percent:
        objects[[isinstance(cell, Percent) for cell in objects]] *= 100 * one_percent
    return objects.astype(float), rows, text


def _read_workbook(path: PathLike, expected: str, recognisers: Sequence[Recogniser]) -> UserTable:
    """Read the first sheet that has a header."""
    sheets = dict(read_sheets(path, MAX_FILE))
    header_rows = _find_sheet_headers(sheets, recognisers)
    if not header_rows:
        raise InputError(
            f"{path}: no sheet has a header with {expected} in its first "
            f"{_HEADER_SEARCH_LINES} rows"
        )
    title, header_row = next(iter(header_rows.items()))
    if len(header_rows) > 1:
        warnings.warn(
            f"{path}: of the sheets {listing(header_rows)}, only {title} is read", stacklevel=4
        )
    rows = {number: row for number, row in sheets[title].items() if number >= header_row}
    used = sorted({k for row in rows.values() for k, cell in enumerate(row) if cell != ""})
    rows = {number: [row[k] if k < len(row) else "" for k in used] for number, row in rows.items()}
    columns = list(map(heading, rows.pop(header_row)))
    data_rows = {
        number: row
        for number, row in rows.items()
        if _holds_data(BETWEEN_CELLS.join(map(str, row)).rstrip(BETWEEN_CELLS), columns)
    }
    cells = [
        pd.Series([row[k] for row in data_rows.values()], dtype=object) for k in range(len(columns))
    ]
    places = [f"row {number}" for number in data_rows]
    return _FrameTable(f"{path}, sheet {title}", columns, places, cells)


def _find_sheet_headers(
    sheets: Mapping[str, Sheet], recognisers: Sequence[Recogniser]
) -> dict[str, int]:
    """Return the number of the header's row for each sheet that has one, by the sheet's title."""
    header_rows: dict[str, int] = {}
    for recognises in recognisers:
        for title, rows in sheets.items():
            for number in sorted(k for k in rows if k <= _HEADER_SEARCH_LINES):
                if any(recognises(heading(cell)) for cell in rows[number]):
                    header_rows[title] = number
                    break
        if header_rows:
            break
    return header_rows


def _read_csv(path: PathLike, expected: str, recognisers: Sequence[Recogniser]) -> UserTable:
    if str(path).lower().endswith((".xls", ".xlsb", ".ods")):
        raise InputError(f"{path}: this kind of spreadsheet is not read; save it as .xlsx or CSV")
    lines = read_text(path, MAX_FILE, labelled=True).split("\n")
    header = _find_csv_header(lines[:_HEADER_SEARCH_LINES], recognisers)
    if not header:
        raise InputError(
            f"{path}: there is no header with {expected} in the first {_HEADER_SEARCH_LINES} lines"
        )
    header_line, columns, delimiter = header
    rows = []
    places = []
    try:
        for line, row in _records(lines[header_line:], delimiter):
            if _holds_data(row, columns):
                rows.append(row)
                places.append(f"line {header_line + line}")
    except csv.Error as error:
        raise InputError(f"{path}: this is not a readable CSV file ({error})") from None
    while not columns[-1]:
        columns.pop()
    if columns.count("") > _MAX_UNNAMED_COLUMNS:
        columns, rows = _without_empty_columns(columns, rows)
    return _CsvTable(str(path), columns, places, rows, delimiter)


def _without_empty_columns(columns: list[str], rows: list[str]) -> tuple[list[str], list[str]]:
    """A stray cell at the far end of a sheet is saved with thousands of empty columns before it."""
    split_rows = [row.split(BETWEEN_CELLS) for row in rows]
    empty = {k for k, name in enumerate(columns) if not name}
    empty -= {k for cells in split_rows for k, cell in enumerate(cells) if cell}

    def kept(cells: list[str]) -> list[str]:
        return [cell for k, cell in enumerate(cells) if k not in empty]

    return kept(columns), [BETWEEN_CELLS.join(kept(cells)) for cells in split_rows]


def _find_csv_header(
    lines: list[str], recognisers: Sequence[Recogniser]
) -> tuple[int, list[str], str] | None:
    """Return the header's line number, its headings and the delimiter.

    The delimiter is the one that gives the most recognised headings, and then the most columns.
    """
    for recognises in recognisers:
        for number, line in enumerate(lines, start=1):
            splits = {d: list(map(heading, _split_line(line, d))) for d in _DELIMITERS}
            recognised = {d: sum(1 for name in splits[d] if recognises(name)) for d in splits}
            delimiter = max(splits, key=lambda d: (recognised[d], len(splits[d])))
            if recognised[delimiter]:
                headings = splits[delimiter]
                if len(headings) == 1:  # With one column, a comma can only be a decimal mark.
                    delimiter = ";"
                return number, headings, delimiter
    return None


def _split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # With the wrong delimiter, a wide header is one cell that is too long.
        return []


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, str]]:
    """Yield the number of each row's last line, and its cells joined by BETWEEN_CELLS."""
    if not any('"' in line for line in lines):
        return enumerate((line.replace(delimiter, BETWEEN_CELLS) for line in lines), start=1)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, BETWEEN_CELLS.join(cells)) for cells in reader)


def _holds_data(row: str, columns: list[str]) -> bool:
    """False for an empty row, a comment, or a repeat of the header where files were joined."""
    first, _, others = row.partition(BETWEEN_CELLS)
    if not re.search(r"[^\s\0]", others):
        has_all_cells = row.count(BETWEEN_CELLS) + 1 == len(columns)
        if not first.strip() or (first.lstrip().startswith("#") and not has_all_cells):
            return False
    return list(map(heading, row.split(BETWEEN_CELLS, 3)[:3])) != columns[:3]

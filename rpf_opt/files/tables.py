"""Users' tables of numbers: CSV files as spreadsheets save them, or DataFrames."""

import csv
import io
import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.files.access import MEGABYTE, PathLike, atomic_write, read_text

MAX_FILE = 256 * MEGABYTE
_HEADER_WITHIN = 50  # lines
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}([{}]\d{{3}})+"


@dataclass(frozen=True, eq=False)
class UserTable:
    source: str
    columns: list[str]  # in lower case, without spaces
    rows: list[list[Any]]  # a row may be longer or shorter than the header
    places: list[str]  # "line 7" or "row 3"
    delimiter: str = ","
    text_columns: tuple[str, ...] = ()

    def cells(self, row: int) -> dict[str, Any]:
        cells, width = self.rows[row], len(self.columns)
        if len(cells) < width or any(cells[width:]):
            raise InputError(f"{len(cells)} cells under a header of {width}")
        named = list(zip(self.columns, cells, strict=False))
        if stray := [cell for name, cell in named if not name and cell]:
            raise InputError(f"the cell {stray[0]!r} has no heading")
        return {name: cell for name, cell in named if name}

    def number(self, column: str, cell: Any) -> float | None:
        """None for an empty cell."""
        if not isinstance(cell, str):
            if pd.isna(cell):
                raise InputError(f"{column} is NaN")
            cell = repr(float(cell)) if pd.api.types.is_number(cell) else str(cell)
        elif not (cell := cell.strip()):
            return None
        else:
            cell = self._with_decimal_point(column, cell)
        if not _NUMBER.fullmatch(cell) or not math.isfinite(float(cell)):
            raise InputError(f"{column} is {cell[:40]!r}, which is no finite number")
        return float(cell)

    def _with_decimal_point(self, column: str, cell: str) -> str:
        marks = self._decimal_marks
        in_doubt = len(marks) > 1 or (not marks and self.delimiter != ";")
        if in_doubt and re.fullmatch(_GROUPED.format(",." if marks else ","), cell):
            raise InputError(f"{column} is {cell!r}: is that a decimal mark or thousands?")
        decimal = "," if "," in cell and cell.rfind(",") > cell.rfind(".") else "."
        if len(marks) == 1 and re.fullmatch(_GROUPED.format(",."), cell):
            (decimal,) = marks
        whole, mark, fraction = cell.partition(decimal)
        if re.fullmatch(_GROUPED.format(",.' \u202f"), whole):
            whole = re.sub("[,.' \u202f]", "", whole)
        return whole + ("." if mark else "") + fraction

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks of the cells that leave no doubt, such as 0,25 or 1.5."""
        found = set()
        for row in self.rows:
            for name, cell in zip(self.columns, row, strict=False):
                plain = isinstance(cell, str) and name not in self.text_columns
                match = plain and re.fullmatch(r"[-+]?[\d.,]*?([.,])\d+([eE][-+]?\d+)?", cell)
                if match and not re.fullmatch(_GROUPED.format(match[1]), cell):
                    found.add(match[1])
        return found


def read_table(
    source: Any, is_column: Callable[[str], Any], expected: str, text_columns: tuple[str, ...]
) -> UserTable:
    """The header is the first line with a known column; lines above it are a title."""
    if isinstance(source, str | os.PathLike):
        table = _read_csv(source, is_column, expected, text_columns)
    else:
        try:
            frame = pd.DataFrame(source)
        except (TypeError, ValueError):
            raise InputError(f"expected a CSV path or a DataFrame with {expected}") from None
        frame = frame.reset_index() if frame.index.name else frame
        rows = frame.astype(object).to_numpy().tolist()
        places = [f"row {label}" for label in frame.index]
        table = UserTable("the table", list(map(_heading, frame)), rows, places, ",", text_columns)
    if twice := {name for name in table.columns if name and table.columns.count(name) > 1}:
        raise InputError(f"{table.source}: the column {listing(sorted(twice))} appears twice")
    if not table.rows:
        raise InputError(f"{table.source}: there are no rows under the header")
    return table


def write_csv(path: PathLike, table: pd.DataFrame) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_text(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{cell}" if risky and not _NUMBER.fullmatch(cell) else cell

    texts = {name: table[name].map(as_text) for name in table.select_dtypes(exclude="number")}
    with atomic_write(path) as stream:
        stream.write(table.assign(**texts).to_csv(index=False, lineterminator="\n").encode())


def _heading(cell: Any) -> str:
    return re.sub(r"\s+", "_", re.sub(r"\s*([\[\]])\s*", r"\1", str(cell).strip().lower()))


def _read_csv(
    path: PathLike, is_column: Callable[[str], Any], expected: str, text_columns: tuple[str, ...]
) -> UserTable:
    if str(path).lower().endswith((".xlsx", ".xls", ".ods")):
        raise InputError(f"{path}: this is a spreadsheet; save it as CSV")
    text = read_text(path, MAX_FILE, labelled=True)
    try:
        for skipped, line in enumerate(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]):
            splits = {d: list(map(_heading, next(_reader(line, d), []))) for d in ",;\t|"}
            delimiter = max(splits, key=lambda d: sum(bool(is_column(n)) for n in splits[d]))
            if any(map(is_column, columns := splits[delimiter])):
                below = "".join(text.split("\n", skipped + 1)[skipped + 1 :])
                break
        else:
            raise InputError(
                f"{path}: no header with {expected} in the first {_HEADER_WITHIN} lines"
            )
        # With one column, a comma can only be a decimal mark.
        delimiter = ";" if len(columns) == 1 else delimiter
        rows, places, reader = [], [], _reader(below, delimiter)
        for cells in ([cell.strip() for cell in row] for row in reader):
            comment = (
                cells
                and cells[0].startswith("#")
                and not any(cells[1:])
                and len(cells) != len(columns)
            )
            if any(cells) and not comment and list(map(_heading, cells[:3])) != columns[:3]:
                rows.append(cells)
                places.append(f"line {skipped + 1 + reader.line_num}")
    except csv.Error as error:
        raise InputError(f"{path}: not a readable CSV file ({error})") from None
    while not columns[-1]:
        columns.pop()
    return UserTable(str(path), columns, rows, places, delimiter, text_columns)


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)

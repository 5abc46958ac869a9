"""Reading the cells of Excel's `.xlsx` files, and writing tables to them, one to a sheet."""

import datetime
import io
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from rpf_opt.errors import InputError
from rpf_opt.files.access import PathLike, atomic_write, read_bytes
from rpf_opt.files.archives import open_zip
from rpf_opt.files.numerals import Percent

# Cells in a sheet that is read. It bounds the time and memory that a small packed file can take.
_MAX_CELLS = 10_000_000
# A row counts as at least this many cells, so that the limit also ends a long run of empty rows.
_MIN_CELLS_PER_ROW = 5
_EXCEL_MAX_ROWS = 1_048_575  # Excel's own limit, less one row for the header
_EXCEL_MAX_COLUMNS = 16_384  # Excel's own limit

Sheet = dict[int, list[Any]]  # the numbers and text in each row that is not empty, by row number


def read_sheets(path: PathLike, limit: int) -> Iterator[tuple[str, Sheet]]:
    """Yield each visible sheet's title and cells. A formula counts as its saved value."""
    import openpyxl

    raw = read_bytes(path, limit)
    open_zip(path, raw, limit)  # This only checks the unpacked size.

    def sheets(data_only: bool) -> list[Any]:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only)
        return [each for each in book.worksheets if each.sheet_state == "visible"]

    try:
        # openpyxl gives either the formulas or their saved values, so the file is opened twice.
        with warnings.catch_warnings(action="ignore"):  # It warns of styles that it does not know.
            pairs = list(zip(sheets(data_only=False), sheets(data_only=True), strict=True))
        for with_formulas, with_values in pairs:
            yield with_formulas.title, _as_numbers_and_text(_read_cells(with_formulas, with_values))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        raise InputError(f"{path}: this is not a readable .xlsx file ({error})") from None


def _read_cells(with_formulas: Any, with_values: Any) -> Sheet:
    rows = {}
    formulas = set()
    for number, cells in _numbered_rows(with_formulas):
        rows[number] = list(map(_value, cells))
        formulas |= {(number, k) for k, cell in enumerate(cells) if cell.data_type == "f"}
    if not formulas:
        return rows
    for number, cells in _numbered_rows(with_values):
        for k, cell in enumerate(cells):
            if (number, k) not in formulas:
                continue
            if cell.value is None and cell.data_type == "n":
                rows[number][k] = "a formula that was never calculated"
            else:
                rows[number][k] = _value(cell)
    return rows


def _value(cell: Any) -> Any:
    """Return the cell's value, as a `Percent` if the sheet shows it in per cent."""
    if type(cell.value) in (int, float):
        number_format = cell.number_format or ""
        # A per cent sign that is quoted or escaped is only text, and does not scale the number.
        if "%" in number_format and "%" in re.sub(r'"[^"]*"|\\.', "", number_format):
            return Percent(cell.value)
    return cell.value


def _numbered_rows(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # Some files state wrong dimensions.
    cell_count = 0
    for number, cells in enumerate(sheet.iter_rows(), start=1):
        cell_count += max(len(cells), _MIN_CELLS_PER_ROW)
        if cell_count > _MAX_CELLS:
            raise InputError(
                f"a sheet has more than the limit of {_MAX_CELLS:,} cells; save the table as CSV"
            )
        if cells:
            yield number, cells


def _as_numbers_and_text(rows: Sheet) -> Sheet:
    """Turn every cell that is not a number into text, and drop empty rows.

    In a column where all the times are at midnight, only the dates are kept.
    """
    columns_with_times = {
        k
        for row in rows.values()
        for k, cell in enumerate(row)
        if isinstance(cell, datetime.datetime) and cell.time() != datetime.time()
    }

    def convert(cell: Any, column: int) -> Any:
        if isinstance(cell, datetime.datetime) and column not in columns_with_times:
            return str(cell.date())
        if isinstance(cell, datetime.datetime | datetime.time):
            return str(cell).removesuffix(":00")
        if isinstance(cell, datetime.timedelta):
            return str(pd.Timedelta(cell))
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return cell
        if cell is None:
            return ""
        return str(cell).replace("\xa0", " ").replace("\u2212", "-").strip()

    converted = {
        number: [convert(cell, k) for k, cell in enumerate(row)] for number, row in rows.items()
    }
    for row in converted.values():
        while row and row[-1] == "":
            row.pop()
    return {number: row for number, row in converted.items() if row}


def write_workbook(path: PathLike, tables: Mapping[str, pd.DataFrame]) -> None:
    """Write each table to a sheet. Text is marked as text, so that it never becomes a formula."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    for name, table in tables.items():
        if len(table) > _EXCEL_MAX_ROWS or len(table.columns) > _EXCEL_MAX_COLUMNS:
            raise InputError(f"{path}: the table {name} is larger than a sheet; write it as CSV")

    def cell(sheet: Any, value: Any) -> Any:
        if value is None or (isinstance(value, int | float) and math.isfinite(value)):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(value)))
        text.data_type = "s"
        # The prefix keeps it text even after the cell has been edited in Excel.
        text.quotePrefix = text.value.startswith(tuple("=+-@"))
        return text

    book = openpyxl.Workbook(write_only=True)
    try:
        for name, table in tables.items():
            sheet = book.create_sheet(name)
            sheet.freeze_panes = "A2"
            rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
            for row in (list(table.columns), *rows):
                sheet.append([cell(sheet, value) for value in row])
            sheet.close()
        content = io.BytesIO()
        book.save(content)
    except Exception as error:
        # The sheets pass through temporary files, and lxml has an error of its own for a full disk.
        if not isinstance(error, OSError) and type(error).__name__ != "SerialisationError":
            raise
        for sheet in book.worksheets:
            _abandon(sheet)
        raise OSError(
            f"{path}: a temporary file cannot be written ({error}); is the disk full?"
        ) from None
    with atomic_write(path) as stream:
        stream.write(content.getbuffer())


def _abandon(sheet: Any) -> None:
    """End a sheet's writers now, or each would print the same error when Python collects it."""
    for writer in (sheet._rows, sheet._writer):
        with suppress(Exception):
            writer.close()

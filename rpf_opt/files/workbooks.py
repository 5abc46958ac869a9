"""Excel's `.xlsx` files: the cells of users' sheets, and a sheet for each of our tables."""

import datetime
import io
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from rpf_opt.errors import InputError
from rpf_opt.files.access import PathLike, atomic_write, read_bytes
from rpf_opt.files.archives import open_zip
from rpf_opt.files.numerals import Percent

_MOST_CELLS = 10_000_000
_SHEET = (1_048_575, 16_384)  # Excel's own limits, on the rows under a header and on the columns
Sheet = dict[int, list[Any]]  # by its number, each row that is not empty: numbers, and text


def read_sheets(path: PathLike, limit: int) -> Iterator[tuple[str, Sheet]]:
    """The visible ones in turn. A formula counts as the value that was saved with it."""
    import openpyxl

    raw = read_bytes(path, limit)
    open_zip(path, raw, limit)

    def sheets(data_only: bool) -> list[Any]:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only)
        return [each for each in book.worksheets if each.sheet_state == "visible"]

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles that it does not know
            pairs = list(zip(sheets(False), sheets(True), strict=True))
        for written, calculated in pairs:
            yield written.title, _plain(_cells(written, calculated))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        raise InputError(f"{path}: not a readable .xlsx file ({error})") from None


def _cells(written: Any, calculated: Any) -> Sheet:
    rows, formulas = {}, set()
    for number, cells in _rows(written):
        rows[number] = list(map(_value, cells))
        formulas |= {(number, k) for k, cell in enumerate(cells) if cell.data_type == "f"}
    for number, cells in _rows(calculated) if formulas else ():
        for k in (k for k in range(len(cells)) if (number, k) in formulas):
            is_missing = cells[k].value is None and cells[k].data_type == "n"
            rows[number][k] = (
                "a formula that was never calculated" if is_missing else _value(cells[k])
            )
    return rows


def _value(cell: Any) -> Any:
    """A per cent sign in a format multiplies what is shown, unless it is quoted or escaped."""
    if type(cell.value) in (int, float) and "%" in (shown := cell.number_format or ""):
        return Percent(cell.value) if "%" in re.sub(r'"[^"]*"|\\.', "", shown) else cell.value
    return cell.value


def _rows(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # files state wrong ones
    count = 0
    for number, cells in enumerate(sheet.iter_rows(), start=1):
        if (count := count + max(len(cells), 5)) > _MOST_CELLS:
            raise InputError(f"a sheet has more than the limit of {_MOST_CELLS:,} cells")
        if cells:
            yield number, cells


def _plain(rows: Sheet) -> Sheet:
    """Times become text. In a column where all are at midnight, they are dates."""
    timed = {
        k
        for row in rows.values()
        for k, cell in enumerate(row)
        if isinstance(cell, datetime.datetime) and cell.time() != datetime.time()
    }

    def plain(cell: Any, column: int) -> Any:
        if isinstance(cell, datetime.datetime) and column not in timed:
            return str(cell.date())
        if isinstance(cell, datetime.datetime | datetime.time):
            return str(cell).removesuffix(":00")
        if isinstance(cell, datetime.timedelta):
            return str(pd.Timedelta(cell))
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return cell
        return "" if cell is None else str(cell).replace("\xa0", " ").replace("\u2212", "-").strip()

    found = {number: [plain(cell, k) for k, cell in enumerate(row)] for number, row in rows.items()}
    for row in found.values():
        while row and row[-1] == "":
            row.pop()
    return {number: row for number, row in found.items() if row}


def write_workbook(path: PathLike, tables: Mapping[str, pd.DataFrame]) -> None:
    """Every text is stored as text, so that none becomes a formula."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    for name, table in tables.items():
        if any(size > most for size, most in zip(table.shape, _SHEET, strict=True)):
            raise InputError(f"{path}: the table {name} is larger than a sheet; write it as CSV")

    def cell(sheet: Any, value: Any) -> Any:
        if value is None or (isinstance(value, int | float) and math.isfinite(value)):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(value)))
        text.data_type = "s"
        text.quotePrefix = text.value.startswith(tuple("=+-@"))  # also after an edit in Excel
        return text

    book = openpyxl.Workbook(write_only=True)
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
        for row in (list(table.columns), *rows):
            sheet.append([cell(sheet, value) for value in row])
    with atomic_write(path) as stream:
        book.save(stream)

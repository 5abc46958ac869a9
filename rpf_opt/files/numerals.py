"""Reading numbers written with a decimal point or a decimal comma, and thousands separators."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from rpf_opt.errors import InputError

BETWEEN_CELLS = "\0"  # joins cells into one string; it is safe because no text file holds it
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

# A whole number in groups of three digits. `format` fills in the separators that it may have.
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"
_THOUSANDS_SEPARATORS = ",.' \u202f"
_ANY_STYLE = re.compile(
    rf"(?:{_GROUPED.format(_THOUSANDS_SEPARATORS)}|[-+]?\d+|[-+]?(?=[.,]\d))"
    r"(?:[.,]\d*)?(?:[eE][-+]?\d+)?"
)
# A cell that leaves no doubt about its decimal mark, such as 0,25 or 1.5, but not 1,250.
_SHOWS_DECIMAL_MARK = {
    mark: re.compile(
        rf"(?<![^\0])\s*+(?!{_GROUPED.format(mark)}\s*(?:\0|$))"
        rf"[-+]?[\d.,]*[{mark}]\d+(?:[eE][-+]?\d+)?\s*%?\s*(?:\0|$)"
    )
    for mark in ",."
}


class Percent(float):
    """A share that a spreadsheet shows in per cent: 0.95 for 95%."""


def is_numeral(cell: str) -> bool:
    return bool(_ANY_STYLE.fullmatch(cell))


class Numerals:
    """Reads the numbers of one table, with the decimal mark that the table's own cells show.

    `texts()` yields all those cells, joined by BETWEEN_CELLS into pieces of any length.
    """

    def __init__(self, texts: Callable[[], Iterable[str]], delimiter: str) -> None:
        has_commas = any("," in text for text in texts())
        self._marks_shown: set[str] = set()
        if has_commas:
            for mark, pattern in _SHOWS_DECIMAL_MARK.items():
                if any(mark in text and pattern.search(text) for text in texts()):
                    self._marks_shown.add(mark)
        shows_both = len(self._marks_shown) > 1
        # Where no cell shows the mark, semicolons between the cells speak for a decimal comma.
        self._is_ambiguous = shows_both or (not self._marks_shown and delimiter != ";")
        self._decimal_mark = "."
        if has_commas and not self._is_ambiguous and self._marks_shown != {"."}:
            self._decimal_mark = ","
        # A cell with one of these cannot go straight to float(), which would take 1_0 for ten.
        self._suspect_characters = {"_", ",", "."}
        if not shows_both:
            self._suspect_characters.remove(self._decimal_mark)

    def read(
        self, cells: Sequence[str], percents: Sequence[float]
    ) -> tuple[np.ndarray, dict[int, str]]:
        """Return the numbers, and what is wrong with each cell that cannot be read.

        An empty or unreadable cell gives NaN.
        `percents` has what "1%" stands for in each cell, or 0 where that sign makes no sense.
        """
        values = self._read_all_at_once(cells)
        if values is not None:
            return values, {}
        values = np.full(len(cells), np.nan)
        faults = {}
        for k, cell in enumerate(map(str.strip, cells)):
            try:
                if percents[k] and len(cell) > 1 and cell.endswith("%"):
                    values[k] = percents[k] * self._read_cell(cell[:-1].rstrip())
                elif cell:
                    values[k] = self._read_cell(cell)
            except InputError as error:
                faults[k] = str(error)
        return values, faults

    def _read_all_at_once(self, cells: Sequence[str]) -> np.ndarray | None:
        """This is the fast path. It returns None if any cell needs a closer look."""
        text = BETWEEN_CELLS.join(cells)
        if any(character in text for character in self._suspect_characters):
            return None
        if self._decimal_mark == ",":
            cells = text.replace(",", ".").split(BETWEEN_CELLS)
        empty_count = cells.count("")
        if empty_count:
            cells = [cell or "nan" for cell in cells]
        try:
            values = np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            return None
        return values if np.isfinite(values).sum() + empty_count == len(cells) else None

    def _read_cell(self, cell: str) -> float:
        """The caller puts the column's heading in front of an error's message."""
        plain = cell.replace(self._decimal_mark, ".")
        if not self._suspect_characters.isdisjoint(cell) or not NUMBER.fullmatch(plain):
            plain = self._with_decimal_point(cell)
        value = float(plain) if NUMBER.fullmatch(plain) else math.nan
        if not math.isfinite(value):
            raise InputError(f"is {cell[:40]!r}, which is no finite number")
        return value

    def _with_decimal_point(self, cell: str) -> str:
        """Rewrite the cell with a decimal point, and without thousands separators."""
        shown = self._marks_shown
        if self._is_ambiguous and re.fullmatch(_GROUPED.format(",." if shown else ","), cell):
            raise InputError(
                f"is {cell!r}, where the mark could be a decimal mark or separate thousands; "
                "write the table with one decimal mark and no thousands separators"
            )
        decimal_mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if len(shown) == 1 and re.fullmatch(_GROUPED.format(",."), cell):
            (decimal_mark,) = shown
        whole, mark, fraction = cell.partition(decimal_mark)
        if re.fullmatch(_GROUPED.format(_THOUSANDS_SEPARATORS), whole):
            whole = re.sub(f"[{_THOUSANDS_SEPARATORS}]", "", whole)
        return f"{whole}.{fraction}" if mark else whole

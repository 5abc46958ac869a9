"""Numbers as people write them, with a decimal point or a comma, and marks between thousands."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from rpf_opt.errors import InputError

BETWEEN_CELLS = "\0"  # no text file holds it
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"
_THOUSANDS = ",.' \u202f"
_ANY_STYLE = re.compile(
    rf"(?:{_GROUPED.format(_THOUSANDS)}|[-+]?\d+|[-+]?(?=[.,]\d))(?:[.,]\d*)?(?:[eE][-+]?\d+)?"
)
# A cell that leaves no doubt about its decimal mark, such as 0,25 or 1.5, but not 1,250.
_SHOWS_MARK = {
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
    """One table's way to write numbers, which its own cells show.

    `texts()` gives all those cells, joined by BETWEEN_CELLS into pieces of any length.
    """

    def __init__(self, texts: Callable[[], Iterable[str]], delimiter: str) -> None:
        has_commas = any("," in text for text in texts())
        self._marks = {
            mark
            for mark, shows in _SHOWS_MARK.items()
            if has_commas and any(mark in text and shows.search(text) for text in texts())
        }
        self._in_doubt = len(self._marks) > 1 or (not self._marks and delimiter != ";")
        self._decimal = "," if has_commas and not self._in_doubt and self._marks != {"."} else "."
        # What needs a closer look. Python's float() would take 1_0 for ten.
        self._special = {"_", *",."} - ({self._decimal} if len(self._marks) < 2 else set())

    def read(
        self, cells: Sequence[str], percents: Sequence[float]
    ) -> tuple[np.ndarray, dict[int, str]]:
        """The numbers, with NaN for an empty cell, and why any other cell is NaN.

        `percents` has what "1%" stands for in each cell, or 0 where that sign makes no sense.
        """
        if (values := self._all_at_once(cells)) is not None:
            return values, {}
        values, faults = np.full(len(cells), np.nan), {}
        for k, cell in enumerate(map(str.strip, cells)):
            try:
                if percents[k] and len(cell) > 1 and cell.endswith("%"):
                    values[k] = percents[k] * self._one(cell[:-1].rstrip())
                elif cell:
                    values[k] = self._one(cell)
            except InputError as error:
                faults[k] = str(error)
        return values, faults

    def _all_at_once(self, cells: Sequence[str]) -> np.ndarray | None:
        text = BETWEEN_CELLS.join(cells)
        if any(mark in text for mark in self._special):
            return None
        if self._decimal == ",":
            cells = text.replace(",", ".").split(BETWEEN_CELLS)
        if empty := cells.count(""):
            cells = [cell or "nan" for cell in cells]
        try:
            values = np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            return None
        return values if np.isfinite(values).sum() + empty == len(cells) else None

    def _one(self, cell: str) -> float:
        plain = cell.replace(self._decimal, ".")
        if not self._special.isdisjoint(cell) or not NUMBER.fullmatch(plain):
            plain = self._with_decimal_point(cell)
        if not NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain)):
            raise InputError(f"is {cell[:40]!r}, which is no finite number")
        return value

    def _with_decimal_point(self, cell: str) -> str:
        marks = self._marks
        if self._in_doubt and re.fullmatch(_GROUPED.format(",." if marks else ","), cell):
            raise InputError(f"is {cell!r}: is that a decimal mark or thousands?")
        decimal = "," if cell.rfind(",") > cell.rfind(".") else "."
        if len(marks) == 1 and re.fullmatch(_GROUPED.format(",."), cell):
            (decimal,) = marks
        whole, mark, fraction = cell.partition(decimal)
        if re.fullmatch(_GROUPED.format(_THOUSANDS), whole):
            whole = re.sub(f"[{_THOUSANDS}]", "", whole)
        return whole + ("." if mark else "") + fraction

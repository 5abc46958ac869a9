"""The arithmetic that case files use, worked out by a small parser. Nothing is executed."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpf_opt.grid.reading.statements import CONTINUED, ScriptError, Statement

MAX_NUMBERS = 100_000_000  # in all the values that a file computes, added up
MAX_OPERATIONS = 1_000_000  # plain rows of numbers do not count

_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^'])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?(?!\w)", re.ASCII)
_NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*")
_SPACE = re.compile(rf"[ \t{CONTINUED}]*")
_PLAIN_ROW = re.compile(r"((?:[-+\d.eE \t]++|[Ii]nf|,(?![ \t]*,))*+)(?:[;\n]|(?=\]))", re.ASCII)
_OPERATOR = re.compile(r"==|~=|!=|<=|>=|&&?|\|\|?|\.?[*/]|[-+<>:]")
_BINARY: dict[str, tuple[int, Any]] = {
    "|": (1, np.logical_or),
    "||": (1, np.logical_or),
    "&": (2, np.logical_and),
    "&&": (2, np.logical_and),
    "==": (3, np.equal),
    "~=": (3, np.not_equal),
    "!=": (3, np.not_equal),
    "<": (3, np.less),
    "<=": (3, np.less_equal),
    ">": (3, np.greater),
    ">=": (3, np.greater_equal),
    ":": (4, None),
    "+": (5, np.add),
    "-": (5, np.subtract),
    "*": (6, np.multiply),
    ".*": (6, np.multiply),
    "/": (6, np.divide),
    "./": (6, np.divide),
}
_FUNCTIONS = {
    name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "exp", "log", "abs")
}
_FUNCTIONS |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_CONSTANTS |= {"true": True, "false": False}


class UnsupportedError(ScriptError):
    """Not in the subset that we read. It matters only if the case depends on it."""


@dataclass
class Scope:
    """Names, dotted for fields, with a 2-D array, a text, or the error that left them unknown."""

    values: dict[str, Any] = field(default_factory=dict)
    numbers: int = 0
    operations: int = 0


class Parser:
    """Reads one statement from left to right."""

    def __init__(self, statement: Statement, scope: Scope) -> None:
        self.text, self.scope, self.at = statement.text, scope, 0
        self.row_lines: list[int] = []  # of the matrix that was closed last
        self._line, self._counted = statement.line, 0
        self._end: list[int] = []

    @property
    def line(self) -> int:
        new = self.text[self._counted : self.at]
        self._line += new.count("\n") + new.count(CONTINUED)
        self._counted = max(self.at, self._counted)
        return self._line

    def unsupported(self, reason: str = "") -> UnsupportedError:
        rest = self.text[self.at : self.at + 24].split("\n")[0]
        return UnsupportedError(self.line, reason or f"cannot read {rest or 'the end of it'!r}")

    def take(self, *marks: str) -> str:
        """Pass over the first of `marks` that comes next, and return it."""
        start = self._after_space(self.at)
        for mark in marks:
            if self.text.startswith(mark, start):
                self.at = start + len(mark)
                return mark
        return ""

    def name(self) -> str:
        self.at = self._after_space(self.at)
        if not (found := _NAME.match(self.text, self.at)):
            raise self.unsupported()
        self.at = found.end()
        return found.group()

    def rest(self) -> Any:
        """The value of all that is left."""
        if self.take('"'):
            return self.text[self.at : -1]
        with np.errstate(all="ignore"):
            value = self._expression()
        if self._after_space(self.at) < len(self.text):
            raise self.unsupported()
        return value

    def lookup(self, name: str) -> np.ndarray:
        value = self.scope.values.get(name, _CONSTANTS.get(name))
        if isinstance(value, UnsupportedError):
            raise value
        if value is None or isinstance(value, str):
            raise self.unsupported(f"{name} is not a known number or function")
        return np.atleast_2d(value)

    def indices(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """After a `(`: the rows and columns up to the `)`, as a NumPy index."""
        axes = []
        for size, closer in zip(matrix.shape, ",)", strict=True):
            self._end.append(size)
            chosen = np.arange(1, size + 1) if self.take(":") else self._expression().ravel()
            self._end.pop()
            if not self.take(closer):
                raise self.unsupported("an index must give rows and columns")
            if chosen.dtype == bool:
                chosen = np.flatnonzero(chosen) + 1
            if not ((chosen >= 1) & (chosen <= size) & (chosen == np.round(chosen))).all():
                raise self.unsupported(f"an index is not a whole number from 1 to {size}")
            axes.append(chosen.astype(np.int64) - 1)
        self.spend(len(axes[0]) * len(axes[1]))
        return axes[0][:, None], axes[1][None, :]

    def spend(self, numbers: float) -> None:
        self.scope.numbers += int(min(numbers, MAX_NUMBERS + 1))
        self.scope.operations += 1
        if self.scope.numbers > MAX_NUMBERS:
            raise ScriptError(self.line, f"computes more than the limit of {MAX_NUMBERS:,} numbers")
        if self.scope.operations > MAX_OPERATIONS:
            raise ScriptError(self.line, f"more than the limit of {MAX_OPERATIONS:,} operations")

    def _after_space(self, at: int) -> int:
        return _SPACE.match(self.text, at).end()  # type: ignore[union-attr]

    def _expression(self, in_matrix: bool = False, above: int = 0) -> np.ndarray:
        left = self._signed(in_matrix)
        while found := _OPERATOR.match(self.text, start := self._after_space(self.at)):
            mark, spaced_after = found.group(), self._after_space(found.end()) > found.end()
            # In a matrix, `a -b` is two numbers, while `a - b` and `a-b` are one.
            next_element = in_matrix and mark in "+-" and start > self.at and not spaced_after
            if _BINARY[mark][0] <= above or next_element:
                break
            self.at = found.end()
            right = self._expression(in_matrix, _BINARY[mark][0])
            left = self._range(left, right) if mark == ":" else self._combine(mark, left, right)
        return left

    def _range(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        stepped = self.text.startswith(":", self._after_space(self.at))
        if first.size != 1 or last.size != 1 or stepped or not np.isfinite(last - first).all():
            raise self.unsupported("a range must be first:last")
        self.spend(max(last.item() - first.item(), 0))
        return np.arange(first.item(), last.item() + 1e-9)[None, :]

    def _combine(self, mark: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        scalars = (left.size == 1, right.size == 1)
        elementwise = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}
        if not elementwise.get(mark, any(scalars) or left.shape == right.shape):
            raise self.unsupported(f"{mark} between matrices of these shapes is not supported")
        self.spend(max(left.size, right.size))
        operation = np.power if mark.endswith("^") else _BINARY[mark][1]
        return operation(left.astype(float), right.astype(float))

    def _signed(self, in_matrix: bool, exponent: bool = False) -> np.ndarray:
        signs = []
        while sign := self.take("-", "+", "~", "!"):
            self.spend(0)
            signs.append(sign)
        value = self._atom(in_matrix)
        while not exponent and (mark := self.take("^", ".^", "'", ".'")):
            self.spend(0)
            if mark.endswith("'"):
                value, self.row_lines = value.T, []
            else:
                value = self._combine(mark, value, self._signed(in_matrix, exponent=True))
        for sign in reversed(signs):
            self.spend(value.size)
            value = value == 0 if sign in "~!" else value * (-1.0 if sign == "-" else 1.0)
        return value

    def _atom(self, in_matrix: bool) -> np.ndarray:
        self.spend(0)
        self.at = self._after_space(self.at)
        if number := _NUMBER.match(self.text, self.at):
            self.at = number.end()
            return np.array([[float(number.group().lower().replace("d", "e"))]])
        if self.take("["):
            return self._matrix()
        if self.take("("):
            return self._enclosed()
        name = self.name()
        if name == "end" and self._end:
            return np.array([[float(self._end[-1])]])
        if (in_matrix and not self.text.startswith("(", self.at)) or not self.take("("):
            return self.lookup(name)
        if name in _FUNCTIONS and name not in self.scope.values:
            argument = self._enclosed().astype(float)
            self.spend(argument.size)
            return _FUNCTIONS[name](argument)
        matrix = self.lookup(name)
        return matrix[self.indices(matrix)]

    def _enclosed(self) -> np.ndarray:
        value = self._expression()
        if not self.take(")"):
            raise self.unsupported()
        return value

    def _matrix(self) -> np.ndarray:
        rows: list[list[float]] = []
        lines: list[int] = []
        while not self.take("]"):
            line = self.line
            new = self._plain_row()
            if new is None:
                new = self._computed_rows()
            elif not new:
                self.spend(0)
            rows += new
            lines += [line] * len(new)
        widths = Counter(map(len, rows))
        if len(widths) > 1:
            usual = max(widths, key=lambda width: (widths[width], width))
            odd = next(k for k, row in enumerate(rows) if len(row) != usual)
            raise UnsupportedError(
                lines[odd], f"this row has {len(rows[odd])} numbers, but the others have {usual}"
            )
        self.row_lines = lines
        return np.array(rows, dtype=float) if rows else np.zeros((0, 0))

    def _plain_row(self) -> list[list[float]] | None:
        """The fast path, which nearly every row takes: numbers and nothing else."""
        if not (found := _PLAIN_ROW.match(self.text, self.at)):
            return None
        try:
            row = list(map(float, found.group(1).replace(",", " ").split()))
        except ValueError:
            return None
        self.at = found.end() + (found.end() > found.end(1) and self.text[found.end()] == "\n")
        return [row] if row else []

    def _computed_rows(self) -> list[list[float]]:
        parts = []
        while not self.take(";", "\n") and not self.text.startswith(
            "]", self._after_space(self.at)
        ):
            part = self._expression(in_matrix=True)
            self.spend(10 * part.size)  # a list of floats is far larger than an array
            if part.size:
                parts.append(part)
            if not self.take(",") and self.text[self.at] not in f" \t{CONTINUED};\n]":
                raise self.unsupported()
        if len({len(part) for part in parts}) > 1:
            raise self.unsupported("the parts of this row differ in height")
        return np.hstack(parts).astype(float).tolist() if parts else []

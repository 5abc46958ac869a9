"""The arithmetic that case files use, worked out by a small parser. Nothing is executed."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from rpf_opt.formats.matpower import functions
from rpf_opt.formats.matpower.indexing import Index, select
from rpf_opt.formats.matpower.scope import SAVECASE, Scope, UnreadError
from rpf_opt.formats.matpower.statements import CONTINUED, ScriptError, Statement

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
_IS_FIELD = re.compile(r'\s*([A-Za-z][\w.]*)\s*,\s*"(\w+)"\s*\)')
_BRACKET_OR_COMMA = re.compile(r"[][(),]")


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

    def unsupported(self, reason: str = "") -> UnreadError:
        rest = self.text[self.at : self.at + 24].split("\n")[0]
        reason = reason or f"cannot read {rest or 'the end of it'!r}"
        return UnreadError(self.line, f"{reason}; {SAVECASE}")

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
        value = self._expression()
        if self._after_space(self.at) < len(self.text):
            raise self.unsupported()
        return value

    def lookup(self, name: str) -> np.ndarray:
        value = self.scope.values.get(name, functions.CONSTANTS.get(name))
        if isinstance(value, UnreadError):
            raise value
        if value is None or isinstance(value, str):
            raise self.unsupported(f"{name} is not a known number or function")
        return np.atleast_2d(value)

    def index(self, matrix: np.ndarray) -> Index:
        """After a `(`: the subscripts up to the `)`."""
        index: Index = []
        for size in matrix.shape if self._comma_follows() else [matrix.size]:
            self._end.append(size)
            index.append(None if self.take(":") else self._expression())
            self._end.pop()
            if self.take(")"):
                return index
            if not self.take(","):
                raise self.unsupported()
        raise self.unsupported("an index may give rows and columns, and no more")

    def apply(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function of `functions` or `indexing`, and give its complaint a line."""
        try:
            return operation(self.spend, *arguments)
        except functions.MismatchError as error:
            raise UnreadError(self.line, str(error)) from None

    def spend(self, numbers: float) -> None:
        if passed := self.scope.spend(numbers):
            raise ScriptError(self.line, passed)

    def _comma_follows(self) -> bool:
        """Whether an index has a second subscript, which decides what `end` means in its first."""
        depth = 0
        for found in _BRACKET_OR_COMMA.finditer(self.text, self.at):
            self.spend(0)
            depth += (found.group() in "[(") - (found.group() in "])")
            if depth < 0 or (depth == 0 and found.group() == ","):
                return depth == 0
        return False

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
            if mark != ":":
                left = self._combine(mark, left, right)
            else:
                last = [self._expression(in_matrix, _BINARY[mark][0])] if self.take(":") else []
                left = self.apply(functions.sequence, left, right, *last)
        return left

    def _combine(self, mark: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if mark == "*" and left.size != 1 and right.size != 1:
            return self.apply(functions.product, left, right)
        if (mark in ("/", "^") and right.size != 1) or (mark == "^" and left.size != 1):
            raise self.unsupported(f"{mark} of matrices is not supported, though .{mark} is")
        law = np.power if mark.endswith("^") else _BINARY[mark][1]
        return self.apply(functions.broadcast, law, left, right)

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
        if name == "isfield" and (found := _IS_FIELD.match(self.text, self.at)):
            self.at = found.end()
            self.spend(100 * len(self.scope.values))
            if isinstance(unknown := self.scope.values.get(found[1]), UnreadError):
                raise unknown
            return np.array([[bool(self.scope.under(f"{found[1]}.{found[2]}"))]])
        if name in functions.FUNCTIONS and name not in self.scope.values:
            return self._call(name)
        matrix = self.lookup(name)
        return self.apply(select, matrix, self.index(matrix))

    def _call(self, name: str) -> np.ndarray:
        arguments: list[np.ndarray] = []
        while not self.take(")"):
            if arguments and not self.take(","):
                raise self.unsupported()
            arguments.append(self._expression())
        if name not in functions.ASK_ONLY_THE_SIZE:
            self.spend(sum(max(each.size, *each.shape) for each in arguments))
        try:
            return np.atleast_2d(self.apply(functions.FUNCTIONS[name], *arguments))
        except (TypeError, ValueError, IndexError):
            raise self.unsupported(f"{name} is not supported with these arguments") from None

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
            raise UnreadError(
                lines[odd], f"this row has {len(rows[odd])} numbers, but the others have {usual}"
            )
        self.row_lines = lines
        return np.array(rows) if rows else np.zeros((0, 0))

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
        return np.hstack(parts).tolist() if parts else []  # true and false stay a mask

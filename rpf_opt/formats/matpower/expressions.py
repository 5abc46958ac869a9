"""A small parser that evaluates the expressions of MATLAB case files. No code is executed."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from rpf_opt.formats.matpower import functions
from rpf_opt.formats.matpower.indexing import Index, select
from rpf_opt.formats.matpower.scope import SAVECASE_ADVICE, SEARCH_COST, EvaluationError, Scope
from rpf_opt.formats.matpower.statements import CONTINUED, ScriptError, Statement

_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^'])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?(?!\w)", re.ASCII)
_NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*")
_SPACE = re.compile(rf"[ \t{CONTINUED}]*")
_PLAIN_ROW = re.compile(r"((?:[-+\d.eE \t]++|[Ii]nf|,(?![ \t]*,))*+)(?:[;\n]|(?=\]))", re.ASCII)
_OPERATOR = re.compile(r"==|~=|!=|<=|>=|&&?|\|\|?|\.?[*/]|[-+<>:]")
# Each operator's precedence, of which a higher one binds tighter, and its function.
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
# A number in a Python list counts as this many in an array, as it takes far more time and memory.
_LIST_COST = 10


class Parser:
    """Evaluates one statement from left to right. `cursor` is the position reached in `text`."""

    def __init__(self, statement: Statement, scope: Scope) -> None:
        self.text = statement.text
        self.scope = scope
        self.cursor = 0
        self.row_lines: list[int] = []  # the line of each row of the matrix that was read last
        self._line = statement.line
        self._counted_until = 0  # the position up to which `_line` includes the line ends
        self._end_values: list[int] = []  # what `end` means in each subscript that is open

    @property
    def line(self) -> int:
        """The file's line at the cursor."""
        new = self.text[self._counted_until : self.cursor]
        self._line += new.count("\n") + new.count(CONTINUED)
        self._counted_until = max(self.cursor, self._counted_until)
        return self._line

    def unsupported(self, reason: str = "") -> EvaluationError:
        """Return the error to raise. Without a reason, it quotes the text at the cursor."""
        rest = self.text[self.cursor : self.cursor + 24].split("\n")[0]
        reason = reason or f"cannot read {rest or 'the end of it'!r}"
        return EvaluationError(self.line, f"{reason}; {SAVECASE_ADVICE}")

    def take(self, *marks: str) -> str:
        """If one of `marks` comes next, move past it and return it. Otherwise return no text."""
        start = self._after_space(self.cursor)
        for mark in marks:
            if self.text.startswith(mark, start):
                self.cursor = start + len(mark)
                return mark
        return ""

    def name(self) -> str:
        self.cursor = self._after_space(self.cursor)
        found = _NAME.match(self.text, self.cursor)
        if not found:
            raise self.unsupported()
        self.cursor = found.end()
        return found.group()

    def evaluate_rest(self) -> Any:
        """Evaluate the rest of the statement, which is a string or one expression."""
        if self.take('"'):
            return self.text[self.cursor : -1]
        value = self._expression()
        if self._after_space(self.cursor) < len(self.text):
            raise self.unsupported()
        return value

    def lookup(self, name: str) -> np.ndarray:
        value = self.scope.values.get(name, functions.CONSTANTS.get(name))
        if isinstance(value, EvaluationError):
            raise value
        if value is None or isinstance(value, str):
            raise self.unsupported(f"{name} is not a known number or function")
        return np.atleast_2d(value)

    def index(self, matrix: np.ndarray) -> Index:
        """Read the subscripts of `matrix`, from after the `(` to the `)`."""
        index: Index = []
        sizes = matrix.shape if self._comma_follows() else (matrix.size,)
        for size in sizes:
            self._end_values.append(size)
            index.append(None if self.take(":") else self._expression())
            self._end_values.pop()
            if self.take(")"):
                return index
            if not self.take(","):
                raise self.unsupported()
        raise self.unsupported("an index may give rows and columns, and no more")

    def apply(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function of `functions` or `indexing`, and add the line number to its error."""
        try:
            return operation(self.charge, *arguments)
        except functions.MismatchError as error:
            raise EvaluationError(self.line, str(error)) from None

    def charge(self, numbers: float) -> None:
        """Count one operation on this many numbers, and stop if the file exceeds its limits."""
        if exceeded := self.scope.charge(numbers):
            raise ScriptError(self.line, exceeded)

    def _comma_follows(self) -> bool:
        """Whether an index has a second subscript, which decides what `end` means in its first."""
        depth = 0
        for found in _BRACKET_OR_COMMA.finditer(self.text, self.cursor):
            self.charge(0)
            mark = found.group()
            if mark in "[(":
                depth += 1
            elif depth == 0:
                return mark == ","
            elif mark in "])":
                depth -= 1
        return False

    def _after_space(self, at: int) -> int:
        return _SPACE.match(self.text, at).end()  # type: ignore[union-attr]

    def _expression(self, in_matrix: bool = False, outer_precedence: int = 0) -> np.ndarray:
        """Evaluate up to the first operator that binds no tighter than `outer_precedence`."""
        left = self._unary(in_matrix)
        while found := _OPERATOR.match(self.text, self._after_space(self.cursor)):
            mark = found.group()
            precedence, _ = _BINARY[mark]
            space_before = found.start() > self.cursor
            space_after = self._after_space(found.end()) > found.end()
            # In a matrix, `a -b` is two numbers, while `a - b` and `a-b` are one.
            starts_next_element = in_matrix and mark in "+-" and space_before and not space_after
            if precedence <= outer_precedence or starts_next_element:
                break
            self.cursor = found.end()
            right = self._expression(in_matrix, precedence)
            if mark == ":":
                parts = [left, right]
                if self.take(":"):
                    parts.append(self._expression(in_matrix, precedence))
                left = self.apply(functions.sequence, *parts)
            else:
                left = self._combine(mark, left, right)
        return left

    def _combine(self, mark: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if mark == "*" and left.size != 1 and right.size != 1:
            return self.apply(functions.product, left, right)
        if (mark in ("/", "^") and right.size != 1) or (mark == "^" and left.size != 1):
            raise self.unsupported(f"{mark} of matrices is not supported, though .{mark} is")
        function = np.power if mark.endswith("^") else _BINARY[mark][1]
        return self.apply(functions.broadcast, function, left, right)

    def _unary(self, in_matrix: bool, exponent: bool = False) -> np.ndarray:
        """Evaluate an operand with its powers and transposes, and then apply its leading signs."""
        signs = []
        while sign := self.take("-", "+", "~", "!"):
            self.charge(0)
            signs.append(sign)
        value = self._atom(in_matrix)
        while not exponent and (mark := self.take("^", ".^", "'", ".'")):
            self.charge(0)
            if mark.endswith("'"):
                value = value.T
                self.row_lines = []
            else:
                value = self._combine(mark, value, self._unary(in_matrix, exponent=True))
        for sign in reversed(signs):
            self.charge(value.size)
            if sign in "~!":
                value = value == 0
            elif sign == "-":
                value = value * -1.0
            else:
                value = value * 1.0  # a plus turns a logical array into numbers
        return value

    def _atom(self, in_matrix: bool) -> np.ndarray:
        """Evaluate a number, a matrix, parentheses, a variable with its index, or a call."""
        self.charge(0)
        self.cursor = self._after_space(self.cursor)
        if number := _NUMBER.match(self.text, self.cursor):
            self.cursor = number.end()
            return np.array([[float(number.group().lower().replace("d", "e"))]])
        if self.take("["):
            return self._matrix()
        if self.take("("):
            return self._parenthesised()
        name = self.name()
        if name == "end" and self._end_values:
            return np.array([[float(self._end_values[-1])]])
        # In a matrix, `a (1)` is two elements, while `a(1)` is an index.
        if (in_matrix and not self.text.startswith("(", self.cursor)) or not self.take("("):
            return self.lookup(name)
        if name == "isfield" and (found := _IS_FIELD.match(self.text, self.cursor)):
            self.cursor = found.end()
            self.charge(SEARCH_COST * len(self.scope.values))
            struct = self.scope.values.get(found[1])
            if isinstance(struct, EvaluationError):
                raise struct
            return np.array([[bool(self.scope.names_under(f"{found[1]}.{found[2]}"))]])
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
        if name not in functions.SIZE_QUERIES:
            self.charge(sum(max(each.size, *each.shape) for each in arguments))
        try:
            return np.atleast_2d(self.apply(functions.FUNCTIONS[name], *arguments))
        except (TypeError, ValueError, IndexError):
            raise self.unsupported(f"{name} is not supported with these arguments") from None

    def _parenthesised(self) -> np.ndarray:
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
                self.charge(0)
            rows += new
            lines += [line] * len(new)
        widths = Counter(map(len, rows))
        if len(widths) > 1:
            usual = max(widths, key=lambda width: (widths[width], width))
            first_unusual = next(k for k, row in enumerate(rows) if len(row) != usual)
            raise EvaluationError(
                lines[first_unusual],
                f"this row has {len(rows[first_unusual])} numbers, but the others have {usual}",
            )
        self.row_lines = lines
        return np.array(rows) if rows else np.zeros((0, 0))

    def _plain_row(self) -> list[list[float]] | None:
        """Read a row that holds only numbers, or return None. Nearly every row takes this path."""
        if not (found := _PLAIN_ROW.match(self.text, self.cursor)):
            return None
        try:
            row = list(map(float, found.group(1).replace(",", " ").split()))
        except ValueError:
            return None
        self.cursor = found.end()
        has_terminator = found.end() > found.end(1)
        if has_terminator and self.text[self.cursor] == "\n":
            self.cursor += 1  # so that the line end after `;` is not read as an empty row
        return [row] if row else []

    def _is_next(self, mark: str) -> bool:
        return self.text.startswith(mark, self._after_space(self.cursor))

    def _computed_rows(self) -> list[list[float]]:
        """Read a row of expressions. If they are matrices, it gives several rows."""
        parts = []
        while not self.take(";", "\n") and not self._is_next("]"):
            part = self._expression(in_matrix=True)
            self.charge(_LIST_COST * part.size)
            if part.size:
                parts.append(part)
            if not self.take(",") and self.text[self.cursor] not in f" \t{CONTINUED};\n]":
                raise self.unsupported()
        if len({len(part) for part in parts}) > 1:
            raise self.unsupported("the parts of this row differ in height")
        return np.hstack(parts).tolist() if parts else []  # logical values stay logical

"""Split MATLAB text into statements, without comments and with simplified strings."""

import re
from collections.abc import Iterator
from typing import NamedTuple

MAX_NESTING = (
    32  # levels of brackets or blocks; it keeps the parser within Python's recursion limit
)
# This replaces the line end after `...`. It is read as a space, but counted as a line.
CONTINUED = "\f"
_MAX_STRING_LENGTH = 40  # characters of a string that stay in a statement's text

_SPECIAL = re.compile(r"""[][(){}'"%#;,\n]|\.\.\.""")
_SPECIAL_IN_BRACKETS = re.compile(r"""[][(){}'"%#]|\.\.\.""")
_STRINGS = {"'": re.compile(r"'(?:[^'\n]|'')*+'"), '"': re.compile(r'"(?:[^"\n]|"")*+"')}
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_CLOSER = {"[": "]", "(": ")", "{": "}"}


class ScriptError(Exception):
    """The file cannot be read, because of this line."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(f"line {line}: {reason}")


class Statement(NamedTuple):
    """A statement, and the line on which it starts.

    In `text`, a string keeps only its word characters and dots, in double quotes, so that nothing
    in it can be taken for syntax.
    """

    line: int
    text: str
    quoted: tuple[str, ...] = ()  # its strings, as they were written


def split_statements(text: str) -> Iterator[Statement]:
    text = _without_block_comments(text.replace(CONTINUED, " ")) + "\n"
    pieces: list[str] = []
    quoted: list[str] = []
    opened: list[tuple[str, int]] = []  # the open brackets, with their positions
    cursor = 0
    first = 0  # the position at which the present statement starts
    line = 1  # the line of that position

    def line_at(position: int) -> int:
        return line + text.count("\n", first, position)

    while found := (_SPECIAL_IN_BRACKETS if opened else _SPECIAL).search(text, cursor):
        mark, start = found.group(), found.start()
        pieces.append(text[cursor:start])
        cursor = found.end()
        if mark in "%#":
            cursor = text.index("\n", start)
        elif mark == "...":
            cursor = text.index("\n", start) + 1
            pieces.append(CONTINUED)
        elif mark == "'" and _is_transpose(text, start):
            pieces.append(mark)
        elif mark in _STRINGS:
            string = _STRINGS[mark].match(text, start)
            if not string:
                raise ScriptError(line_at(start), "a quoted text is not closed")
            cursor = string.end()
            quoted.append(string.group()[1:-1].replace(2 * mark, mark))
            pieces.append('"' + re.sub(r"[^\w.]", "", string.group()[:_MAX_STRING_LENGTH]) + '"')
        elif mark in _CLOSER:
            opened.append((mark, start))
            pieces.append(mark)
            if len(opened) > MAX_NESTING:
                raise ScriptError(
                    line_at(start), f"brackets are nested deeper than the limit of {MAX_NESTING}"
                )
        elif mark in ")]}":
            if not opened or _CLOSER[opened.pop()[0]] != mark:
                raise ScriptError(line_at(start), f"this {mark} closes nothing")
            pieces.append(mark)
        else:
            if statement := "".join(pieces).strip():
                yield Statement(line, statement, tuple(quoted))
            pieces = []
            quoted = []
            line = line_at(cursor)
            first = cursor
    if opened:
        mark, start = opened[0]
        raise ScriptError(line_at(start), f"this {mark} is never closed; is the file cut short?")


def _is_transpose(text: str, position: int) -> bool:
    """An apostrophe right after a value transposes it. Anywhere else it starts a string."""
    return position > 0 and (text[position - 1].isalnum() or text[position - 1] in "_.)]}'")


def _without_block_comments(text: str) -> str:
    """Replace each `%{ ... %}` comment by its line ends, so that line numbers stay right."""
    kept = []
    depth = 0
    cursor = 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark.group(1) == "{":
            if not depth:
                kept.append(text[cursor : mark.start()])
                cursor = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                kept.append("\n" * text.count("\n", cursor, mark.end()))
                cursor = mark.end()
    if depth:
        raise ScriptError(text.count("\n", 0, cursor) + 1, "this %{ comment is never closed")
    return "".join(kept) + text[cursor:]

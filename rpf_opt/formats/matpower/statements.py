"""Cut MATLAB text into statements, without comments and with strings made harmless."""

import re
from collections.abc import Iterator
from typing import NamedTuple

MAX_NESTING = 32
CONTINUED = "\f"  # stands for a line end after `...`: a space that counts as a line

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
    line: int
    text: str
    quoted: tuple[str, ...] = ()  # its strings, as they were written


def split_statements(text: str) -> Iterator[Statement]:
    text = _without_block_comments(text.replace(CONTINUED, " ")) + "\n"
    pieces: list[str] = []
    quoted: list[str] = []
    opened: list[tuple[str, int]] = []
    at = first = 0
    line = 1

    def line_at(position: int) -> int:
        return line + text.count("\n", first, position)

    while found := (_SPECIAL_IN_BRACKETS if opened else _SPECIAL).search(text, at):
        mark, start = found.group(), found.start()
        pieces.append(text[at:start])
        at = found.end()
        if mark in "%#":
            at = text.index("\n", start)
        elif mark == "...":
            at = text.index("\n", start) + 1
            pieces.append(CONTINUED)
        elif mark == "'" and start and (text[start - 1].isalnum() or text[start - 1] in "_.)]}'"):
            pieces.append(mark)  # a transpose
        elif mark in _STRINGS:
            if not (string := _STRINGS[mark].match(text, start)):
                raise ScriptError(line_at(start), "a quoted text is not closed")
            at = string.end()
            quoted.append(string.group()[1:-1].replace(2 * mark, mark))
            pieces.append('"' + re.sub(r"[^\w.]", "", string.group()[:40]) + '"')
        elif mark in _CLOSER:
            opened.append((mark, start))
            pieces.append(mark)
            if len(opened) > MAX_NESTING:
                raise ScriptError(line_at(start), f"nested deeper than the limit of {MAX_NESTING}")
        elif mark in ")]}":
            if not opened or _CLOSER[opened.pop()[0]] != mark:
                raise ScriptError(line_at(start), f"this {mark} closes nothing")
            pieces.append(mark)
        else:
            if statement := "".join(pieces).strip():
                yield Statement(line, statement, tuple(quoted))
            pieces, quoted, line, first = [], [], line_at(at), at
    if opened:
        mark, start = opened[0]
        raise ScriptError(line_at(start), f"this {mark} is never closed; is the file cut short?")


def _without_block_comments(text: str) -> str:
    kept, depth, at = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark.group(1) == "{":
            if not depth:
                kept.append(text[at : mark.start()])
                at = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                kept.append("\n" * text.count("\n", at, mark.end()))
                at = mark.end()
    if depth:
        raise ScriptError(text.count("\n", 0, at) + 1, "this %{ comment is never closed")
    return "".join(kept) + text[at:]

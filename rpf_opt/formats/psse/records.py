"""A PSS/E file's records, by section. Each line is accounted for, or the file is refused."""

import json
import math
import re
from collections import defaultdict
from functools import cache
from typing import Any, NamedTuple

from rpf_opt.errors import InputError
from rpf_opt.formats.psse.layouts import NAMED, layouts, sections

Record = dict[str, Any]
Records = defaultdict[str, list[Record]]
_REVISIONS = (33, 30, 29, 35, 34, 31)  # that differ, in the order in which they are tried
_TOKEN = re.compile(r"""\s*(?:(/.*|$)|('[^']*'|"[^"]*"|[^\s,/]*)\s*,?)""")
_COMMENT = re.compile(r"(?:ENDOF(\w+?)DATA)?(?:.*?BEGIN(?:NINGOF)?(\w+?)DATA)?")


class _Line(NamedTuple):
    number: int
    cells: list[str]
    comment: str


class _Field(NamedTuple):
    name: str
    kind: str  # "$", "#", "?" or nothing
    default: Any  # None if it is needed


class _Misfit(InputError):
    def __init__(self, line: int, reason: str) -> None:
        super().__init__(f"line {line}: {reason}")
        self.line = line


def raw_records(text: str) -> Records:
    """A file that states no revision has the first whose layout fits every one of its lines."""
    rows = [(k, row) for k, row in enumerate(text.split("\n"), 1) if not row.startswith("@!")]
    while rows and not rows[0][1].strip():
        rows.pop(0)
    if not rows:
        raise InputError("it is empty")
    header = _split(*rows[0])
    case = _record(header, "ic#=0 sbase=100 rev=0 ...", "the first line")
    if case["ic"] or not case["sbase"] > 0:
        what = "it holds changes to a case" if case["ic"] else "its base is not above 0"
        raise _Misfit(header.number, what)
    lines = [line for k, row in rows[3:] if (line := _split(k, row)).cells]
    stated, mentioned = int(case["rev"]), re.search(r"PSS\S*?[- ]?(\d\d)", header.comment)
    if stated and not 29 <= stated <= 35:
        raise InputError(f"it is of PSS/E revision {stated}, and only 29 to 35 can be read")
    likely = [int(mentioned[1])] if mentioned and 29 <= int(mentioned[1]) <= 35 else []
    misfits: list[tuple[int, int, str]] = []
    for revision in [stated] if stated else [*likely, *_REVISIONS]:
        try:
            found = _Reader(lines, revision).records()
            if not stated:
                _require_plausible(found["bus"])
        except _Misfit as misfit:
            misfits.append((misfit.line, -len(misfits), f"as revision {revision}, {misfit}"))
        else:
            found["caseid"].append(case)
            return found
    raise InputError(
        f"{'it fits no PSS/E revision from 29 to 35; ' * (not stated)}{max(misfits)[2]}"
    )


def _require_plausible(buses: list[Record]) -> None:
    """A bus of revision 30 has as many fields as one of 33 may, but other meanings."""
    odd = [e for e in buses if not max(0.5, e.get("nvlo", 0.9)) < e.get("nvhi", 1.1) < 2.5]
    if 2 * len(odd) > len(buses):
        raise _Misfit(odd[0]["line"], "these are no limits of a voltage")


def rawx_records(text: str) -> Records:
    found, known = Records(list), layouts(35) | {"caseid": ["sbase=100"]}
    try:
        for section, table in json.loads(text)["network"].items():
            rows = table["data"]
            rows = [rows] if rows and not isinstance(rows[0], list) else rows
            fields = [
                f for line in known.get(section, ()) for f in _fields(line)[0] if f.name != "-"
            ]
            for k, row in enumerate(rows, 1):
                given = dict(zip(table["fields"], row, strict=False))
                cells = ["" if given.get(f.name) is None else str(given[f.name]) for f in fields]
                found[section].append(given | _values(k, cells, fields, section))
    except _Misfit as misfit:
        raise InputError(str(misfit).replace("line", "row", 1)) from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"not a readable .rawx file ({error!r})") from None
    points = defaultdict(list)
    for each in found.pop("impcor", []):
        points[each["itable"]].append((each["tap"], complex(each["refact"], each["imfact"] or 0)))
    found["impcor"] = [{"itable": k, "points": each} for k, each in points.items()]
    return found


class _Reader:
    def __init__(self, lines: list[_Line], revision: int) -> None:
        self._lines, self._at, self._revision = lines, 0, revision
        self._layouts = layouts(revision)

    def records(self) -> Records:
        """The sections come in their order, unless a comment names the next."""
        found, order, section = Records(list), sections(self._revision), "bus"
        self._skip_settings()
        while (line := self._next()) and line.cells[0].upper() != "Q":
            if line.cells[0] != "0":
                if section == "sub":  # the switching within buses that the file has joined already
                    break
                if section not in self._layouts:
                    raise _Misfit(line.number, "there is data after the last section")
                found[section].append(self._read(section, line))
                continue
            ended, begins = map(_section_named, _names_in(line.comment))
            if ended and ended != section and found[section]:
                raise _Misfit(
                    line.number, f"the {section} data ends as if it were the {ended} data"
                )
            left = order[order.index(last) + 1 :] if (last := ended or section) in order else []
            section = begins or next(iter(left), "")
        if line is None and section in order[: order.index("transformer") + 1]:
            last_line = self._lines[-1].number if self._lines else 3
            raise _Misfit(last_line, f"the file is cut off in its {section} data")
        return found

    def _next(self) -> _Line | None:
        self._at += 1
        return self._lines[self._at - 1] if self._at <= len(self._lines) else None

    def _following(self, section: str) -> _Line:
        if (line := self._next()) is None:
            raise _Misfit(self._lines[-1].number, f"the file is cut off in its {section} data")
        return line

    def _skip_settings(self) -> None:
        """From revision 34, the solver's settings come first, as a section that may be missing."""
        if self._revision >= 34:
            while self._at < len(self._lines) and self._lines[self._at].cells[0][:1].isalpha():
                self._at += 1
            self._at += self._at < len(self._lines) and self._lines[self._at].cells[0] == "0"

    def _read(self, section: str, line: _Line) -> Record:
        first, *others = self._layouts[section]
        record = _record(line, first, section)
        if section == "transformer" and not record["kbus"]:
            others.pop()
        for layout in others:
            record |= _record(self._following(section), layout, section)
        if section == "ntermdc":
            for _ in range(record["nconv"] + record["ndcbs"] + record["ndcln"]):
                self._following(section)
        elif section == "gne":  # whose lines follow its model
            while self._following(section).cells != ["0"]:
                pass
            self._at -= 1
        elif section == "impcor":
            record["points"] = self._points(line)
        elif section == "msline" and not record["id"].startswith("&"):
            raise _Misfit(line.number, "this is no multi-section line")
        return record

    def _points(self, line: _Line) -> list[tuple[float, complex]]:
        """Of an impedance correction. From revision 34 they are complex, and end with zeros."""
        width, cells = 2 + (self._revision >= 34), line.cells[1:]
        field = _Field("a correction", "", 0.0)
        numbers = [_value(line.number, cell, field, "impcor") for cell in cells]
        while width == 3 and len(numbers) % 18 == 0 and any(numbers[-3:]):
            more = self._following("impcor")
            numbers += [_value(more.number, cell, field, "impcor") for cell in more.cells]
        points = (numbers[k : k + width] for k in range(0, len(numbers) - width + 1, width))
        return [(each[0], complex(*each[1:])) for each in points if any(each[1:])]


def _split(number: int, text: str) -> _Line:
    """Commas or blanks part the cells, and a slash outside quotes starts a comment."""
    cells, at = [], 0
    while (token := _TOKEN.match(text, at)) and token[1] is None:
        cells.append(token[2])
        at = token.end()
    while cells and cells[-1] in ("", "\x1a"):
        cells.pop()
    comment = token[1] if token else ""
    return _Line(number, cells, comment or " ".join(cells[1:]) * (cells[:1] == ["0"]))


def _names_in(comment: str) -> tuple[str | None, ...]:
    match = _COMMENT.match(re.sub(r"[^A-Z]", "", comment[:200].upper()))
    return match.groups() if match else (None, None)


def _section_named(name: str | None) -> str:
    return next((key for key, pattern in NAMED.items() if re.fullmatch(pattern, name or "")), "")


@cache
def _fields(layout: str) -> tuple[list[_Field], bool]:
    """And whether more may follow."""
    fields = []
    for word in layout.removesuffix("...").split():
        name, has_default, default = word.partition("=")
        kind = name[-1] if name[-1] in "$#?" else ""
        usual = {"$": str, "": float}.get(kind, int)(default) if has_default else None
        fields.append(_Field(name.rstrip("$#?"), kind, usual))
    return fields, layout.endswith("...")


def _record(line: _Line, layout: str, section: str) -> Record:
    fields, is_open = _fields(layout)
    if len(line.cells) > len(fields) and not is_open:
        reason = f"it has {len(line.cells)} fields, but {section} data has at most {len(fields)}"
        raise _Misfit(line.number, reason)
    return _values(line.number, line.cells, fields, section)


def _values(number: int, cells: list[str], fields: list[_Field], section: str) -> Record:
    padded = zip(fields, [*cells, *[""] * len(fields)], strict=False)
    found = {f.name: _value(number, cell, f, section) for f, cell in padded if f.name != "-"}
    return found | {"line": number}


def _value(number: int, cell: str, field: _Field, section: str) -> Any:
    if field.kind == "$" and cell:
        return (cell[1:-1] if cell[0] == cell[-1] and cell[0] in "'\"" else cell).strip()
    if not cell and field.default is not None:
        return field.default
    try:
        value = float(cell.replace("D", "E").replace("d", "e"))
    except ValueError:
        value = math.nan
    fits = value in (0, 1) if field.kind == "?" else math.isfinite(value)
    if not fits or (field.kind == "#" and value % 1):
        what = f"is {cell[:20]}" if cell else "is missing"
        raise _Misfit(number, f"{field.name.upper()} {what}, which does not fit {section} data")
    return int(value) if field.kind else value

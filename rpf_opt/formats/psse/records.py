"""Split a PSS/E file into records, by section. A line that fits no section is an error."""

import json
import math
import re
from collections import defaultdict
from functools import cache
from typing import Any, NamedTuple

from rpf_opt.errors import InputError
from rpf_opt.formats.psse.layouts import SECTION_TITLES, layouts, sections

Record = dict[str, Any]  # the values by field name, and the number of its line under "line"
Records = defaultdict[str, list[Record]]

_SUPPORTED_REVISIONS = range(29, 36)
_REVISIONS_TO_TRY = (33, 30, 29, 35, 34, 31)  # in this order, if the file states none
_HEADER_LINES = 3  # the case identification, and two lines of title
_FULL_CORRECTION_LINE = 18  # numbers: from revision 34, a line holds six points of three numbers
_DOS_END_OF_FILE = "\x1a"
# A bus's upper voltage limit is plausible between these, in p.u. They only tell revisions apart.
_LOWEST_VM_MAX = 0.5
_HIGHEST_VM_MAX = 2.5
DEFAULT_VM_MIN = 0.9  # p.u., PSS/E's default for NVLO
DEFAULT_VM_MAX = 1.1  # p.u., PSS/E's default for NVHI

# Group 1 is a comment or the end of the line, and group 2 a cell.
# An apostrophe in a name is doubled, or at least is not followed by the end of a cell.
_TOKEN = re.compile(r"""\s*(?:(/.*|$)|('(?:[^']|''|'(?=[A-Za-z]))*+'|"[^"]*"|[^\s,/]*)\s*,?)""")
# This matches "END OF BUS DATA, BEGIN LOAD DATA", once all but its letters are removed.
_SECTION_COMMENT = re.compile(r"(?:ENDOF(\w+?)DATA)?(?:.*?BEGIN(?:NINGOF)?(\w+?)DATA)?")

# The kinds of field, by their marks in a layout.
_TEXT = "$"
_INTEGER = "#"
_FLAG = "?"
_REAL = ""
_TYPES = {_TEXT: str, _INTEGER: int, _FLAG: int, _REAL: float}


class _Line(NamedTuple):
    number: int
    cells: list[str]
    comment: str


class _Field(NamedTuple):
    name: str
    kind: str  # a key of `_TYPES`
    default: Any  # None if the field is required


class _LayoutError(InputError):
    """A line does not fit the layout of the revision that is being tried."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(f"line {line}: {reason}")
        self.line = line


def raw_records(text: str) -> Records:
    """Read a `.raw` file. If it states no revision, take the first that fits all of its lines."""
    rows = [(k, row) for k, row in enumerate(text.split("\n"), 1) if not row.startswith("@!")]
    while rows and not rows[0][1].strip():
        rows.pop(0)
    if not rows:
        raise InputError("it is empty")
    header = _split(*rows[0])
    case = _record(header, "ic#=0 sbase=100 rev=0 xfrrat=0 nxfrat=0 ...", "the first line")
    if case["ic"]:
        reason = (
            "its IC is not 0, so it holds changes to a case; if it is a whole case, set IC to 0"
        )
        raise _LayoutError(header.number, reason)
    if not case["sbase"] > 0:
        raise _LayoutError(header.number, "its base is not above 0; correct SBASE")
    split_rows = (_split(number, row) for number, row in rows[_HEADER_LINES:])
    lines = [line for line in split_rows if line.cells]

    stated = int(case["rev"])
    failures = []
    for revision in _candidate_revisions(stated, header.comment):
        try:
            records = _Reader(lines, revision).records()
            if not stated:
                _require_plausible_voltage_limits(records["bus"])
        except _LayoutError as error:
            failures.append((error.line, f"as revision {revision}, {error}"))
        else:
            records["caseid"].append(case)
            return records
    # The revision that got furthest into the file is the likeliest, so report its error.
    _, message = max(failures, key=lambda failure: failure[0])
    if not stated:
        message = f"it fits no PSS/E revision from 29 to 35; {message}"
    raise InputError(message)


def _candidate_revisions(stated: int, header_comment: str) -> list[int]:
    if stated in _SUPPORTED_REVISIONS:
        return [stated]
    if stated:
        raise InputError(f"it is of PSS/E revision {stated}, and only 29 to 35 can be read")
    mentioned = re.search(r"PSS\S*?[- ]?(\d\d)", header_comment)
    if mentioned and int(mentioned[1]) in _SUPPORTED_REVISIONS:
        return [int(mentioned[1]), *_REVISIONS_TO_TRY]
    return list(_REVISIONS_TO_TRY)


def _require_plausible_voltage_limits(buses: list[Record]) -> None:
    """A bus record of revision 30 also fits the layout of 33, but then has absurd limits."""
    implausible = []
    for bus in buses:
        vm_min = bus.get("nvlo", DEFAULT_VM_MIN)
        vm_max = bus.get("nvhi", DEFAULT_VM_MAX)
        if not max(_LOWEST_VM_MAX, vm_min) < vm_max < _HIGHEST_VM_MAX:
            implausible.append(bus)
    if 2 * len(implausible) > len(buses):
        raise _LayoutError(implausible[0]["line"], "NVHI and NVLO are not plausible voltage limits")


def rawx_records(text: str) -> Records:
    """Read a `.rawx` file, which is JSON with the fields of revision 35."""
    records = Records(list)
    known = layouts(35) | {"caseid": ["sbase=100"]}
    try:
        for section, table in json.loads(text)["network"].items():
            for record in _rawx_table(section, table, known.get(section, [])):
                records[section].append(record)
    except _LayoutError as error:
        raise InputError(str(error).replace("line", "row", 1)) from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"it is not a readable .rawx file ({error!r})") from None
    # An impedance correction table has a row for each point here, but is one record in `.raw`.
    tables = defaultdict(list)
    for row in records.pop("impcor", []):
        tables[row["itable"]].append((row["tap"], complex(row["refact"], row["imfact"] or 0)))
    records["impcor"] = [{"itable": k, "points": points} for k, points in tables.items()]
    return records


def _rawx_table(section: str, table: dict[str, Any], layout: list[str]) -> list[Record]:
    rows = table["data"]
    if rows and not isinstance(rows[0], list):
        rows = [rows]  # a section of one record, such as caseid
    fields = [field for line in layout for field in _fields(line)[0] if field.name != "-"]
    records = []
    for number, row in enumerate(rows, 1):
        given = dict(zip(table["fields"], row, strict=False))
        values = (given.get(field.name) for field in fields)
        cells = ["" if value is None else str(value) for value in values]
        records.append(given | _values(number, cells, fields, section))
    return records


class _Reader:
    """Reads the lines after a `.raw` file's header by the layout of one revision."""

    def __init__(self, lines: list[_Line], revision: int) -> None:
        self._lines = lines
        self._position = 0
        self._revision = revision
        self._layouts = layouts(revision)
        self._order = sections(revision)

    def records(self) -> Records:
        """A line that starts with 0 ends a section, and one that starts with Q ends the file."""
        records = Records(list)
        section = "bus"
        self._skip_solver_settings()
        while (line := self._next()) and line.cells[0].upper() != "Q":
            if line.cells[0] == "0":
                section = self._section_after(section, line, records)
            elif section == "sub":
                break  # substations detail the switching inside buses, which we do not need
            elif section in self._layouts:
                records[section].append(self._read_record(section, line))
            else:
                raise _LayoutError(line.number, "there is data after the last section")
        required = self._order[: self._order.index("transformer") + 1]
        if line is None and section in required:
            last_line = self._lines[-1].number if self._lines else _HEADER_LINES
            raise _LayoutError(last_line, f"the file is cut off in its {section} data")
        return records

    def _section_after(self, section: str, end: _Line, records: Records) -> str:
        """Return the section that the comment on `end` names, or else the next in order, or ""."""
        ended, begins = map(_section_with_title, _titles_in(end.comment))
        if ended and ended != section and records[section]:
            raise _LayoutError(
                end.number, f"the {section} data ends as if it were the {ended} data"
            )
        if begins:
            return begins
        previous = ended or section
        if previous in self._order[:-1]:
            return self._order[self._order.index(previous) + 1]
        return ""

    def _next(self) -> _Line | None:
        if self._position >= len(self._lines):
            return None
        self._position += 1
        return self._lines[self._position - 1]

    def _require_next(self, section: str) -> _Line:
        line = self._next()
        if line is None:
            raise _LayoutError(self._lines[-1].number, f"the file is cut off in its {section} data")
        return line

    def _peek_first_cell(self) -> str:
        return self._lines[self._position].cells[0] if self._position < len(self._lines) else ""

    def _skip_solver_settings(self) -> None:
        """From revision 34, a file may start with a section of the solver's settings."""
        if self._revision < 34:
            return
        while self._peek_first_cell()[:1].isalpha():
            self._position += 1
        if self._peek_first_cell() == "0":
            self._position += 1

    def _read_record(self, section: str, line: _Line) -> Record:
        first, *others = self._layouts[section]
        record = _record(line, first, section)
        if section == "transformer" and not record["kbus"]:
            others.pop()  # it has no third winding
        for layout in others:
            record |= _record(self._require_next(section), layout, section)
        if section == "ntermdc":
            # Skip the lines of its converters, DC buses and DC links.
            for _ in range(record["nconv"] + record["ndcbs"] + record["ndcln"]):
                self._require_next(section)
        elif section == "gne":
            # The number of its lines depends on its model, so skip to the end of the section.
            while self._require_next(section).cells != ["0"]:
                pass
            self._position -= 1
        elif section == "impcor":
            record["points"] = self._correction_points(line)
        elif section == "msline" and not record["id"].startswith("&"):
            raise _LayoutError(line.number, "a multi-section line's ID must start with &")
        return record

    def _correction_points(self, line: _Line) -> list[tuple[float, complex]]:
        """Read an impedance correction table, as pairs of a ratio or angle and a factor.

        From revision 34 the factors are complex, and a table goes on until a point of zeros.
        """
        is_complex = self._revision >= 34
        width = 3 if is_complex else 2
        field = _Field("a correction", _REAL, 0.0)
        numbers = [_value(line.number, cell, field, "impcor") for cell in line.cells[1:]]
        while is_complex and len(numbers) % _FULL_CORRECTION_LINE == 0 and any(numbers[-width:]):
            more = self._require_next("impcor")
            numbers += [_value(more.number, cell, field, "impcor") for cell in more.cells]
        points = (numbers[k : k + width] for k in range(0, len(numbers) - width + 1, width))
        return [(setting, complex(*factor)) for setting, *factor in points if any(factor)]


def _split(number: int, text: str) -> _Line:
    """Commas or blanks separate the cells, and a slash outside quotes starts a comment."""
    cells = []
    position = 0
    while (token := _TOKEN.match(text, position)) and token[1] is None:
        cells.append(token[2])
        position = token.end()
    while cells and cells[-1] in ("", _DOS_END_OF_FILE):
        cells.pop()
    comment = token[1] if token else ""
    if not comment and cells[:1] == ["0"]:
        comment = " ".join(cells[1:])  # the comment at a section's end may lack its slash
    return _Line(number, cells, comment)


def _titles_in(comment: str) -> tuple[str | None, ...]:
    """Return the titles of the section that ends and of the one that begins, where given."""
    match = _SECTION_COMMENT.match(re.sub(r"[^A-Z]", "", comment[:200].upper()))
    return match.groups() if match else (None, None)


def _section_with_title(title: str | None) -> str:
    for section, pattern in SECTION_TITLES.items():
        if re.fullmatch(pattern, title or ""):
            return section
    return ""


@cache
def _fields(layout: str) -> tuple[list[_Field], bool]:
    """Return the fields of a line's layout, and whether more may follow them."""
    fields = []
    for word in layout.removesuffix("...").split():
        name, has_default, default_text = word.partition("=")
        kind = name[-1] if name[-1] in _TYPES else _REAL
        default = _TYPES[kind](default_text) if has_default else None
        fields.append(_Field(name.removesuffix(kind), kind, default))
    return fields, layout.endswith("...")


def _record(line: _Line, layout: str, section: str) -> Record:
    fields, more_may_follow = _fields(layout)
    if len(line.cells) > len(fields) and not more_may_follow:
        reason = f"it has {len(line.cells)} fields, but {section} data has at most {len(fields)}"
        raise _LayoutError(line.number, reason)
    return _values(line.number, line.cells, fields, section)


def _values(line_number: int, cells: list[str], fields: list[_Field], section: str) -> Record:
    padded = cells + [""] * len(fields)
    record = {
        field.name: _value(line_number, cell, field, section)
        for field, cell in zip(fields, padded, strict=False)
        if field.name != "-"
    }
    return record | {"line": line_number}


def _value(line_number: int, cell: str, field: _Field, section: str) -> Any:
    if field.kind == _TEXT and cell:
        is_quoted = cell[0] == cell[-1] and cell[0] in "'\""
        return (cell[1:-1].replace("''", "'") if is_quoted else cell).strip()
    if not cell and field.default is not None:
        return field.default
    try:
        value = float(cell.replace("D", "E").replace("d", "e"))  # Fortran writes 1D-3 for 1E-3
    except ValueError:
        value = math.nan
    fits = value in (0, 1) if field.kind == _FLAG else math.isfinite(value)
    if not fits or (field.kind == _INTEGER and value % 1):
        problem = f"is {cell[:20]}" if cell else "is missing"
        reason = f"{field.name.upper()} {problem}, which does not fit {section} data"
        raise _LayoutError(line_number, reason)
    return value if field.kind == _REAL else int(value)

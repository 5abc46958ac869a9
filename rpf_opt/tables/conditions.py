"""Reading a table of operating conditions, which has one to a row and units in the headings."""

import re
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.errors import InputError, listing, suggestion
from rpf_opt.files.durations import read_durations
from rpf_opt.files.labels import Labels, find_labels
from rpf_opt.files.numerals import is_numeral
from rpf_opt.files.tables import Faults, UserTable, heading, read_table
from rpf_opt.files.units import in_our_unit
from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import live_bus_rows
from rpf_opt.grid.equipment import unit_of
from rpf_opt.grid.vectors import control_slices

_LOAD_SCALE = "load_scale"
_STATUS = "gen_on["  # an empty cell there leaves the status open
_CONTROL_HEADING = re.compile(
    r"((gen|load|shift|shunt|dc|reserve)_\w+|tap|impedance|closed)\[[^][]*\]"
)
_ELEMENT_OF_HEADING = {"gen_|price": "generator", "tap|shift|impedance|closed": "branch"}
# The columns that hold shares, whose cells may therefore be in per cent.
_SHARE_HEADING = re.compile(r"load_scale$|.*\.(available|least)$")
_TOTAL_LABEL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
# Only text of this shape is tried as a misspelt heading, so that a title is not taken for one.
_HEADING_SHAPE = re.compile(r"[a-z_.]+(\[\d+\])?")


class _Meaning(NamedTuple):
    """What a user's heading stands for."""

    column: str  # our heading for the column
    factor: float  # from the user's unit to ours


class _ControlColumn(NamedTuple):
    position: int  # in the case's controls
    base: float  # 1 p.u. in the column's unit


@dataclass(frozen=True, eq=False)
class Conditions:
    """A table's rows as controls of a case. Each row is a scenario or a period."""

    source: str  # the table's name in messages
    case: Case  # with a load on each bus that a column names
    labels: list[str]
    label_columns: dict[str, list[str]]  # the columns that the labels come from, by heading
    controls: np.ndarray  # in p.u., with a column for each of `case.control_names`
    given: dict[str, str]  # for each control that some row sets, the heading of its column
    extra: dict[str, np.ndarray]  # the caller's own columns as written, with NaN for an empty cell
    faults: dict[int, str]  # why a row cannot be read, by position; do not use its numbers
    durations: np.ndarray | None = None  # in hours, where a table of periods has such a column

    def part(self, rows: slice) -> "Conditions":
        """Return these rows. The table must have no faults, since those are not renumbered."""
        return replace(
            self,
            labels=self.labels[rows],
            label_columns={name: cells[rows] for name, cells in self.label_columns.items()},
            controls=self.controls[rows],
            extra={name: cells[rows] for name, cells in self.extra.items()},
            durations=None if self.durations is None else self.durations[rows],
        )

    def require_readable(self) -> None:
        if self.faults:
            raise InputError(f"{self.source}, {self.faults[min(self.faults)]}")


def read_conditions(
    case: Case, source: Any, extra: Iterable[str] = (), *, are_periods: bool = False
) -> Conditions:
    """Read a file or a DataFrame. A control keeps the case's value where it is not set.

    `extra` lists further headings of numbers that the table may have, such as "price[2]".
    """
    extra_names = {heading(name): name for name in extra}
    control_columns = _control_columns(case)
    known = {_LOAD_SCALE, *extra_names, *control_columns}
    table = read_table(
        source,
        "columns such as load_p_mw[5]",
        lambda name: in_our_unit(name, known) or _CONTROL_HEADING.match(name),
        lambda name: _HEADING_SHAPE.fullmatch(name) and suggestion(name, known),
    )
    with_new_loads = _with_new_loads(case, table, known)
    if with_new_loads is not case:
        case = with_new_loads
        control_columns = _control_columns(case)
        known = {_LOAD_SCALE, *extra_names, *control_columns}

    meanings = _meanings(table, known)
    duration_heading, durations = read_durations(table) if are_periods else ("", None)
    labels = find_labels(table, {*known, *meanings}, duration_heading)
    _report_other_columns(case, table, labels, known)
    _warn_of_total_row(table, labels)

    headings = list(meanings)
    names = [meaning.column for meaning in meanings.values()]
    values, faults = _numbers_in_our_units(table, meanings)
    if are_periods and not faults:
        _warn_of_empty_cells(table, headings, values)
    _add_equipment_faults(faults, names, values)
    controls, setting_columns = _controls(case, control_columns, names, values)
    control_names = case.control_names
    return Conditions(
        source=table.source,
        case=case,
        labels=labels.rows,
        label_columns=labels.columns,
        controls=controls,
        given={control_names[position]: headings[k] for position, k in setting_columns.items()},
        extra={
            extra_names[name]: values[:, k].copy()
            for k, name in enumerate(names)
            if name in extra_names
        },
        faults={k: f"{table.places[k]}: {why}" for k, why in (labels.faults | faults).items()},
        durations=durations,
    )


def conditions(case: Case, source: Any) -> tuple[Case, np.ndarray]:
    """Return the case and the table's rows of controls. A row that cannot be read is an error."""
    found = read_conditions(case, source)
    found.require_readable()
    return found.case, found.controls


def _control_columns(case: Case) -> dict[str, _ControlColumn]:
    """Return the column that sets each of the case's controls, by its heading."""
    columns = {}
    for position, name in enumerate(case.control_names):
        kind, _, index = name.partition("[")
        if index:
            ending, base = unit_of(kind, case.base_mva)
            columns[f"{kind}{ending}[{index}"] = _ControlColumn(position, base)
        else:  # An injector's control is given in its own unit.
            columns[name.lower()] = _ControlColumn(position, 1.0)
    return columns


def _meanings(table: UserTable, known: Collection[str]) -> dict[str, _Meaning]:
    """Return the meaning of each of the table's headings that stands for a known one."""
    meanings = {}
    heading_of: dict[str, str] = {}
    for name in table.columns:
        match = in_our_unit(name, known)
        if match is None:
            continue
        column, factor = match
        if column in heading_of:
            raise InputError(
                f"{table.source}: {heading_of[column]} and {name} both give {column}; keep only one"
            )
        heading_of[column] = name
        meanings[name] = _Meaning(column, factor)
    return meanings


def _numbers_in_our_units(
    table: UserTable, meanings: dict[str, _Meaning]
) -> tuple[np.ndarray, Faults]:
    one_percent = {
        name: 0.01 / meaning.factor
        for name, meaning in meanings.items()
        if _SHARE_HEADING.match(meaning.column)
    }
    statuses = [name for name in meanings if name.startswith(_STATUS)]
    values, faults = table.with_nan_as_empty(statuses).numbers(list(meanings), one_percent)
    values *= [meaning.factor for meaning in meanings.values()]
    return values, faults


def _add_equipment_faults(faults: Faults, names: list[str], values: np.ndarray) -> None:
    for k, name in enumerate(names):
        if name.startswith(("tap[", "impedance[")):
            for row in np.flatnonzero(values[:, k] <= 0).tolist():
                faults.setdefault(row, f"{name} is a ratio, so it must be above 0")
        elif name.startswith("closed["):
            for row in np.flatnonzero(~np.isin(np.nan_to_num(values[:, k]), (0, 1))).tolist():
                faults.setdefault(row, f"{name} must be 1 for closed or 0 for open")


def _controls(
    case: Case, control_columns: dict[str, _ControlColumn], names: list[str], values: np.ndarray
) -> tuple[np.ndarray, dict[int, int]]:
    """Apply the table's `values`, whose columns have these `names`, to the case's controls.

    Returns:
        Each row's controls in p.u., and for the position of each control that some row sets, the
        column of `values` that sets it.
    """
    controls = np.tile(case.controls, (len(values), 1))
    if _LOAD_SCALE in names:
        slices = control_slices(case)
        scale = np.nan_to_num(values[:, names.index(_LOAD_SCALE)], nan=1.0)
        controls[:, slices.load_p.start : slices.load_q.stop] *= scale[:, None]
    columns = [k for k, name in enumerate(names) if name in control_columns]
    positions = [control_columns[names[k]].position for k in columns]
    cells = values[:, columns]
    cells /= [control_columns[names[k]].base for k in columns]
    is_empty = np.isnan(cells)
    if is_empty.any():
        cells = np.where(is_empty, controls[:, positions], cells)
    controls[:, positions] = cells
    has_number = ~is_empty.all(axis=0)
    return controls, dict(compress(zip(positions, columns, strict=True), has_number))


def _with_new_loads(case: Case, table: UserTable, known: Collection[str]) -> Case:
    """Give the case a load on each bus that has none, but for which the table has a column."""
    loaded = case.loaded.copy()
    bus_rows = live_bus_rows(case.data)
    for name in table.columns:
        if name in known:
            continue
        match = re.match(r"load_[pq](?:_[a-z]+)?\[(\d{1,18})\]", name)
        if not match:
            continue
        number = int(match[1])
        try:
            position = case.require("bus", number)
        except InputError as error:
            raise InputError(f"{table.source}, column {name}: {error}") from None
        joined_to = case.buses.number[position]
        if joined_to != number:
            raise InputError(
                f"{table.source}, column {name}: a closed switch joins it to bus {joined_to}, "
                "which has the load; give the load at that bus"
            )
        loaded[bus_rows[position]] = True
    return case if (loaded == case.loaded).all() else replace(case, loaded=loaded)


def _warn_of_total_row(table: UserTable, labels: Labels) -> None:
    if _TOTAL_LABEL.fullmatch(labels.rows[-1]):
        warnings.warn(
            f"{table.source}, {table.places[-1]}: {labels.rows[-1]!r} is read like any other row; "
            "remove it if it adds up those above",
            stacklevel=4,
        )


def _warn_of_empty_cells(table: UserTable, headings: list[str], values: np.ndarray) -> None:
    """A hole in a time series is seldom intended.

    A battery's `drain_mw` and `least` are exempt, since most periods have no trip and no reserve.
    So is `gen_on`.
    """
    is_empty = np.isnan(values)
    is_empty &= ~is_empty.all(axis=0)
    holes = [
        f"{headings[k]} in {listing(np.compress(is_empty[:, k], table.places), 3)}"
        for k in np.flatnonzero(is_empty.any(axis=0))
        if not re.search(r"\.(drain|least)|^gen_on", headings[k])
    ]
    if holes:
        warnings.warn(
            f"{table.source}: an empty cell keeps the case's own value, as for "
            f"{listing(holes, 3)}; fill it in if that is not meant",
            stacklevel=5,
        )


def _require_element(case: Case, table: UserTable, name: str) -> None:
    """A column of an element that is out of service is no misspelling of another's."""
    for pattern, kind in _ELEMENT_OF_HEADING.items():
        if match := re.match(rf"(?:{pattern})\w*\[(\d{{1,18}})\]", name):
            rows = case.data.gen if kind == "generator" else case.data.branch
            try:
                if 1 <= int(match[1]) <= len(rows):
                    case.require(kind, int(match[1]))
            except InputError as error:
                raise InputError(f"{table.source}, column {name}: {error}") from None


def _report_other_columns(
    case: Case, table: UserTable, labels: Labels, known: Collection[str]
) -> None:
    """Warn of unknown columns of text. Refuse one of numbers, which may be a misspelt control."""
    for k in labels.unused:
        name = table.columns[k]
        if re.search(r"\[\d+\]", name) or any(map(is_numeral, table.text(k))):
            _require_element(case, table, name)
            advice = suggestion(name, known)
            zones = [each[len("reserve_mw[") : -1] for each in known if "reserve_mw[" in each]
            if name.startswith("reserve") and zones:
                advice = (
                    f" The units that can hold reserve are in the zones {listing(sorted(zones))}."
                )
            if not advice:
                advice = " Remove it, or call it scenario if it is the label."
            if name.startswith(("tap", "shift", "shunt", "dc_", "impedance", "closed")):
                advice += (
                    " To set equipment, first make it a control, as with_tap or with_switch do."
                )
            raise InputError(
                f"{table.source}: {case.name} has nothing for the column {name}.{advice}"
            )
    if labels.unused:
        left_out = listing(table.columns[k] for k in labels.unused)
        warnings.warn(
            f"{table.source}: the column {left_out} is left out, since it sets nothing in the case",
            stacklevel=4,
        )
    if labels.guessed:
        warnings.warn(
            f"{table.source}: the column {listing(labels.guessed)} is taken as the label, and sets "
            "nothing; call it scenario if that is meant",
            stacklevel=4,
        )

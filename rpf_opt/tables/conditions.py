"""A table of conditions: one to a row, with units in the headings."""

import re
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing, suggestion
from rpf_opt.files.durations import read_durations
from rpf_opt.files.labels import Labels, find_labels
from rpf_opt.files.numerals import is_numeral
from rpf_opt.files.tables import UserTable, heading, read_table
from rpf_opt.files.units import in_our_unit
from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import live_bus_rows
from rpf_opt.grid.equipment import unit_of
from rpf_opt.grid.vectors import control_slices

_SCALE = "load_scale"
_CONTROL = re.compile(r"((gen|load|shift|shunt|dc)_\w+|tap)\[[^][]*\]")
_SHARE = re.compile(r"load_scale$|.*\.(available|least)$")  # whose cells may be in per cent
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_MISSPELT = re.compile(r"[a-z_.]+(\[\d+\])?")  # the shape of a heading, which a title lacks


@dataclass(frozen=True, eq=False)
class Conditions:
    source: str  # the table's name in messages
    case: Case  # with a load on each bus that a column names
    labels: list[str]
    label_columns: dict[str, list[str]]  # what the labels were taken from, by heading
    controls: np.ndarray  # rows by `case.control_names`, in p.u.
    given: dict[str, str]  # the heading of each control that has a column with a number in it
    extra: dict[str, np.ndarray]  # the caller's own columns as written, with NaN for an empty cell
    faults: dict[int, str]  # why a row cannot be read, by its position; its numbers mean nothing
    durations: np.ndarray | None = None  # in hours, where a table of periods has such a column

    def part(self, rows: slice) -> "Conditions":
        """Of a table without faults."""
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
    """Read a CSV path or a DataFrame. A control keeps the case's value where it is not set.

    `extra` lists further headings of numbers that the table may have, such as "price[2]".
    """
    own = {heading(name): name for name in extra}
    columns = _control_columns(case)
    usual = {_SCALE, *own, *columns}
    table = read_table(
        source,
        "columns such as load_p_mw[5]",
        lambda name: in_our_unit(name, usual) or _CONTROL.match(name),
        lambda name: _MISSPELT.fullmatch(name) and suggestion(name, usual),
    )
    if (loaded := _with_loads_named(case, table, usual)) is not case:
        case, columns = loaded, _control_columns(loaded)
    known = {_SCALE, *own, *columns}
    meanings = _meanings(table, known)
    timed, durations = read_durations(table) if are_periods else ("", None)
    labels = find_labels(table, {*known, *meanings}, timed)
    _report_other_columns(case, table, labels, known)
    if _TOTAL.fullmatch(labels.rows[-1]):
        warnings.warn(
            f"{table.source}, {table.places[-1]}: {labels.rows[-1]!r} is read like any other row; "
            "remove it if it adds up those above",
            stacklevel=3,
        )

    headings, names = list(meanings), [name for name, _ in meanings.values()]
    shares = {key: 0.01 / factor for key, (name, factor) in meanings.items() if _SHARE.match(name)}
    values, faults = table.numbers(headings, shares)
    values *= [factor for _, factor in meanings.values()]
    if are_periods and not faults:
        _warn_of_empty_cells(table, headings, values)
    controls = np.tile(case.controls, (len(values), 1))
    if _SCALE in names:
        parts, scale = control_slices(case), np.nan_to_num(values[:, names.index(_SCALE)], nan=1.0)
        controls[:, parts.load_p.start : parts.load_q.stop] *= scale[:, None]
    of_controls = [k for k, name in enumerate(names) if name in columns]
    positions = [columns[names[k]][0] for k in of_controls]
    cells = values[:, of_controls]
    cells /= [columns[names[k]][1] for k in of_controls]
    is_empty, control_names = np.isnan(cells), case.control_names
    controls[:, positions] = (
        np.where(is_empty, controls[:, positions], cells) if is_empty.any() else cells
    )
    for k in (k for k in of_controls if names[k].startswith("tap[")):
        for row in np.flatnonzero(values[:, k] <= 0).tolist():
            faults.setdefault(row, f"{names[k]} is a ratio, so it must be above 0")
    is_given = zip(of_controls, positions, ~is_empty.all(axis=0), strict=True)
    return Conditions(
        source=table.source,
        case=case,
        labels=labels.rows,
        label_columns=labels.columns,
        controls=controls,
        given={control_names[position]: headings[k] for k, position, some in is_given if some},
        extra={own[name]: values[:, k].copy() for k, name in enumerate(names) if name in own},
        faults={k: f"{table.places[k]}: {why}" for k, why in (labels.faults | faults).items()},
        durations=durations,
    )


def conditions(case: Case, source: Any) -> tuple[Case, np.ndarray]:
    """The table as rows of controls. Here a row that cannot be read is an error."""
    found = read_conditions(case, source)
    found.require_readable()
    return found.case, found.controls


def _control_columns(case: Case) -> dict[str, tuple[int, float]]:
    """For each heading: its control's position, and its units to one p.u."""
    columns = {}
    for position, name in enumerate(case.control_names):
        kind, _, index = name.partition("[")
        ending, unit = unit_of(kind, case.base_mva) if index else ("", 1.0)
        columns[f"{kind}{ending}[{index}" if index else name.lower()] = position, unit
    return columns


def _meanings(table: UserTable, known: Collection[str]) -> dict[str, tuple[str, float]]:
    """For each heading that stands for one of ours: that one, and the factor to our unit."""
    found = {name: each for name in table.columns if (each := in_our_unit(name, known))}
    first: dict[str, str] = {}
    for name, (ours, _) in found.items():
        if first.setdefault(ours, name) != name:
            raise InputError(f"{table.source}: {first[ours]} and {name} both give {ours}")
    return found


def _with_loads_named(case: Case, table: UserTable, usual: Collection[str]) -> Case:
    """A column may put a load on a bus that has none in the file."""
    loaded, rows = case.loaded.copy(), live_bus_rows(case.data)
    for name in (name for name in table.columns if name not in usual):
        if match := re.match(r"load_[pq](?:_[a-z]+)?\[(\d{1,18})\]", name):
            try:
                k = case.require("bus", int(match[1]))
                if (joined := case.buses.number[k]) != int(match[1]):
                    raise InputError(
                        f"a closed switch joins it to bus {joined}, which has the load"
                    )
                loaded[rows[k]] = True
            except InputError as error:
                raise InputError(f"{table.source}, column {name}: {error}") from None
    return case if (loaded == case.loaded).all() else replace(case, loaded=loaded)


def _warn_of_empty_cells(table: UserTable, headings: list[str], values: np.ndarray) -> None:
    """A hole in a time series is seldom meant. No trip and no reserve are, though."""
    is_empty = np.isnan(values)
    is_empty &= ~is_empty.all(axis=0)
    holes = [
        f"{headings[k]} in {listing(np.compress(is_empty[:, k], table.places), 3)}"
        for k in np.flatnonzero(is_empty.any(axis=0))
        if not re.search(r"\.(drain|least)", headings[k])
    ]
    if holes:
        warnings.warn(
            f"{table.source}: an empty cell keeps the case's own value: {listing(holes, 3)}",
            stacklevel=5,
        )


def _report_other_columns(
    case: Case, table: UserTable, labels: Labels, known: Collection[str]
) -> None:
    """Remarks are left out. A column of numbers may be a misspelt control, so it is refused."""
    for k in labels.unused:
        name = table.columns[k]
        if re.search(r"\[\d+\]", name) or any(map(is_numeral, table.text(k))):
            mend = suggestion(name, known) or " Remove it, or call it scenario if it is the label."
            if name.startswith(("tap", "shift", "shunt", "dc_")):
                mend += " Equipment has columns once the case makes it a control, as by with_tap."
            raise InputError(
                f"{table.source}: {case.name} has nothing for the column {name}.{mend}"
            )
    if labels.unused:
        remarks = listing(table.columns[k] for k in labels.unused)
        warnings.warn(f"{table.source}: the column {remarks} is left out", stacklevel=4)
    if labels.guessed:
        warnings.warn(
            f"{table.source}: the column {listing(labels.guessed)} is taken as the label, and sets "
            "nothing; call it scenario if that is meant",
            stacklevel=4,
        )

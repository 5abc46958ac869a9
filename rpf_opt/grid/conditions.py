"""A table of conditions: one to a row, with units in the headings."""

import re
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing, suggestion
from rpf_opt.files.labels import Labels, find_labels
from rpf_opt.files.numerals import is_numeral
from rpf_opt.files.tables import UserTable, heading, read_table
from rpf_opt.grid.case import Case
from rpf_opt.grid.elements import live_bus_rows
from rpf_opt.grid.equipment import unit_of
from rpf_opt.grid.vectors import control_slices

_SCALE = "load_scale"
_CONTROL = re.compile(r"((gen|load|shift|shunt|dc)_\w+|tap)\[[^][]*\]")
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

    def require_readable(self) -> None:
        if self.faults:
            raise InputError(f"{self.source}, {self.faults[min(self.faults)]}")


def read_conditions(case: Case, source: Any, extra: Iterable[str] = ()) -> Conditions:
    """Read a CSV path or a DataFrame. A control keeps the case's value where it is not set.

    `extra` lists further headings of numbers that the table may have, such as "price[2]".
    """
    own = {heading(name): name for name in extra}
    usual = {_SCALE, *own, *_control_columns(case)}
    table = read_table(
        source,
        "columns such as load_p_mw[5]",
        lambda name: name in usual or _CONTROL.fullmatch(name),
        lambda name: _MISSPELT.fullmatch(name) and suggestion(name, usual),
    )
    case = _with_loads_named(case, table)
    columns = _control_columns(case)
    known = {_SCALE, *own, *columns}
    labels = find_labels(table, known)
    _report_other_columns(case, table, labels, known)
    if _TOTAL.fullmatch(labels.rows[-1]):
        warnings.warn(
            f"{table.source}, {table.places[-1]}: {labels.rows[-1]!r} is read like any other row; "
            "remove it if it adds up those above",
            stacklevel=3,
        )

    names = [name for name in table.columns if name in known]
    values, faults = table.numbers(names)
    written = dict(zip(names, values.T, strict=True))
    controls = np.tile(case.controls, (len(values), 1))
    if _SCALE in written:
        parts = control_slices(case)
        scale = np.nan_to_num(written[_SCALE], nan=1.0)
        controls[:, parts.load_p.start : parts.load_q.stop] *= scale[:, None]
    given, control_names = {}, case.control_names
    for name in filter(columns.__contains__, names):
        (position, unit), filled = columns[name], ~np.isnan(cells := written[name].copy())
        np.copyto(controls[:, position], cells / unit, where=filled)
        if filled.any():
            given[control_names[position]] = name
        for row in np.flatnonzero((cells <= 0) & name.startswith("tap[")).tolist():
            faults.setdefault(row, f"{name} is a ratio, so it must be above 0")
    return Conditions(
        source=table.source,
        case=case,
        labels=labels.rows,
        label_columns=labels.columns,
        controls=controls,
        given=given,
        extra={own[name]: written[name].copy() for name in names if name in own},
        faults={k: f"{table.places[k]}: {why}" for k, why in (labels.faults | faults).items()},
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


def _with_loads_named(case: Case, table: UserTable) -> Case:
    """A column may put a load on a bus that has none in the file."""
    loaded, rows = case.loaded.copy(), live_bus_rows(case.data)
    for name in table.columns:
        if match := re.fullmatch(r"load_(?:p_mw|q_mvar)\[(\d{1,18})\]", name):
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
            f"{table.source}: the column {labels.guessed} is taken as the label, and sets nothing; "
            "call it scenario if that is meant",
            stacklevel=4,
        )

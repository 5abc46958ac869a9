"""A table of conditions: one to a row, with units in the headings."""

import re
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.errors import InputError, listing, suggestion
from rpf_opt.files.tables import UserTable, read_table
from rpf_opt.grid.case import Case
from rpf_opt.grid.tables import live_bus_rows
from rpf_opt.grid.vectors import control_position

_LABELS = ("scenario", "name", "id")
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_UNITS = {"gen_p": "mw", "gen_vref": "pu", "load_p": "mw", "load_q": "mvar"}


class Scenario(NamedTuple):
    label: str
    changes: dict[str, float]  # by control name, in p.u.
    error: str = ""  # why the row cannot be read


def read_scenarios(case: Case, source: Any) -> tuple[Case, list[Scenario]]:
    """The case comes back with a load on each bus that a column names."""
    expected = "columns such as load_p_mw[5]"
    table = read_table(source, lambda name: _is_column(case, name), expected, _LABELS)
    case = _with_loads_named(case, table)
    return case, _scenarios(case, table)


def conditions(case: Case, source: Any) -> tuple[Case, np.ndarray]:
    """The table as rows of controls. Here a row that cannot be read is an error."""
    case, scenarios = read_scenarios(case, source)
    if error := next((each.error for each in scenarios if each.error), ""):
        raise InputError(f"{source}, {error}")
    rows = np.tile(case.controls, (len(scenarios), 1))
    for row, (_, changes, _) in zip(rows, scenarios, strict=True):
        row[[control_position(case, name) for name in changes]] = list(changes.values())
    return case, rows


def _is_column(case: Case, name: str) -> bool:
    own = "." in name and name in map(str.lower, case.control_names)
    return own or bool(re.fullmatch(r"(gen|load)_\w+\[.*\]|load_scale", name))


def _with_loads_named(case: Case, table: UserTable) -> Case:
    """A column may put a load on a bus that has none in the file."""
    loaded, rows = case.loaded.copy(), live_bus_rows(case.data)
    for name in table.columns:
        if match := re.fullmatch(r"load_(?:p_mw|q_mvar)\[(\d+)\]", name):
            try:
                loaded[rows[case.require("bus", int(match[1]))]] = True
            except InputError as error:
                raise InputError(f"{table.source}, column {name}: {error}") from None
    return case if (loaded == case.loaded).all() else replace(case, loaded=loaded)


def _remarks(case: Case, table: UserTable, known: list[str]) -> list[str]:
    """The unknown columns of text. One of numbers may be a misspelt control, so it is refused."""
    found = []
    for k, heading in enumerate(table.columns):
        if heading and heading not in known:
            cells = (str(cell) for row in table.rows for cell in row[k : k + 1])
            if "[" in heading or any(map(_NUMERIC.fullmatch, cells)):
                raise InputError(
                    f"{table.source}: {case.name} has nothing for the column {heading}."
                    + suggestion(heading, known)
                )
            found.append(heading)
    if found:
        warnings.warn(f"{table.source}: the column {listing(found)} is left out", stacklevel=5)
    return found


def _scenarios(case: Case, table: UserTable) -> list[Scenario]:
    columns = {}  # each heading's control, and its units to one p.u.
    for name in case.control_names:
        kind, _, index = name.partition("[")
        heading = f"{kind}_{_UNITS[kind]}[{index}" if index else name.lower()
        columns[heading] = name, case.base_mva if index and kind != "gen_vref" else 1.0
    text = [*_LABELS, *_remarks(case, table, [*columns, *_LABELS, "load_scale"])]
    loads = {
        n: v
        for n, v in zip(case.control_names, case.controls.tolist(), strict=True)
        if "[" in n and n.startswith("load_")
    }
    label_at = next((table.columns.index(name) for name in _LABELS if name in table.columns), None)
    found = []
    for k, (row, place) in enumerate(zip(table.rows, table.places, strict=True)):
        label = str(k + 1 if label_at is None or label_at >= len(row) else row[label_at])
        try:
            cells = {name: cell for name, cell in table.cells(k).items() if name not in text}
            given = {name: table.number(name, cell) for name, cell in cells.items()}
        except InputError as error:
            found.append(Scenario(label, {}, f"{place}: {error}"))
            continue
        scale = given.pop("load_scale", None)
        changes = {} if scale is None else {name: scale * value for name, value in loads.items()}
        changes |= {columns[h][0]: v / columns[h][1] for h, v in given.items() if v is not None}
        found.append(Scenario(label, changes))
    return found

"""The extra fields of a MATPOWER case: elements' names, and data that only other formats have."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError
from rpf_opt.grid import columns as c
from rpf_opt.grid.elements import EXTRAS, Matrices

# A label is stored in the field `<table>_<column>`, such as `bus_name`.
_LABEL_COLUMNS = ("name", "source_table", "source_index", "source_id")
_LABELLED_TABLES = ("bus", "gen", "branch", "dcline", "joined")
EXTRA_FIELDS = (
    *EXTRAS,
    "bus_offset",
    *(f"{table}_{column}" for table in _LABELLED_TABLES for column in _LABEL_COLUMNS),
    "gen_zone",
)


def with_extras(name: str, data: Matrices, read_matrix: Callable[[str], np.ndarray]) -> Matrices:
    """Check and add the numeric fields that `EXTRAS` lists."""
    extras = {}
    for key, (table, width) in EXTRAS.items():
        values = read_matrix(key)
        if not values.size:
            continue
        rows = len(getattr(data, table)) if table else values.size // width
        if values.size != rows * width or not np.isfinite(values).all():
            raise InputError(
                f"{name}: {key} needs {width} finite numbers for each of {rows} rows; "
                "correct it, or leave it out"
            )
        extras[key] = values.reshape(rows, width)
    data = replace(data, extras=extras)
    offset = read_matrix("bus_offset")
    if offset.size == 1 and offset.item() == 1:
        return renumbered(data, -1.0)  # save_case raised the numbers, since MATPOWER has no bus 0
    return data


def renumbered(data: Matrices, offset: float) -> Matrices:
    """Return a copy with `offset` added to every bus number."""
    ends = [c.F_BUS, c.T_BUS]
    bus_columns = {"bus": [c.BUS_I], "gen": [c.GEN_BUS], "branch": ends, "dcline": ends}
    changed: dict[str, Any] = {}
    for table, columns in bus_columns.items():
        changed[table] = getattr(data, table).copy()
        changed[table][:, columns] += offset
    extras = dict(data.extras)
    if len(data.joined):
        extras["joined_buses"] = data.joined + offset
    return replace(data, **changed, extras=extras)


def with_labels(data: Matrices, fields: Mapping[str, Any], warn: Callable[[str], None]) -> Matrices:
    """Add the elements' names, and their tables, indices and ids in the source."""
    labels: dict[str, dict[str, list[Any]]] = {}
    for table in _LABELLED_TABLES:
        rows = len(getattr(data, table))
        for key in (*_LABEL_COLUMNS, "zone") if table == "gen" else _LABEL_COLUMNS:
            cells = fields.get(f"{table}_{key}")
            if not isinstance(cells, list | tuple | np.ndarray) or not len(cells):
                continue
            if rows > 1 and np.shape(cells[:1]) == (1, rows):
                cells = cells[0]  # the labels were written as a row, and not as a column
            if len(cells) != rows:
                warn(f"{table}_{key} is left out: it has {len(cells)} entries for {rows} rows")
            elif key == "source_index":
                labels.setdefault(table, {})[key] = np.ravel(cells).astype(np.int64).tolist()
            else:
                texts = [_text(cell) for cell in cells]
                if any(texts):
                    labels.setdefault(table, {})[key] = texts
    return replace(data, labels=labels)


def _text(cell: Any) -> str:
    """Return a cell's text. A `.mat` file wraps each text in nested arrays."""
    while isinstance(cell, np.ndarray | list | tuple):
        cell = cell[0] if len(cell) else None
    return "" if pd.isna(cell) else str(cell).strip()

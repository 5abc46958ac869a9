"""Names, and the fields in which a MATPOWER case carries what other formats have."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError
from rpf_opt.grid import columns as c
from rpf_opt.grid.elements import EXTRAS, Matrices

_COLUMNS = ("name", "source_table", "source_index", "source_id")
_TABLES = ("bus", "gen", "branch", "dcline", "joined")
FIELDS = (*EXTRAS, "bus_offset", *(f"{table}_{key}" for table in _TABLES for key in _COLUMNS))


def with_extras(name: str, data: Matrices, matrix: Callable[[str], np.ndarray]) -> Matrices:
    extras = {}
    for key, (table, width) in EXTRAS.items():
        if not (values := matrix(key)).size:
            continue
        rows = len(getattr(data, table)) if table else values.size // width
        if values.size != rows * width or not np.isfinite(values).all():
            raise InputError(
                f"{name}: {key} needs {width} finite numbers for each of {rows} rows; "
                "correct it, or leave it out"
            )
        extras[key] = values.reshape(rows, width)
    data = replace(data, extras=extras)
    offset = matrix("bus_offset")
    return renumbered(data, -offset.item()) if offset.size == 1 and offset.item() == 1 else data


def renumbered(data: Matrices, offset: float) -> Matrices:
    """With this added to each bus's number."""
    ends = [c.F_BUS, c.T_BUS]
    changed: dict[str, Any] = {}
    for table, columns in ("bus", c.BUS_I), ("gen", c.GEN_BUS), ("branch", ends), ("dcline", ends):
        changed[table] = getattr(data, table).copy()
        changed[table][:, columns] += offset
    joined = {"joined_buses": data.joined + offset} if len(data.joined) else {}
    return replace(data, **changed, extras=data.extras | joined)


def with_labels(data: Matrices, fields: Mapping[str, Any], warn: Callable[[str], None]) -> Matrices:
    labels: dict[str, dict[str, list[Any]]] = {}
    for table in _TABLES:
        rows = len(getattr(data, table))
        for key in _COLUMNS:
            given = fields.get(f"{table}_{key}")
            if not isinstance(given, list | tuple | np.ndarray) or not len(given):
                continue
            cells = given[0] if rows > 1 and np.shape(given[:1]) == (1, rows) else given
            if len(cells) != rows:
                warn(f"{table}_{key} is left out: it has {len(cells)} entries for {rows} rows")
            elif key == "source_index":
                labels.setdefault(table, {})[key] = np.ravel(cells).astype(np.int64).tolist()
            elif any(texts := [_text(cell) for cell in cells]):
                labels.setdefault(table, {})[key] = texts
    return replace(data, labels=labels)


def _text(cell: Any) -> str:
    """A `.mat` file wraps each text in arrays."""
    while isinstance(cell, np.ndarray | list | tuple):
        cell = cell[0] if len(cell) else None
    return "" if pd.isna(cell) else str(cell).strip()

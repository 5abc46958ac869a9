"""Write a result's tables, so that the files are never a mix of two runs'."""

import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from rpf_opt.files.access import atomic_write, written_together
from rpf_opt.files.destination import Destination
from rpf_opt.files.tables import write_csv
from rpf_opt.files.workbooks import write_workbook
from rpf_opt.results.display import flat

OPTIONAL_TABLES = ("equipment", "dc_lines", "measurements")  # written only where they have rows
# The tables that only some kinds of run write, and how their header begins. By that, an earlier
# run's file is told from a user's own of the same name.
_HEADERS = {
    "periods": r"period,label,.*losses_mw",
    "decisions": r"period,label,.*gen_vref_pu",
    "buses": r"period,bus,vm_pu,va_deg,lmp",
    "islands": r"reference_bus,buses",
    "measurements": r"label,type,element,value,std,estimate",
    "outages": r".*lost_load_mw.*(binding|securable)",
}
_LONGEST_HEADER = 1_000_000  # bytes


def write_tables(
    destination: Destination, tables: Mapping[str, pd.DataFrame], content: Callable[[], Any]
) -> list[Path]:
    """Write `tables` as CSV or .xlsx, or `content()` as JSON, and return the files.

    A table without rows is written too, so that no file of an earlier run stays among them. An
    optional table, such as that of DC lines, is written empty only over such a file.
    """
    path = destination.path
    if destination.is_json:
        with atomic_write(path) as stream:
            stream.write(json.dumps(content(), allow_nan=False).encode() + b"\n")
        return [path]
    tables = {name: tables.get(name, pd.DataFrame()) for name in destination.files}
    wanted = [name for name, table in tables.items() if name not in OPTIONAL_TABLES or len(table)]
    if path.suffix.lower() == ".xlsx" and not path.is_dir():
        write_workbook(path, {name: flat(tables[name]) for name in wanted})
        return [path]
    written = []
    with written_together() as files:
        files.seal = destination.files.get("summary")
        files.outdated += _other_runs_tables(destination)
        for name, file in destination.files.items():
            if name in wanted or file.exists():
                file.parent.mkdir(exist_ok=True)
                write_csv(file, flat(tables[name]))
                written.append(file)
    return written


def _other_runs_tables(destination: Destination) -> list[Path]:
    found = []
    for name, header in _HEADERS.items():
        file = destination.file_for(name)
        if file is not None and file not in destination.files.values() and file.is_file():
            with file.open("rb") as stream:
                if re.match(header.encode(), stream.readline(_LONGEST_HEADER)):
                    found.append(file)
    return found

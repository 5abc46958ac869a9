"""`--out`: where named tables go, checked before the work and written after it."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from rpf_opt.cli.running import require_output
from rpf_opt.errors import InputError, listing
from rpf_opt.files.access import atomic_write, require_writable
from rpf_opt.files.tables import write_csv
from rpf_opt.files.workbooks import write_workbook
from rpf_opt.formats.saving import save_case
from rpf_opt.results.display import flat
from rpf_opt.results.result import OCCASIONAL, Result, is_solution

_OTHER_FORMATS = (  # endings under which CSV text would not open
    *(".xlsm", ".xls", ".ods", ".parquet", ".feather", ".h5", ".hdf5", ".pkl", ".npz"),
    *(".mat", ".m", ".onnx", ".gz", ".bz2", ".xz", ".zip", ".png", ".pdf", ".svg", ".html", ".xml"),
)


@dataclass(frozen=True)
class Destination:
    """`path` is what the user named, and `files` has each table's. JSON needs none."""

    path: Path
    files: Mapping[str, Path]

    @property
    def is_json(self) -> bool:
        return not self.files


def destination(out: str, names: Sequence[str], *inputs: str | None) -> Destination:
    """Plan the files for the tables `names`, and refuse now what could not be written later.

    r.csv takes the first table and r_<name>.csv each other one. For several tables, a name
    without an ending is a folder of <name>.csv. r.json and r.xlsx take everything.
    """
    if not out.strip():
        raise InputError("--out is empty; give a name such as result.csv")
    path = Path(out).expanduser()
    # The .05 of load_1.05 names no format.
    ending = path.suffix.lower() if any(map(str.isalpha, path.suffix)) else ""
    is_folder = out.endswith(("/", os.sep)) or path.is_dir()
    if len(names) > 1 and (is_folder or not ending):
        return Destination(path, _in_folder(path, names, inputs))
    if is_folder:
        raise InputError(f"{out}: this is a folder; give a file name such as {path / 'result.csv'}")
    require_output(out, *inputs)
    if ending == ".json":
        return Destination(path, {})
    if ending == ".xlsx":
        return Destination(path, dict.fromkeys(names, path))
    if ending in _OTHER_FORMATS:
        mend = path.with_name(f"{path.stem.removesuffix('.csv')}.csv")
        raise InputError(f"{out}: --out writes CSV, .xlsx or JSON, not {ending}; give {mend}")
    beside = [path.with_name(f"{path.stem}_{name}{path.suffix}") for name in names[1:]]
    files = [path, *(require_output(str(file), *inputs) for file in beside)]
    return Destination(path, dict(zip(names, files, strict=True)))


def write_tables(
    where: Destination, tables: Mapping[str, pd.DataFrame], content: Callable[[], Any]
) -> list[Path]:
    """Write `tables` as CSV or .xlsx, or `content()` as JSON, and return the files.

    A table without rows is written too, so that no file of an earlier run stays among them. One
    that few results have is written empty only over such a file.
    """
    if where.is_json:
        with atomic_write(where.path) as stream:
            stream.write(json.dumps(content(), allow_nan=False).encode() + b"\n")
        return [where.path]
    if where.path.suffix.lower() == ".xlsx" and not where.path.is_dir():
        sheets = {name: tables.get(name, pd.DataFrame()) for name in where.files}
        kept = {k: flat(table) for k, table in sheets.items() if k not in OCCASIONAL or len(table)}
        write_workbook(where.path, kept)
        return [where.path]
    written = []
    for name, file in where.files.items():
        table = tables.get(name, pd.DataFrame())
        if name not in OCCASIONAL or len(table) or file.exists():
            file.parent.mkdir(exist_ok=True)
            write_csv(file, flat(table))
            written.append(file)
    return written


def save_cases(
    args: Namespace, result: Result, parts: Callable[[], Mapping[str, Result]]
) -> list[Path]:
    """`--save`. `parts()` has the result for each file."""
    if args.save is None:
        return []
    if not is_solution(result):
        print(f"rpf-opt: {args.save} is not written, since there is no solution", file=sys.stderr)
        return []
    for file, part in (found := parts()).items():
        save_case(part.to_case(), file)
    return list(map(Path, found))


def announce(args: Namespace, files: Sequence[Path]) -> None:
    """With --json, standard output holds the one object alone."""
    print(f"wrote {listing(files, 12)}", file=sys.stderr if args.json else sys.stdout)


def conclude(
    args: Namespace, result: Result, where: Destination | None, files: Sequence[Path]
) -> int:
    """Say what was written and what went wrong, and return the exit code."""
    if files:
        announce(args, files)
    elif where:
        _explain_no_files(where)
    return _exit_code(result)


def _explain_no_files(where: Destination) -> None:
    earlier = any(file.exists() for file in where.files.values())
    print(
        f"rpf-opt: {where.path} is not written, since there is no solution"
        f"{', and still holds an earlier run' if earlier else ''}; "
        "--out FILE.json keeps such a result, with its status",
        file=sys.stderr,
    )


def _exit_code(result: Result) -> int:
    if result.status != "solved":
        print(f"rpf-opt: {result.status}: {result.message}", file=sys.stderr)
    elif result.check is not None and not result.check.ok:
        print(f"rpf-opt: the check failed: {result.check.message}", file=sys.stderr)
    return 0 if is_solution(result) else 1


def _in_folder(folder: Path, names: Sequence[str], inputs: Sequence[str | None]) -> dict[str, Path]:
    files = {name: folder / f"{name}.csv" for name in names}
    if folder.is_dir():
        return {name: require_output(str(file), *inputs) for name, file in files.items()}
    if folder.exists():
        raise InputError(f"{folder}: this is a file; give a folder, or a name that ends in .csv")
    require_writable(folder)
    return files

"""Decide which files a result will be written to, and refuse bad ones before the work starts."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from rpf_opt.errors import InputError
from rpf_opt.files.access import require_writable

_PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")

# A file of CSV text would not open under one of these extensions.
_UNSUPPORTED_EXTENSIONS = (
    ".xlsm", ".xls", ".ods", ".parquet", ".feather", ".h5", ".hdf5", ".pkl", ".npz", ".mat", ".m",
    ".onnx", ".gz", ".bz2", ".xz", ".zip", ".png", ".pdf", ".svg", ".html", ".xml",
)  # fmt: skip


@dataclass(frozen=True)
class Destination:
    """Where the tables of `--out` or of `result.save` go."""

    path: Path  # as the user named it
    files: Mapping[str, Path]  # by the table's name; empty for JSON, which is one object

    @property
    def is_json(self) -> bool:
        return not self.files

    def file_for(self, name: str) -> Path | None:
        """Where a further table would go, if these go to several CSV files."""
        if len(set(self.files.values())) < 2:
            return None
        if self.path not in self.files.values():
            return self.path / f"{name}.csv"
        return self.path.with_name(f"{self.path.stem}_{name}{self.path.suffix}")


def plan_destination(
    out: str | None, names: Sequence[str], *inputs: str | None
) -> Destination | None:
    """Choose a file for each of the tables `names`. Without `--out`, return None.

    r.csv takes the first table and r_<name>.csv each other one. For several tables, a name
    without an extension is a folder of <name>.csv. r.json and r.xlsx take everything.
    """
    if out is None:
        return None
    if not out.strip():
        raise InputError("the name to write to is empty; give a name such as result.csv")
    path = Path(out).expanduser()
    # The .05 of load_1.05 names no format.
    extension = path.suffix.lower() if any(map(str.isalpha, path.suffix)) else ""
    is_folder = out.endswith(("/", os.sep)) or path.is_dir()
    if len(names) > 1 and (is_folder or not extension):
        return Destination(path, _files_in_folder(path, names, inputs))
    if is_folder:
        raise InputError(f"{out}: this is a folder; give a file name such as {path / 'result.csv'}")
    require_output(out, *inputs)
    if extension == ".json":
        return Destination(path, {})
    if extension == ".xlsx":
        return Destination(path, dict.fromkeys(names, path))
    if extension in _UNSUPPORTED_EXTENSIONS:
        as_csv = path.with_name(f"{path.stem.removesuffix('.csv')}.csv")
        raise InputError(
            f"{out}: a result is written as CSV, .xlsx or JSON, not {extension}; give {as_csv}"
        )
    files = {names[0]: path}
    for name in names[1:]:
        file = path.with_name(f"{path.stem}_{name}{path.suffix}")
        files[name] = require_output(str(file), *inputs)
    return Destination(path, files)


def require_output(path: str, *inputs: str | None) -> Path:
    """Refuse a file that cannot be written, or that is one of the command's inputs."""
    target = require_writable(path)
    for source in (Path(each).expanduser() for each in inputs if each):
        if source.exists() and target.exists() and target.samefile(source):
            raise InputError(f"{path}: this is an input; write to another file")
    return target


def require_picture(path: str, *inputs: str | None) -> None:
    if require_output(path, *inputs).suffix.lower()[1:] not in _PICTURE_FORMATS:
        raise InputError(f"{path}: a picture's name must end in .{', .'.join(_PICTURE_FORMATS)}")


def _files_in_folder(
    folder: Path, names: Sequence[str], inputs: Sequence[str | None]
) -> dict[str, Path]:
    files = {name: folder / f"{name}.csv" for name in names}
    if folder.is_dir():
        return {name: require_output(str(file), *inputs) for name, file in files.items()}
    if folder.exists():
        raise InputError(f"{folder}: this is a file; give a folder, or a name that ends in .csv")
    require_writable(folder)
    return files

"""A folder in which a long run keeps what it has finished. Several runs may share one folder."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rpf_opt import __version__
from rpf_opt.errors import InputError
from rpf_opt.files.access import PathLike
from rpf_opt.files.archives import read_archive, write_archive


class CheckpointFolder:
    """A folder's path that notes which checkpoints a command uses, so it can remove just those."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.keys: list[str] = []  # one for each stage of the run, such as sampling and training

    def __fspath__(self) -> str:
        return str(self.path)

    def remove_own_files(self) -> None:
        """Remove the files of a run that has finished, but nothing that another run may need."""
        files = list(self.path.glob("rpf-*-*.npz"))
        if all(_key_of(file) in self.keys for file in files):
            files += self.path.glob(".*.partial")  # a kill leaves the file that was being written
        else:
            # Another run may share the earlier stages, as two trainings share their samples.
            files = [file for file in files if _key_of(file) in self.keys[-1:]]
        for file in files:
            file.unlink(missing_ok=True)

    def remove_if_empty(self) -> None:
        with suppress(OSError):
            self.path.rmdir()


class Checkpoints:
    """The saved work of one stage of a run.

    The files are named by a key, which is a hash of `settings`, `arrays` and the package's version.
    These must hold everything that the work depends on, so that no other run resumes from it.
    Without a folder, nothing is saved.
    """

    def __init__(self, folder: PathLike | None, settings: Any, *arrays: np.ndarray) -> None:
        self.folder = None if folder is None else Path(folder).expanduser()
        if self.folder is None:
            return
        _make_folder(self.folder)
        digest = hashlib.sha256()
        for piece in _content([__version__, settings, arrays]):
            digest.update(piece)
        self.key = digest.hexdigest()[:16]
        if isinstance(folder, CheckpointFolder):
            folder.keys.append(self.key)

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self.folder is None:
            return
        file = self.folder / f"rpf-{self.key}-{name}.npz"
        try:
            write_archive(file, {}, arrays)
        except (InputError, FileNotFoundError):
            # Another run may just have finished, and removed the folder.
            _make_folder(self.folder)
            write_archive(file, {}, arrays)

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        """Return None if the file is missing or damaged, since the work can be done again."""
        if self.folder is None:
            return None
        try:
            return read_archive(self.folder / f"rpf-{self.key}-{name}.npz", "checkpoint")[1]
        except (InputError, FileNotFoundError):
            return None


def _key_of(file: Path) -> str:
    return file.name.split("-")[1]


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be a checkpoint folder: {error.strerror}") from None


def _content(value: Any) -> Iterator[Any]:
    """Yield the whole of a value as bytes. The `repr` of an array is rounded and abbreviated."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"array {value.dtype} {value.shape};".encode()
        yield np.ascontiguousarray(value).data
    elif isinstance(value, np.ndarray):
        yield from _content(value.tolist())
    elif sparse.issparse(value):
        matrix = value.tocoo()
        yield from _content([matrix.shape, matrix.row, matrix.col, matrix.data])
    elif isinstance(value, pd.Series | pd.DataFrame):
        yield from _content([[axis.tolist() for axis in value.axes], value.to_numpy()])
    elif is_dataclass(value):
        yield from _content({each.name: getattr(value, each.name) for each in fields(value)})
    elif isinstance(value, Mapping):
        yield from _content(sorted(value.items(), key=lambda item: repr(item[0])))
    elif isinstance(value, set | frozenset):
        yield from _content(sorted(value, key=repr))
    elif isinstance(value, list | tuple | pd.Index):
        yield f"list {len(value)};".encode()
        for item in value:
            yield from _content(item)
    else:
        yield f"{value!r};".encode()

"""A folder in which a long run keeps what it has finished."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.files.access import PathLike
from rpf_opt.files.archives import read_archive, write_archive


class Checkpoints:
    """Files are named by a digest of the run's inputs, so another run never takes them up."""

    def __init__(self, folder: PathLike | None, settings: Any, *arrays: np.ndarray) -> None:
        self.folder = None if folder is None else Path(folder).expanduser()
        if self.folder is None:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot be a checkpoint folder: {error.strerror}") from None
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode())
        for array in arrays:
            digest.update(np.ascontiguousarray(array).data)
        self.run = digest.hexdigest()[:16]

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self.folder is not None:
            write_archive(self.folder / f"rpf-{self.run}-{name}.npz", {}, arrays)

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        """None if it is missing or damaged, since the work can be done again."""
        if self.folder is None:
            return None
        try:
            return read_archive(self.folder / f"rpf-{self.run}-{name}.npz", "checkpoint")[1]
        except InputError:
            return None


def remove_checkpoints(folder: Path) -> None:
    """Only our own files, and the folder if that empties it."""
    for file in folder.glob("rpf-*-*.npz"):
        file.unlink()
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()

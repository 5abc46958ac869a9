"""`.npz` files of plain arrays with a JSON header. Nothing in them is ever unpickled."""

import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.files.access import MEGABYTE, PathLike, atomic_write, require_file

MAX_UNPACKED = 8000 * MEGABYTE


def write_archive(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    with atomic_write(path) as stream:
        np.savez(stream, header=np.array(json.dumps(header)), **arrays)


def read_archive(path: PathLike, what: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    file = require_file(path, MAX_UNPACKED)
    try:
        with zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
                raise ValueError(f"it unpacks to more than {MAX_UNPACKED // MEGABYTE} MB")
        with np.load(file, allow_pickle=False) as content:
            arrays = dict(content)
        if "header" not in arrays:
            raise ValueError("it has no header")
        return dict(json.loads(str(arrays.pop("header")))), arrays
    except Exception as error:
        raise InputError(f"{path}: damaged, or not a {what} of rpf-opt ({error})") from None

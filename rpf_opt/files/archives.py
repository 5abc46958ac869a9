"""Archives: `.npz` files of plain arrays, which are never unpickled, and users' zip files."""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.files.access import MEGABYTE, PathLike, atomic_write, read_bytes, require_file

MAX_UNPACKED = 8000 * MEGABYTE
_DEEPEST, _MOST_MEMBERS = 2, 10_000  # zip files within zip files, and files in one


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


def open_zip(name: PathLike, raw: bytes, limit: int) -> zipfile.ZipFile:
    """zipfile unpacks no member beyond its stated size, so the sum of those is a true bound."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
    except Exception as error:
        raise InputError(
            f"{name}: damaged, or not the kind of file that its name says ({error})"
        ) from None
    if len(archive.infolist()) > _MOST_MEMBERS:
        raise InputError(f"{name}: holds more than the limit of {_MOST_MEMBERS:,} files")
    if sum(member.file_size for member in archive.infolist()) > limit:
        raise InputError(f"{name}: unpacks to more than the limit of {limit // MEGABYTE} MB")
    return archive


def unpacked_files(
    path: Path, endings: tuple[str, ...], largest: int, limit: int
) -> Iterator[bytes]:
    """Those with these endings in a folder or a zip file, and in the zip files within it."""
    total = 0

    def is_wanted(name: str) -> bool:
        return name.lower().endswith((*endings, ".zip")) and not Path(name).name.startswith(".")

    def unpack(name: str, raw: bytes, depth: int) -> Iterator[bytes]:
        nonlocal total
        if (total := total + len(raw)) > limit:
            raise InputError(f"{path}: unpacks to more than the limit of {limit // MEGABYTE} MB")
        if not name.lower().endswith(".zip"):
            yield raw
            return
        if depth >= _DEEPEST:
            raise InputError(f"{path}: zip files are nested deeper than the limit of {_DEEPEST}")
        archive = open_zip(path, raw, limit)
        for member in filter(is_wanted, archive.namelist()):
            try:
                content = archive.read(member)
            except Exception as error:
                raise InputError(f"{path}: {member} cannot be unpacked ({error})") from None
            yield from unpack(member, content, depth + 1)

    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if is_wanted(file.name) or file == path:
            yield from unpack(file.name, read_bytes(file, largest), 0)

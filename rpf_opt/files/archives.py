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

# These limits keep a damaged or hostile file from using up memory or time. Raising one admits
# larger files at that risk.
MAX_UNPACKED = 8000 * MEGABYTE  # bytes in an `.npz` file
_MAX_ZIP_DEPTH = 2  # levels of zip files: a zip file may hold others, but those may not
_MAX_ZIP_MEMBERS = 10_000  # files in one zip file


def write_archive(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    with atomic_write(path) as stream:
        np.savez(stream, header=np.array(json.dumps(header)), **arrays)


def read_archive(path: PathLike, what: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays. `what` names the kind of file in messages."""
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
        raise InputError(
            f"{path}: damaged, or not a {what} of rpf-opt, so it cannot be read ({error})"
        ) from None


def open_zip(name: PathLike, raw: bytes, limit: int) -> zipfile.ZipFile:
    """Open the zip file in `raw`, unless it would unpack to more than `limit` bytes.

    The sizes that the file states can be trusted for this, because `zipfile` unpacks no member
    beyond its stated size.
    """
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
    except Exception as error:
        raise InputError(
            f"{name}: the file is damaged, or not the kind of file that its name says ({error})"
        ) from None
    if len(archive.infolist()) > _MAX_ZIP_MEMBERS:
        raise InputError(f"{name}: it holds more than the limit of {_MAX_ZIP_MEMBERS:,} files")
    if sum(member.file_size for member in archive.infolist()) > limit:
        raise InputError(f"{name}: it unpacks to more than the limit of {limit // MEGABYTE} MB")
    return archive


def unpacked_files(
    path: Path, endings: tuple[str, ...], largest: int, limit: int
) -> Iterator[bytes]:
    """Yield the content of each file with one of these endings in a folder or a zip file.

    Zip files inside it are searched too. A file on disk may have up to `largest` bytes, and all
    the files together may unpack to `limit` bytes.
    """
    total_bytes = 0

    def is_wanted(name: str) -> bool:
        return name.lower().endswith((*endings, ".zip")) and not Path(name).name.startswith(".")

    def unpack(name: str, raw: bytes, depth: int) -> Iterator[bytes]:
        nonlocal total_bytes
        total_bytes += len(raw)
        if total_bytes > limit:
            raise InputError(f"{path}: it unpacks to more than the limit of {limit // MEGABYTE} MB")
        if not name.lower().endswith(".zip"):
            yield raw
            return
        if depth >= _MAX_ZIP_DEPTH:
            raise InputError(
                f"{path}: zip files are nested deeper than the limit of {_MAX_ZIP_DEPTH}; "
                "unpack the outer one first"
            )
        archive = open_zip(path, raw, limit)
        for member in filter(is_wanted, archive.namelist()):
            try:
                content = archive.read(member)
            except Exception as error:
                raise InputError(f"{path}: {member} cannot be unpacked ({error})") from None
            yield from unpack(member, content, depth + 1)

    files = sorted(path.iterdir()) if path.is_dir() else [path]
    for file in files:
        if is_wanted(file.name) or file == path:
            yield from unpack(file.name, read_bytes(file, largest), 0)

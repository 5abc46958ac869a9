"""Reading users' files within a size limit, and writing without losing the old one."""

import codecs
import os
import secrets
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from rpf_opt.errors import InputError, MissingFileError

PathLike = str | os.PathLike[str]
MEGABYTE = 1_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def shipped(folder: str) -> Path:
    """The `cases` or `models` folder: inside an installed wheel, or beside a checkout's package."""
    package = Path(__file__).parents[1]
    inside = package / "_shipped" / folder
    return inside if inside.is_dir() else package.parent / folder


def require_file(path: PathLike, limit: int) -> Path:
    """Refuse what is missing, is no regular file, or has more than `limit` bytes."""
    path = Path(path).expanduser()
    if not path.exists():
        raise MissingFileError(f"{path}: no such file")
    if not path.is_file():
        raise InputError(f"{path}: not a regular file")
    if path.stat().st_size > limit:
        raise InputError(f"{path}: larger than the limit of {limit // MEGABYTE} MB")
    return path


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        return require_file(path, limit).read_bytes()
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def read_text(path: PathLike, limit: int, labelled: bool = False) -> str:
    """The file's text with plain line ends and spaces, however it was saved."""
    raw = read_bytes(path, limit)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Numbers and keywords are ASCII in every legacy code page, so the choice shows only
        # in comments and labels.
        text = raw.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
        if labelled:
            warnings.warn(
                f"{path}: not valid Unicode, so labels may show wrong letters; save it as UTF-8",
                stacklevel=2,
            )
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    for old, new in (("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\ufeff", "")):
        text = text.replace(old, new)
    return text.replace("\xa0", " ").replace("\u2212", "-")


def require_writable(path: PathLike) -> Path:
    """Fail before long work if its result could not be saved."""
    path = Path(path).expanduser()
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: not a regular file; give a file name")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: the folder {path.parent} is not writable")
    return path


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose content replaces `path` only when all of it has been written."""
    target = require_writable(path).resolve()
    partial = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)

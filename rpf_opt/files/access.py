"""Reading users' files within a size limit, and writing files without losing the old version."""

import codecs
import os
import secrets
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from rpf_opt.errors import InputError, MissingFileError

PathLike = str | os.PathLike[str]
MEGABYTE = 1_000_000  # bytes

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# How much of a file is searched for the zero bytes of UTF-16. A few lines are enough to show them.
_ENCODING_SAMPLE_BYTES = 400


def shipped(folder: str) -> Path:
    """Return the `cases` or `models` folder that comes with the package.

    An installed wheel has it inside the package, and a checkout has it beside the package.
    """
    package = Path(__file__).parents[1]
    inside = package / "_shipped" / folder
    return inside if inside.is_dir() else package.parent / folder


def require_file(path: PathLike, limit: int) -> Path:
    """Refuse a path that is missing, is not a regular file, or has more than `limit` bytes."""
    path = Path(path).expanduser()
    if not path.exists():
        raise MissingFileError(f"{path}: no such file exists; check the name and the folder")
    if not path.is_file():
        raise InputError(f"{path}: this is not a regular file; give a file name")
    if path.stat().st_size > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit // MEGABYTE} MB")
    return path


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        return require_file(path, limit).read_bytes()
    except PermissionError as error:
        raise InputError(f"{path}: the file cannot be read ({error.strerror})") from None


def read_text(path: PathLike, limit: int, labelled: bool = False) -> str:
    """Return the file's text with plain line ends, spaces and minus signs, in any encoding.

    Set `labelled` if the text holds labels that the user will see again. A file that is not
    Unicode then gets a warning.
    """
    raw = read_bytes(path, limit)
    encoding = _detect_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Numbers and keywords are ASCII in every legacy code page, so a wrong guess shows only
        # in comments and labels.
        text = raw.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
        if labelled:
            warnings.warn(
                f"{path}: the file is not valid Unicode, so labels may show wrong letters; "
                "save it as UTF-8",
                stacklevel=2,
            )
    text = text.rstrip("\x1a\0")  # the end-of-file mark of DOS, and padding
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file, since it holds zero bytes")
    for old, new in (("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\ufeff", "")):
        text = text.replace(old, new)
    return text.replace("\xa0", " ").replace("\u2212", "-")


def _detect_encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 without a byte-order mark shows itself by the zero byte in each ASCII character.
    sample = raw[:_ENCODING_SAMPLE_BYTES]
    if sample.count(0) <= len(sample) // 4:
        return "utf-8"
    if sample[1::2].count(0) > sample[::2].count(0):
        return "utf-16-le"
    return "utf-16-be"


def require_writable(path: PathLike) -> Path:
    """Refuse a path that cannot be written. Call it before long work whose result goes there."""
    path = Path(path).expanduser()
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: this is not a regular file; give a file name")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist; create it first")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: the folder {path.parent} is not writable; choose another")
    return path


class FileSet:
    """Files that belong together. They replace their earlier versions only when all are written."""

    def __init__(self) -> None:
        self.partials: dict[Path, Path] = {}  # where each file's content waits, by the file
        self.outdated: list[Path] = []  # files of an earlier set that this one has no version of
        self.seal: Path | None = None  # it is missing while the files are of two sets

    def commit(self) -> None:
        for file, partial in self.partials.items():
            if file.exists():
                partial.chmod(file.stat().st_mode)
        seal = self.seal and self.seal.resolve()
        if seal in self.partials and len(self.partials) > 1:
            self.outdated.insert(0, seal)
        for file in self.outdated:
            file.unlink(missing_ok=True)
        for file in sorted(self.partials, key=lambda each: each == seal):
            self.partials[file].replace(file)


_OPEN_SET: ContextVar[FileSet | None] = ContextVar("open_set", default=None)


@contextmanager
def written_together() -> Iterator[FileSet]:
    """Make one set of every `atomic_write` within. An inner use joins the outer one's set."""
    if (outer := _OPEN_SET.get()) is not None:
        yield outer
        return
    files = FileSet()
    token = _OPEN_SET.set(files)
    try:
        yield files
        files.commit()
    finally:
        _OPEN_SET.reset(token)
        for partial in files.partials.values():
            partial.unlink(missing_ok=True)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a stream whose content replaces `path` only when all of it has been written."""
    target = require_writable(path).resolve()
    with written_together() as files:
        partial = target.with_name(f".{secrets.token_hex(6)}.partial")
        with files.partials.setdefault(target, partial).open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())

"""The fields of a case in a MATLAB `.mat` file."""

import io
import math
import struct
import zlib
from typing import Any

from scipy.io import loadmat

from rpf_opt.errors import InputError
from rpf_opt.files.access import MEGABYTE
from rpf_opt.formats.matpower.statements import MAX_NESTING

MAX_UNPACKED = 400 * MEGABYTE
_HEADER, _MATRIX, _COMPRESSED, _SPARSE_CLASS = 128, 14, 15, 5
_KNOWN_TYPES = {*range(1, 8), 9, *range(12, 19)}


def read_mat(raw: bytes) -> dict[str, Any]:
    """From one struct, whatever its name, or from bare variables as in version 1."""
    if raw.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError("this kind of .mat file is not supported; save it with -v7")
    try:
        if 0 not in raw[:4]:  # version 4 starts with zeros, and cannot nest or compress
            _inspect(memoryview(raw)[_HEADER:], "<" if raw[126:128] == b"IM" else ">", 0)
        variables = loadmat(io.BytesIO(raw))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"not a readable .mat file ({error})") from None
    cases = {
        name: value
        for name, value in variables.items()
        if "bus" in (getattr(getattr(value, "dtype", None), "names", None) or ())
    }
    if not cases:
        return variables
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"holds several cases ({', '.join(cases)}); name the one to read mpc")
    chosen = cases.get("mpc", next(iter(cases.values())))
    if chosen.size != 1:
        raise InputError(f"holds an array of {chosen.size} cases; save one alone")
    return {name: chosen.flat[0][name] for name in chosen.dtype.names}


def _inspect(data: memoryview, order: str, depth: int) -> int:
    """Hold the file to the limits before SciPy, which has none, unpacks it. Return its size."""
    if depth > MAX_NESTING:
        raise InputError(f"nested deeper than the limit of {MAX_NESTING}")
    at = total = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if (kind & 0xFFFF) not in _KNOWN_TYPES:
            raise ValueError("an element has an unknown type")
        if kind >> 16:  # a small element shares its 8 bytes with its tag
            at += 8
            continue
        body = data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind == _COMPRESSED:
            body = memoryview(zlib.decompressobj().decompress(body, MAX_UNPACKED - total + 1))
        total += len(body)
        if total > MAX_UNPACKED:
            raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED // MEGABYTE} MB")
        if kind == _MATRIX and size:
            flags, length = struct.unpack_from(f"{order}8xI8xI", body)
            shape = struct.unpack_from(f"{order}{min(length // 4, 32)}i", body, 24)
            if flags & 0xFF in range(1, _SPARSE_CLASS) and math.prod(shape) > max(size, 1000):
                raise ValueError("an array claims more elements than it holds")
        if kind in (_MATRIX, _COMPRESSED):
            _inspect(body, order, depth + 1)
    return total

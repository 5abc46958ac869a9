"""Read the fields of a case from a MATLAB `.mat` file."""

import io
import math
import struct
import zlib
from typing import Any

from scipy.io import loadmat

from rpf_opt.errors import InputError
from rpf_opt.files.access import MEGABYTE
from rpf_opt.formats.matpower.statements import MAX_NESTING

# This bounds the memory that a small compressed file can take. A higher limit admits larger cases.
MAX_UNPACKED = 400 * MEGABYTE

# These are from MATLAB's level 5 MAT-file format.
_HEADER_BYTES = 128
_TAG_BYTES = 8  # before each data element, whose length is padded to a multiple of this too
_MATRIX = 14  # the data type miMATRIX
_COMPRESSED = 15  # the data type miCOMPRESSED
_KNOWN_TYPES = {*range(1, 8), 9, *range(12, 19)}
_CELL_TO_CHAR_CLASSES = range(1, 5)  # cell, struct, object and character arrays

_MAX_DIMENSIONS = 32  # that are read of an array's shape
_SMALL_ARRAY = 1000  # elements; so few cost little memory, whatever the file holds of them


def read_mat(raw: bytes) -> dict[str, Any]:
    """Return the fields of the struct that holds a case, or the bare variables of version 1."""
    if raw.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError("this kind of .mat file is not supported; save it with -v7")
    try:
        if 0 not in raw[:4]:  # version 4 starts with zeros, and cannot nest or compress
            byte_order = "<" if raw[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
            _check_limits(memoryview(raw)[_HEADER_BYTES:], byte_order, depth=0)
        variables = loadmat(io.BytesIO(raw))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is not a readable .mat file ({error})") from None
    cases = {name: value for name, value in variables.items() if _is_case_struct(value)}
    if not cases:
        return variables
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"it holds several cases ({', '.join(cases)}); name the one to read mpc")
    chosen = cases.get("mpc", next(iter(cases.values())))
    if chosen.size != 1:
        raise InputError(f"it holds an array of {chosen.size} cases; save one alone")
    return {name: chosen.flat[0][name] for name in chosen.dtype.names}


def _is_case_struct(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return dtype is not None and "bus" in (dtype.names or ())


def _check_limits(data: memoryview, byte_order: str, depth: int) -> None:
    """Check the size and nesting of data elements before SciPy, which has no limits, reads them."""
    if depth > MAX_NESTING:
        raise InputError(f"its data is nested deeper than the limit of {MAX_NESTING}")
    position = 0
    unpacked = 0
    while position < len(data):
        kind, size = struct.unpack_from(f"{byte_order}II", data, position)
        position += _TAG_BYTES
        if (kind & 0xFFFF) not in _KNOWN_TYPES:
            raise ValueError("an element has an unknown type")
        if kind >> 16:  # a small element, whose data is inside its tag
            continue
        body = data[position : position + size]
        position += size
        if kind == _COMPRESSED:
            body = memoryview(zlib.decompressobj().decompress(body, MAX_UNPACKED - unpacked + 1))
        else:
            position += -size % _TAG_BYTES
        unpacked += len(body)
        if unpacked > MAX_UNPACKED:
            raise InputError(f"it unpacks to more than the limit of {MAX_UNPACKED // MEGABYTE} MB")
        if kind == _MATRIX and size:
            _check_shape(body, byte_order, size)
        if kind in (_MATRIX, _COMPRESSED):
            _check_limits(body, byte_order, depth + 1)


def _check_shape(matrix: memoryview, byte_order: str, size: int) -> None:
    """Refuse an array whose stated shape is too large for the `size` bytes that it has."""
    flags, shape_bytes = struct.unpack_from(f"{byte_order}8xI8xI", matrix)
    dimensions = min(shape_bytes // 4, _MAX_DIMENSIONS)
    shape = struct.unpack_from(f"{byte_order}24x{dimensions}i", matrix)
    array_class = flags & 0xFF
    if array_class in _CELL_TO_CHAR_CLASSES and math.prod(shape) > max(size, _SMALL_ARRAY):
        raise ValueError("an array claims more elements than it holds")

"""Keep numba's compiled code on disk, and compile it again if the files are damaged."""

import contextlib
import pickle
import zlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps


def compiled(function: Callable[..., Any]) -> Any:
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # there is no folder to cache in
        dispatcher._cache = _ForgivingCache(function)  # where `cache=True` puts numba's own
    return dispatcher


class _Checksummed(CompileResultCacheImpl):
    """Damaged machine code may still unpickle, and would then crash the process."""

    def reduce(self, cres: Any) -> tuple[int, bytes]:
        content = dumps(super().reduce(cres))
        return zlib.crc32(content), content

    def rebuild(self, target_context: Any, payload: Any) -> Any:
        checksum, content = payload
        if zlib.crc32(content) != checksum:
            raise ValueError("The compiled code does not match its checksum.")
        return super().rebuild(target_context, pickle.loads(content))


class _ForgivingCache(FunctionCache):
    """The cache only saves time, so no failure of it may stop a run."""

    _impl_class = _Checksummed

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes can raise nearly anything
            try:
                self.flush()  # an empty index, which the new code is then saved to
            except OSError:
                self.disable()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # such as a full disk
            super().save_overload(sig, data)

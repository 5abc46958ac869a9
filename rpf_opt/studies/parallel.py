"""Run numbered chunks of work here, on a `concurrent.futures` executor, or on a Dask client."""

import secrets
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from itertools import islice
from typing import Any

from rpf_opt.errors import InputError

_IN_FLIGHT = 256  # bounds the results that wait in memory
_worker = threading.local()


def run_chunks(
    job: Callable[[Any], Any], chunks: Mapping[int, Any], executor: Any
) -> Iterator[tuple[int, Any]]:
    """Each chunk's number with `job(chunk)`, as they finish.

    Dask hands a dead worker's chunks to another. A process pool cannot, so they are done here.
    """
    left = dict(chunks)
    if executor is not None:
        try:
            for number, result in _remotely(job, chunks, _as_executor(executor)):
                del left[number]
                yield number, result
        except futures.BrokenExecutor:
            warnings.warn(f"a worker died; {len(left)} chunks are done here instead", stacklevel=3)
    for number, chunk in left.items():
        yield number, job(chunk)


def _as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
        )
    return executor


def _remotely(
    job: Callable[[Any], Any], chunks: Mapping[int, Any], executor: Any
) -> Iterator[tuple[int, Any]]:
    token, waiting = secrets.token_hex(8), iter(chunks.items())
    running: dict[futures.Future, int] = {}
    try:
        while True:
            for number, chunk in islice(waiting, _IN_FLIGHT - len(running)):
                running[executor.submit(_on_worker, token, job, chunk)] = number
            if not running:
                return
            done = futures.wait(running, return_when=futures.FIRST_COMPLETED).done
            for future in sorted(done, key=lambda each: each.exception() is not None):
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def _on_worker(token: str, job: Callable[[Any], Any], chunk: Any) -> Any:
    """Keep the first copy of the job, with the solvers that it has built, for its later chunks."""
    if getattr(_worker, "token", None) != token:
        _worker.token, _worker.job = token, job
    return _worker.job(chunk)

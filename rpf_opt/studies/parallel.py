"""Run numbered chunks of work here, on a `concurrent.futures` executor, or on a Dask client."""

import secrets
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from contextlib import ExitStack
from itertools import islice
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from rpf_opt.errors import InputError
from rpf_opt.studies import processes

# The most chunks that are submitted and not yet collected. More would keep a larger cluster busy,
# but their results wait in memory.
_MAX_PENDING_CHUNKS = 256

_worker = threading.local()


class _Run(NamedTuple):
    """What a worker knows about the call of `run_chunks` that a chunk belongs to."""

    token: str  # tells this call from earlier ones on the same workers
    result_folder: str | None  # where the workers of a process pool leave their results


def run_chunks(
    job: Callable[[Any], Any], chunks: Mapping[int, Any], executor: Any
) -> Iterator[tuple[int, Any]]:
    """Yield each chunk's number with `job(chunk)`, in the order in which they finish.

    Dask hands a dead worker's chunks to another worker. A process pool stops altogether when one
    of its workers dies, so the remaining chunks are then done in this process.
    """
    remaining = dict(chunks)
    if executor is not None:
        try:
            for number, result in _run_on_executor(job, chunks, _as_executor(executor)):
                del remaining[number]
                yield number, result
        except futures.BrokenExecutor:
            warnings.warn(
                f"a worker died, so the remaining {len(remaining)} chunks are done in the main "
                "process instead",
                stacklevel=3,
            )
    for number, chunk in remaining.items():
        yield number, job(chunk)


def _as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
        )
    return executor


def _run_on_executor(
    job: Callable[[Any], Any], chunks: Mapping[int, Any], executor: Any
) -> Iterator[tuple[int, Any]]:
    unsubmitted = iter(chunks.items())
    pending: dict[futures.Future, int] = {}
    with ExitStack() as stack:
        folder = None
        if isinstance(executor, futures.ProcessPoolExecutor):
            folder = stack.enter_context(
                TemporaryDirectory(prefix="rpf-opt-", ignore_cleanup_errors=True)
            )
        run = _Run(secrets.token_hex(8), folder)
        try:
            while True:
                for number, chunk in islice(unsubmitted, _MAX_PENDING_CHUNKS - len(pending)):
                    pending[executor.submit(_run_on_worker, run, job, chunk)] = number
                if not pending:
                    return
                done = futures.wait(pending, return_when=futures.FIRST_COMPLETED).done
                # Successes come first, so that they are saved before a failure is raised.
                for future in sorted(done, key=lambda each: each.exception() is not None):
                    result = future.result()
                    if folder is not None:
                        result = processes.take_result(result)
                    yield pending.pop(future), result
        except futures.BrokenExecutor:
            # A broken pool is failing its own futures. In Python 3.11, it stops at one that has
            # been cancelled meanwhile, and then never ends its other workers.
            pending.clear()
            raise
        finally:
            for future in pending:
                future.cancel()


def _run_on_worker(run: _Run, job: Callable[[Any], Any], chunk: Any) -> Any:
    """Keep the first copy of the job, with the solvers that it has built, for its later chunks."""
    if getattr(_worker, "run", None) != run:
        _worker.run = run
        _worker.job = job
    if run.result_folder is None:
        return _worker.job(chunk)
    processes.exit_with_parent(run.result_folder)
    return processes.leave_result(_worker.job(chunk), run.result_folder)

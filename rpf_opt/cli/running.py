"""What a long command runs with: its worker processes and its checkpoint folder."""

import multiprocessing
import sys
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rpf_opt.errors import InputError, require_count
from rpf_opt.files.checkpoints import CheckpointFolder
from rpf_opt.studies.processes import exit_with_parent

# How long to wait for a Dask scheduler, in seconds. Dask's own default is 30, which is long to
# wait for the news that an address is mistyped.
_SCHEDULER_TIMEOUT = 10


@contextmanager
def resumable(output: Path) -> Iterator[CheckpointFolder]:
    """A checkpoint folder beside the output. This run's files stay only if it ends early."""
    folder = CheckpointFolder(output.with_name(f"{output.name}.checkpoint"))
    try:
        yield folder
    except KeyboardInterrupt:
        print(f"rpf-opt: the same command resumes from {folder.path}", file=sys.stderr)
        raise
    else:
        folder.remove_own_files()
    finally:
        folder.remove_if_empty()
    if folder.path.is_dir():
        print(
            f"rpf-opt: {folder.path} is kept, since it holds the work of another run; "
            "delete it if you will not resume that run",
            file=sys.stderr,
        )


@contextmanager
def workers(args: Namespace) -> Iterator[Any]:
    """The executor that --jobs or --scheduler asks for, or None to work in this process."""
    if args.jobs is not None:
        require_count("--jobs", args.jobs)
        if args.scheduler:
            raise InputError("give --jobs or --scheduler, not both")
    if args.scheduler:
        with _dask_client(args.scheduler) as client:
            yield client
    elif args.jobs and args.jobs > 1:
        # A forked child would inherit the locks of BLAS's threads.
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(args.jobs, context, initializer=exit_with_parent) as pool:
            yield pool
    else:
        yield None


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs the extra rpf-opt[dask]; run pip install "dask[distributed]"'
        ) from None
    try:
        return Client(address, timeout=_SCHEDULER_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None

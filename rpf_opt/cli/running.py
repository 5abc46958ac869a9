"""What the commands share: their options, workers and outputs."""

import json
import multiprocessing
import sys
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rpf_opt as rpf
from rpf_opt.cli import status
from rpf_opt.cli.equipment import equipped_case
from rpf_opt.errors import InputError, require_count
from rpf_opt.files.access import atomic_write, require_writable
from rpf_opt.files.checkpoints import CheckpointFolder
from rpf_opt.studies.processes import exit_with_parent
from rpf_opt.tables.periods import find_table

SOLVING = ("solver", "polish", "tee", "time_limit", "method", "omlt")  # the options of `solve`
_PICTURES = ("png", "pdf", "svg", "jpg", "jpeg")


def given(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def show(args: Namespace, content: Any, text: object) -> None:
    """Print `content` as JSON, or `text`. Either may be a function, called only if it is shown."""
    shown = content if args.json else text
    shown = shown() if callable(shown) else shown
    print(json.dumps(shown, allow_nan=False) if args.json else shown)


def read_case(args: Namespace) -> "rpf.Case":
    with status.doing("reading the case"):
        return equipped_case(args)


def schedule_tables(args: Namespace) -> list[str]:
    """The files that --periods, --batteries and --price name, which may be shipped ones."""
    tables = given(args, "periods", "batteries")
    if args.periods is None and indices(args.batteries) is not None:
        del tables["batteries"]
    if empty := [kind for kind, source in tables.items() if not source.strip()]:
        raise InputError(f"--{empty[0]} is empty; give a CSV file")
    return [str(find_table(source, kind)) for kind, source in tables.items()] + [args.price or ""]


def indices(text: str | None) -> bool | list[int] | None:
    """From "all", or from numbers with commas between. None if it is neither."""
    if text is None or Path(text).is_file():
        return None
    if text.lower() == "all":
        return True
    parts = text.replace(",", " ").split()
    return list(map(int, parts)) if parts and all(map(str.isdecimal, parts)) else None


def require_output(path: str, *inputs: str | None) -> Path:
    target = require_writable(path)
    for source in (Path(each).expanduser() for each in inputs if each):
        if source.exists() and target.exists() and target.samefile(source):
            raise InputError(f"{path}: this is an input; write to another file")
    return target


def require_picture(path: str, *inputs: str | None) -> None:
    if require_output(path, *inputs).suffix.lower()[1:] not in _PICTURES:
        raise InputError(f"{path}: a picture's name must end in .{', .'.join(_PICTURES)}")


def save_figure(figure: Any, path: str | Path) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format=Path(path).suffix.lower()[1:], dpi=110)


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
            '--scheduler needs the extra rpf-opt[dask]: pip install "dask[distributed]"'
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None

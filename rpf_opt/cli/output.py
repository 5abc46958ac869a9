"""Print a command's result, write its files, and choose its exit code."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rpf_opt.errors import listing
from rpf_opt.files.access import atomic_write
from rpf_opt.files.destination import Destination
from rpf_opt.formats.saving import save_case
from rpf_opt.results.result import Result, is_solution

# The resolution of a picture, in dots per inch. It is meant for a screen, and not for print.
_PICTURE_DPI = 110

# The most files that are named after writing. It covers the tables of a schedule.
_MAX_FILES_NAMED = 12


def show(args: Namespace, content: Any, text: object) -> None:
    """Print `content` as JSON, or `text`. Either may be a function, called only if it is shown."""
    shown = content if args.json else text
    if callable(shown):
        shown = shown()
    print(json.dumps(shown, allow_nan=False) if args.json else shown)


def save_cases(
    args: Namespace, result: Result, results_by_file: Callable[[], Mapping[str, Result]]
) -> list[Path]:
    """Write the solved cases that `--save` asks for, and return the files."""
    if args.save is None:
        return []
    if not is_solution(result):
        print(f"rpf-opt: {args.save} is not written, since there is no solution", file=sys.stderr)
        return []
    written = []
    for file, part in results_by_file().items():
        save_case(part.to_case(), file)
        written.append(Path(file))
    return written


def save_figure(figure: Any, path: str | Path) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format=Path(path).suffix.lower()[1:], dpi=_PICTURE_DPI)


def announce(args: Namespace, files: Sequence[Path]) -> None:
    """Name the files that were written. With --json, standard output is kept for the object."""
    stream = sys.stderr if args.json else sys.stdout
    print(f"wrote {listing(files, _MAX_FILES_NAMED)}", file=stream)


def conclude(
    args: Namespace, result: Result, destination: Destination | None, files: Sequence[Path]
) -> int:
    """Say what was written and what went wrong, and return the exit code."""
    if files:
        announce(args, files)
    elif destination:
        _explain_no_files(destination)
    if result.status != "solved":
        print(f"rpf-opt: {result.status}: {result.message}", file=sys.stderr)
    elif result.check is not None and not result.check.ok:
        print(f"rpf-opt: the check failed: {result.check.message}", file=sys.stderr)
    return 0 if is_solution(result) else 1


def _explain_no_files(destination: Destination) -> None:
    message = f"{destination.path} is not written, since there is no solution"
    if any(file.exists() for file in destination.files.values()):
        message += ", and still holds an earlier run"
    advice = "--out FILE.json keeps such a result, with its status"
    print(f"rpf-opt: {message}; {advice}", file=sys.stderr)

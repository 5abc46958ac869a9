"""A line on a terminal that says what a command is busy with, and is then erased."""

import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_shown = ""  # the text that is on the terminal now


def on_terminal() -> bool:
    """A log or a pipe gets no status and no progress bars."""
    # Standard error is None if the shell has closed it with 2>&-.
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def doing(activity: str, wanted: bool = True) -> Iterator[None]:
    """Show the activity while the block runs."""
    global _shown
    if wanted and on_terminal():
        # A line that wraps cannot be erased. The cursor goes back to the line's start, so that
        # the solver's progress takes its place.
        _shown = f"{activity} ..."[: shutil.get_terminal_size().columns - 1]
        print(_shown, end="\r", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        erase()


def erase() -> None:
    global _shown
    if _shown:
        print("\r" + " " * len(_shown), end="\r", file=sys.stderr, flush=True)
    _shown = ""

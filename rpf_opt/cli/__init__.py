"""The `rpf-opt` command. Exit 0: solved. 1: no solution, or a failed check. 2: bad input."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from rpf_opt.cli import status
from rpf_opt.cli.parser import make_parser
from rpf_opt.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label that the terminal cannot show
    try:
        args = make_parser().parse_args(argv)
        module, function = args.run.split(":")  # loaded only now, so that --help is quick
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _log_to_stderr()
            code = getattr(import_module(f"{__name__}.{module}"), function)(args)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError) as error:
        print(f"rpf-opt: error: {_one_line(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("rpf-opt: interrupted", file=sys.stderr)
        return 130


def _one_line(message: object) -> str:
    """A file's name or content must not reach the terminal as control codes."""
    return "".join(c if c.isprintable() else " " for c in str(message))


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    status.erase()
    print(f"rpf-opt: warning: {_one_line(message)}", file=sys.stderr)


def _log_to_stderr() -> None:
    """Pyomo logs to standard output, which belongs to the result."""
    for handler in logging.getLogger("pyomo").handlers:
        if isinstance(handler, logging.StreamHandler):
            handler.addFilter(lambda record: _show_warning(record.getMessage()) or False)  # type: ignore[func-returns-value]

"""The `rpf-opt` command: it runs a subcommand, and turns an error into a line and an exit code."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from rpf_opt.cli import status
from rpf_opt.cli.memory import is_out_of_memory, out_of_memory_message
from rpf_opt.cli.parser import make_parser
from rpf_opt.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 if solved, 1 for no solution or a failed check, and 2 if the command cannot run."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A user's label may have letters that the terminal cannot show.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return _run_command(argv)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python's flush at exit must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        print("rpf-opt: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if is_out_of_memory(error):
            error.__traceback__ = None  # its frames hold on to the memory that printing needs
            message = out_of_memory_message(error)
        elif isinstance(error, InputError | OSError):
            message = str(error)
        else:
            raise
    print(f"rpf-opt: error: {_one_line(message)}", file=sys.stderr)
    return 2


def _run_command(argv: Sequence[str] | None) -> int:
    args = make_parser().parse_args(argv)
    module, function = args.run.split(":")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        _send_pyomo_log_to_stderr()
        # The command's module is imported only now, so that --help is quick.
        command = getattr(import_module(f"{__name__}.{module}"), function)
        exit_code = command(args)
    sys.stdout.flush()
    return exit_code


def _one_line(message: object) -> str:
    """A file's name or content must not reach the terminal as control codes."""
    return "".join(c if c.isprintable() else " " for c in str(message))


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    status.erase()
    print(f"rpf-opt: warning: {_one_line(message)}", file=sys.stderr)


def _send_pyomo_log_to_stderr() -> None:
    """Pyomo logs to standard output, which belongs to the result."""
    for handler in logging.getLogger("pyomo").handlers:
        if isinstance(handler, logging.StreamHandler):
            handler.addFilter(_show_as_warning)


def _show_as_warning(record: logging.LogRecord) -> bool:
    """A logging filter that prints the record itself, and keeps it from the handler."""
    # Pyomo logs an error in a component's construction before it raises it again.
    if not is_out_of_memory(sys.exception()):
        _show_warning(record.getMessage())
    return False

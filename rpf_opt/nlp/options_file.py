"""IPOPT's options file, which we read ourselves so that it counts alike on every route."""

import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rpf_opt.errors import InputError
from rpf_opt.nlp.options import FOR_THE_OPTIONS_FILE, library_name, plain_value, with_defaults

_DEFAULT_FILE = "ipopt.opt"  # IPOPT looks for it in the working folder
_WORD = re.compile(r'#.*|"([^"]*)"|(\S+)')  # a comment, a quoted word or a plain one
_FORTRAN_NUMBER = re.compile(r"([-+]?[\d.]+)[dD]([-+]?\d+)")  # such as 1d-8, which IPOPT reads


def with_options_file(*given: Mapping[str, Any]) -> dict[str, Any]:
    """The given options, of which later ones win, and beneath them those of the options file.

    If there is a file, `option_file_name` comes back empty, so that it is not read again.
    """
    options = with_defaults({}, *given)
    options.pop("solver", None)  # Pyomo keeps the solver's own name among its options
    named = [value for name, value in options.items() if library_name(name) == "option_file_name"]
    path = str(named[0]) if named else _DEFAULT_FILE
    if not os.path.isfile(path):
        if named and path:
            message = f"The options file {path} does not exist, so IPOPT runs without it."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return options
    from_file = {}
    for name, value in _read(path).items():
        # An executable before 3.14 takes few options on its command line. The time limit keeps the
        # name that `time_limit` has, since it also bounds the rounds.
        from_file[name if name == "max_wall_time" else FOR_THE_OPTIONS_FILE + name] = value
    return with_defaults(from_file, options, {"option_file_name": ""})


def write_options_file(path: Path, options: Mapping[str, Any]) -> None:
    lines = []
    for name, value in options.items():
        word = f'"{value}"' if " " in str(value) else value
        lines.append(f"{name} {word}\n")
    path.write_text("".join(lines))


def _read(path: str) -> dict[str, Any]:
    """As in IPOPT, names ignore case, and an option that is repeated keeps its first value."""
    try:
        text = Path(path).read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"The options file {path} cannot be read: {error.strerror}.") from None
    words = [match[match.lastindex] for match in _WORD.finditer(text) if match.lastindex]
    if len(words) % 2:
        raise InputError(
            f"An option in {path} has no value, or two. Write a name and one value on each line."
        )
    options: dict[str, Any] = {}
    for name, value in zip(words[::2], words[1::2], strict=True):
        if number := _FORTRAN_NUMBER.fullmatch(value):
            value = f"{number[1]}e{number[2]}"
        options.setdefault(name.lower(), plain_value(value))
    return options

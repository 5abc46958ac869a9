"""The errors and warnings for bad input, and checks of arguments that many functions share."""

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """A file or an argument cannot be used. It is a `ValueError` whose message names the cause.

    Examples:
        >>> try:
        ...     rpf.load_case("case9").without_branch(99)
        ... except rpf.InputError as error:
        ...     print("99" in str(error))
        True
    """


class MissingFileError(InputError, FileNotFoundError):
    """There is no file at this path, and none of this name comes with the package."""


class CaseWarning(UserWarning):
    """A case holds something that is not modelled. The message starts with what matters most.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", rpf.CaseWarning)  # refuse what is not fully modelled
        ...     case = rpf.load_case("case9")
    """


def listing(items: Iterable[object], most: int = 6) -> str:
    """Name the first few items and count the rest."""
    names = [str(item) for item in items]
    listed = ", ".join(names[:most])
    if len(names) > most:
        return f"{listed} and {len(names) - most} more"
    return listed


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the closest known word, or "" if none is close."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]}?" if close else ""


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_finite(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def require_positive(name: str, value: Any) -> float:
    if require_finite(name, value) <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}")
    return float(value)

"""Refusing a misspelt keyword by name, before any long work starts."""

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from rpf_opt.errors import InputError, suggestion

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def require_options(owner: str, given: Iterable[str], *takers: Callable[..., Any]) -> None:
    """Each of `given` must be a named argument of one of the `takers`, and not its first."""
    known = {
        name: None
        for taker in takers
        for name, argument in list(inspect.signature(taker).parameters.items())[1:]
        if argument.kind is not argument.VAR_KEYWORD
    }
    for name in given:
        if name not in known:
            mend = suggestion(name, known) or f" It has {', '.join(known)}."
            raise InputError(f"{owner} has no such option: {name}.{mend}")


def checks_options(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Give an unknown keyword the message of `require_options`, in place of a TypeError."""
    first = next(iter(inspect.signature(function).parameters))

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        require_options(function.__name__, (name for name in kwargs if name != first), function)
        return function(*args, **kwargs)

    return checked

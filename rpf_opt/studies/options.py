"""Refuse a misspelt keyword by name, before any long work starts."""

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from rpf_opt.errors import InputError, suggestion

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def require_options(owner: str, given: Iterable[str], *functions: Callable[..., Any]) -> None:
    """Each of `given` must name an argument of one of the `functions`, other than the first."""
    known = {
        name: None
        for function in functions
        for name, argument in list(inspect.signature(function).parameters.items())[1:]
        if argument.kind is not argument.VAR_KEYWORD
    }
    for name in given:
        if name not in known:
            advice = suggestion(name, known) or f" It has {', '.join(known)}."
            raise InputError(f"{owner} has no such option: {name}.{advice}")


def checks_options(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Give an unknown keyword the message of `require_options`, in place of a TypeError."""
    first = next(iter(inspect.signature(function).parameters))

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        require_options(function.__name__, (name for name in kwargs if name != first), function)
        return function(*args, **kwargs)

    return checked

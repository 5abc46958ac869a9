"""The smooth activations that OMLT has, for arrays, torch tensors and casadi's symbols."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Activation(NamedTuple):
    """The derivatives are functions of the activation's output."""

    value: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    bend: Callable[[Any], Any]  # the second derivative over the first


def _library(x: Any) -> Any:
    name = type(x).__module__.partition(".")[0]
    return sys.modules[name] if name in ("casadi", "torch") else np


def _softplus(x: Any) -> Any:
    """Without overflow, and without the threshold at which torch's own turns linear."""
    library = _library(x)
    if library.__name__ == "casadi":
        return library.fmax(x, 0) + library.log1p(library.exp(-library.fabs(x)))
    return library.logaddexp(x, library.zeros_like(x))


def _tanh(x: Any) -> Any:
    return _library(x).tanh(x)


def _decay(y: Any) -> Any:
    return _library(y).exp(-y)


ACTIVATIONS = {
    "tanh": Activation(_tanh, lambda y: 1 - y**2, lambda y: -2 * y),
    "sigmoid": Activation(
        lambda x: 0.5 + 0.5 * _tanh(0.5 * x), lambda y: y * (1 - y), lambda y: 1 - 2 * y
    ),
    "softplus": Activation(_softplus, lambda y: 1 - _decay(y), _decay),
}

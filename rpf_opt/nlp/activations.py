"""A network's activation functions, each written once for every kind of number.

The argument may be a NumPy array, a torch tensor, a casadi symbol, a Pyomo expression, or any
object that brings its own `elementary_functions`.
"""

import math
import sys
from collections.abc import Callable, Sequence
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import expr as pyomo
from scipy import special

_COMMON_FUNCTIONS = ("tanh", "exp", "log", "sqrt", "sin", "cos")

# Neither Pyomo nor onnxruntime has the error function in float64, so for them
# erf(x) = tanh(x P(x^2) / Q(x^2)). These are the coefficients of P and Q, from the constant term
# up. They are a least-squares fit on 0 <= x <= 6.2, and the error is below 1e-13 for every x.
_ERF_NUMERATOR = (
    1.1283791670947314,
    0.7684990748933708,
    0.21522556713966354,
    0.03603377813321929,
    0.0034865491596192386,
    0.00016923454047995055,
    2.2555306015755163e-06,
)
_ERF_DENOMINATOR = (
    1.0,
    0.5899847240848171,
    0.13718836770719264,
    0.020071369935974477,
    0.0015385875823714732,
    4.848338085078243e-05,
    1.8823581614826085e-07,
)

# The two constants of GELU's tanh approximation (Hendrycks and Gimpel, arXiv:1606.08415).
_GELU_SLOPE = math.sqrt(2 / math.pi)
_GELU_CUBIC = 0.044715


class Activation(NamedTuple):
    """`y = value(x)`. The first and second derivatives are functions of both `x` and `y`."""

    value: Callable[[Any], Any]
    first: Callable[[Any, Any], Any]
    second: Callable[[Any, Any], Any]


def _functions_for(x: Any) -> Any:
    """The elementary functions that suit this kind of number."""
    if hasattr(type(x), "elementary_functions"):
        return x.elementary_functions
    if hasattr(type(x), "is_expression_type"):
        return _functions_of("pyomo")
    library = type(x).__module__.partition(".")[0]
    return _functions_of(library if library in ("casadi", "torch") else "numpy")


@cache
def _functions_of(library: str) -> SimpleNamespace:
    module = pyomo if library == "pyomo" else sys.modules[library]
    functions = {name: getattr(module, name) for name in _COMMON_FUNCTIONS}
    if library == "pyomo":
        return SimpleNamespace(**functions, abs=abs, erf=erf_by_tanh)
    if library == "numpy":
        return SimpleNamespace(**functions, abs=np.abs, erf=special.erf)
    absolute = module.fabs if library == "casadi" else module.abs
    return SimpleNamespace(**functions, abs=absolute, erf=module.erf)


def _elementary(name: str) -> Callable[[Any], Any]:
    return lambda x: getattr(_functions_for(x), name)(x)


_tanh, _exp, _log, _sqrt, _sin, _cos = map(_elementary, _COMMON_FUNCTIONS)
_abs, _erf = map(_elementary, ("abs", "erf"))


def erf_by_tanh(x: Any) -> Any:
    square = x * x
    return _tanh(x * _polynomial(_ERF_NUMERATOR, square) / _polynomial(_ERF_DENOMINATOR, square))


def _polynomial(coefficients: Sequence[float], x: Any) -> Any:
    value: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def _sigmoid(x: Any) -> Any:
    """The usual 1 / (1 + exp(-x)) overflows below x = -709."""
    return 0.5 + 0.5 * _tanh(0.5 * x)


def _relu(x: Any) -> Any:
    return 0.5 * (x + _abs(x))


def _softplus(x: Any) -> Any:
    """The usual log(1 + exp(x)) overflows above x = 709. The two kinks of this form cancel."""
    if type(x).__module__.startswith("torch"):  # one kernel, so training is quicker
        return x.logaddexp(x.new_zeros(()))
    return _relu(x) + _log(1 + _exp(-_abs(x)))


def _sigmoid_derivative(x: Any) -> Any:
    return 0.25 * (1 - _tanh(0.5 * x) ** 2)


def _normal_distribution(x: Any) -> Any:
    return 0.5 + 0.5 * _erf(x / math.sqrt(2))


def _normal_density(x: Any) -> Any:
    return _exp(-0.5 * x**2) / math.sqrt(2 * math.pi)


def _gelu_tanh_gate(x: Any) -> Any:
    return _tanh(_GELU_SLOPE * x * (1 + _GELU_CUBIC * x * x))


def _gelu_tanh_first(x: Any, y: Any) -> Any:
    gate, rate = _gelu_tanh_gate(x), _GELU_SLOPE * (1 + 3 * _GELU_CUBIC * x**2)
    return 0.5 * (1 + gate) + 0.5 * x * (1 - gate**2) * rate


def _gelu_tanh_second(x: Any, y: Any) -> Any:
    gate, rate = _gelu_tanh_gate(x), _GELU_SLOPE * (1 + 3 * _GELU_CUBIC * x**2)
    return (1 - gate**2) * (rate + 3 * _GELU_SLOPE * _GELU_CUBIC * x**2 - x * gate * rate**2)


def rounded_relu(width: Any) -> Activation:
    """ReLU with its kink rounded off. It lies above ReLU by `width / 2` at the most, at x = 0."""
    return Activation(
        value=lambda x: 0.5 * (x + _sqrt(x**2 + width**2)),
        first=lambda x, y: y / _sqrt(x**2 + width**2),
        second=lambda x, y: 0.5 * width**2 / _sqrt(x**2 + width**2) ** 3,
    )


ACTIVATIONS = {
    "linear": Activation(lambda x: x, lambda x, y: 0 * x + 1, lambda x, y: 0 * x),
    "tanh": Activation(_tanh, lambda x, y: 1 - y**2, lambda x, y: -2 * y * (1 - y**2)),
    "sigmoid": Activation(
        _sigmoid, lambda x, y: y * (1 - y), lambda x, y: y * (1 - y) * (1 - 2 * y)
    ),
    "softplus": Activation(
        _softplus, lambda x, y: _sigmoid(x), lambda x, y: _sigmoid_derivative(x)
    ),
    "relu": Activation(_relu, lambda x, y: 1.0 * (x > 0), lambda x, y: 0 * x),
    "silu": Activation(
        value=lambda x: x * _sigmoid(x),
        first=lambda x, y: _sigmoid(x) + x * _sigmoid_derivative(x),
        second=lambda x, y: _sigmoid_derivative(x) * (2 - x * _tanh(0.5 * x)),
    ),
    "gelu": Activation(
        value=lambda x: x * _normal_distribution(x),
        first=lambda x, y: _normal_distribution(x) + x * _normal_density(x),
        second=lambda x, y: (2 - x**2) * _normal_density(x),
    ),
    "gelu_tanh": Activation(
        lambda x: 0.5 * x * (1 + _gelu_tanh_gate(x)), _gelu_tanh_first, _gelu_tanh_second
    ),
    # An importer builds products, normalisation, attention and the like from the rest.
    "square": Activation(lambda x: x * x, lambda x, y: 2 * x, lambda x, y: 0 * x + 2),
    "sqrt": Activation(_sqrt, lambda x, y: 0.5 / y, lambda x, y: -0.25 / y**3),
    "reciprocal": Activation(lambda x: 1 / x, lambda x, y: -(y**2), lambda x, y: 2 * y**3),
    "exp": Activation(_exp, lambda x, y: y, lambda x, y: y),
    "log": Activation(_log, lambda x, y: 1 / x, lambda x, y: -1 / x**2),
    "sin": Activation(_sin, lambda x, y: _cos(x), lambda x, y: -y),
    "erf": Activation(
        value=_erf,
        first=lambda x, y: 2 / math.sqrt(math.pi) * _exp(-(x**2)),
        second=lambda x, y: -4 / math.sqrt(math.pi) * x * _exp(-(x**2)),
    ),
}

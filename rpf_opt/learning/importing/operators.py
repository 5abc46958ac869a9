"""ONNX's arithmetic operators on affine tensors, as the operator specification defines them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.learning.importing.affine import (
    Affine,
    CannotFollow,
    as_affine,
    broadcast,
    multiples,
    select,
    with_entries,
)
from rpf_opt.learning.importing.units import Units

# torch's softplus turns linear above its threshold. From its default on, that moves it by 2e-9.
SOFTPLUS_THRESHOLD = 20.0
_HIGHEST_POWER = 16


@dataclass(frozen=True)
class Call:
    """One node. An input is an `Affine`, a constant array, or None where it is left out."""

    units: Units
    inputs: list[Any]
    attributes: dict[str, Any]
    opset: int

    @property
    def x(self) -> Affine:
        return as_affine(self.inputs[0])

    def optional(self, position: int, default: Any = None) -> Any:
        is_given = position < len(self.inputs) and self.inputs[position] is not None
        return self.inputs[position] if is_given else default

    def constant(self, position: int, default: Any = None) -> Any:
        if isinstance(value := self.optional(position, default), Affine):
            raise CannotFollow(f"its input {position + 1} depends on the controls")
        return value

    def get(self, name: str, default: Any = None) -> Any:
        return self.attributes.get(name, default)


class Comparison(NamedTuple):
    """A condition that depends on the controls: it holds where `margin` is positive."""

    margin: Affine


def _activation(kind: str) -> Callable[[Call], Affine]:
    return lambda call: call.units.activate(kind, call.x)


def _leaky(call: Call, slope: Any) -> Affine:
    rising = call.units.activate("relu", call.x)
    return rising + (call.x - rising) * slope


def _elu(units: Units, x: Affine, alpha: float) -> Affine:
    below_zero = -units.activate("relu", -x)
    return x - below_zero + (units.activate("exp", below_zero) - 1.0) * alpha


def _celu(call: Call) -> Affine:
    alpha = call.get("alpha", 1.0)
    return _elu(call.units, call.x * (1 / alpha), 1.0) * alpha


def _selu(call: Call) -> Affine:
    alpha, gamma = call.get("alpha", 1.6732632423543772), call.get("gamma", 1.0507009873554805)
    return _elu(call.units, call.x, alpha) * gamma


def _absolute(call: Call) -> Affine:
    return call.units.activate("relu", call.x) * 2.0 - call.x


def _clip(call: Call) -> Affine:
    low = call.optional(1, call.get("min", -np.inf))
    high = call.optional(2, call.get("max", np.inf))
    return call.units.minimum(call.units.maximum(call.x, low), high)


def _hard_sigmoid(call: Call, alpha: float, beta: float) -> Affine:
    line = call.x * alpha + beta
    return call.units.activate("relu", line) - call.units.activate("relu", line - 1.0)


def _gelu(call: Call) -> Affine:
    return call.units.activate("gelu_tanh" if call.get("approximate") == "tanh" else "gelu", call.x)


def _swish(call: Call) -> Affine:
    alpha = call.get("alpha", 1.0)
    return call.units.activate("silu", call.x * alpha) * (1 / alpha)


def _mish(call: Call) -> Affine:
    units = call.units
    return units.multiply(call.x, units.activate("tanh", units.activate("softplus", call.x)))


def _power(call: Call) -> Affine:
    units, x = call.units, call.x
    if not x.weights.nnz and not isinstance(call.inputs[1], Affine):
        return as_affine(x.offset ** call.inputs[1])
    if not x.weights.nnz:
        return units.activate("exp", call.inputs[1] * np.log(x.offset))
    x, exponents = broadcast(x, call.constant(1))
    result = x
    for exponent in np.unique(exponents.offset).tolist():
        where = exponents.offset == exponent
        result = with_entries(result, where, _raised(units, x.take(x.positions[where]), exponent))
    return result


def _raised(units: Units, x: Affine, exponent: float) -> Affine:
    if exponent < 0:
        return units.activate("reciprocal", _raised(units, x, -exponent))
    if exponent == 0.5:
        return units.activate("sqrt", x)
    if not exponent.is_integer() or exponent > _HIGHEST_POWER:
        return units.activate("exp", units.activate("log", x) * exponent)
    return reduce(units.multiply, [x] * int(exponent), as_affine(np.ones(x.shape)))


def _where(call: Call) -> Affine:
    """A choice by the controls is taken only where its two sides meet, as in a leaky ReLU."""
    if not isinstance(call.inputs[0], Comparison):
        return select(*call.inputs)
    margin, above, below = broadcast(call.inputs[0].margin, *call.inputs[1:])
    result, varies = select(margin.offset > 0, above, below), margin.varies
    margin, above, below = (each.take(each.positions[varies]) for each in (margin, above, below))
    jump = above - below
    slope = multiples(jump, margin)
    if np.allclose(jump.offset, slope * margin.offset, rtol=1e-12, atol=0):
        return with_entries(result, varies, below + call.units.activate("relu", margin) * slope)
    if (threshold := _softplus_threshold(call.units, margin, above, below)) is None:
        raise CannotFollow("it chooses by the controls' values, so the voltages could jump")
    if threshold < SOFTPLUS_THRESHOLD - 1e-6:
        raise CannotFollow(softplus_jump(threshold))
    return with_entries(result, varies, below)


def _softplus_threshold(units: Units, margin: Affine, above: Affine, below: Affine) -> float | None:
    """If this is torch's softplus, which is a straight line above a threshold: that threshold."""
    found = units.as_activation(below)
    if found is None or found[0] != "softplus":
        return None
    _, z, gain = found
    slope = multiples(margin, z)
    is_asymptote = np.allclose(multiples(above, z), gain, rtol=1e-12, atol=0) and np.allclose(
        above.offset, gain * z.offset + below.offset, rtol=1e-12, atol=1e-12
    )
    if not is_asymptote or not (slope > 0).all():
        return None
    return float((z.offset - margin.offset / slope).min())


def softplus_jump(threshold: float) -> str:
    return (
        f"a softplus with the threshold {threshold:g} jumps there; "
        f"keep torch's default of {SOFTPLUS_THRESHOLD:g}"
    )


def _reduction(combine: Callable[[Units, Affine, list[int]], Affine]) -> Callable[[Call], Affine]:
    def operator(call: Call) -> Affine:
        x, axes = call.x, np.ravel(call.constant(1, call.get("axes", []))).astype(int)
        if not len(axes) and not call.get("noop_with_empty_axes"):
            axes = np.arange(x.ndim)
        result = combine(call.units, x, (axes % max(x.ndim, 1)).tolist())
        if call.get("keepdims", 1):
            return result
        return result.reshape(np.delete(x.shape, axes).tolist())

    return operator


def _largest(units: Units, x: Affine, axes: list[int]) -> Affine:
    for axis in axes:
        while (length := x.shape[axis]) > 1:  # compare the two halves, which may share the middle
            halves = np.arange((length + 1) // 2), np.arange(length // 2, length)
            x = units.maximum(*(x.take(x.positions.take(half, axis)) for half in halves))
    return x


def _sum_of_squares(units: Units, x: Affine, axes: list[int]) -> Affine:
    return units.activate("square", x).sum(axes)


def _log_softmax(call: Call) -> Affine:
    x, units = call.x, call.units
    if call.opset >= 13:
        axes = [call.get("axis", -1) % x.ndim]
    else:
        axes = list(range(call.get("axis", 1) % x.ndim, x.ndim))
    # Any shift gives the same result, and this one keeps exp from overflowing.
    x = x - units.sample_values(x).max(axis=tuple(axes), keepdims=True).mean(axis=-1)
    return x - units.activate("log", units.activate("exp", x).sum(axes))


def _normalised(call: Call, x: Affine, axes: Sequence[int]) -> Affine:
    """Divided by its root mean square."""
    variance = call.units.activate("square", x).mean(axes)
    return call.units.divide(x, call.units.activate("sqrt", variance + call.get("epsilon", 1e-5)))


def _last_axes(call: Call) -> range:
    return range(call.get("axis", -1) % call.x.ndim, call.x.ndim)


def _layer_normalisation(call: Call) -> Affine:
    x, axes = call.x, _last_axes(call)
    scaled = call.units.multiply(_normalised(call, x - x.mean(axes), axes), call.inputs[1])
    return scaled + call.optional(2, 0.0)


def _rms_normalisation(call: Call) -> Affine:
    return call.units.multiply(_normalised(call, call.x, _last_axes(call)), call.inputs[1])


def _by_channel(call: Call, position: int) -> np.ndarray:
    return np.reshape(call.constant(position), (-1, *[1] * (call.x.ndim - 2)))


def _instance_normalisation(call: Call) -> Affine:
    x, axes = call.x, range(2, call.x.ndim)
    return _normalised(call, x - x.mean(axes), axes) * _by_channel(call, 1) + _by_channel(call, 2)


def _batch_normalisation(call: Call) -> Affine:
    if call.get("training_mode"):
        raise CannotFollow("it was exported in training mode; call module.eval() first")
    scale, shift, mean, variance = (_by_channel(call, position) for position in range(1, 5))
    return (call.x - mean) * (scale / np.sqrt(variance + call.get("epsilon", 1e-5))) + shift


def _matmul(call: Call) -> Affine:
    a, b = map(as_affine, call.inputs)
    product = call.units.matmul(
        a.reshape((1, -1)) if a.ndim == 1 else a, b.reshape((-1, 1)) if b.ndim == 1 else b
    )
    added = [axis for axis, each in ((-2, a), (-1, b)) if each.ndim == 1]
    return product.reshape(product.offset.squeeze(tuple(added)).shape)


def _gemm(call: Call) -> Affine:
    a, b = map(as_affine, call.inputs[:2])
    a = a.take(a.positions.T) if call.get("transA") else a
    b = b.take(b.positions.T) if call.get("transB") else b
    product = call.units.matmul(a, b) * call.get("alpha", 1.0)
    return product + as_affine(call.optional(2, 0.0)) * call.get("beta", 1.0)


def _einsum(call: Call) -> Affine:
    """Each pair of operands is one batched matrix product."""
    labels, wanted = _einsum_labels(call.get("equation"), [each.ndim for each in call.inputs])
    result, own = as_affine(1.0), ""
    for k, (operand, theirs) in enumerate(zip(map(as_affine, call.inputs), labels, strict=True)):
        later = wanted + "".join(labels[k + 1 :])
        shared = [label for label in own if label in theirs]
        batch = "".join(label for label in shared if label in later)
        inner = "".join(label for label in shared if label not in later)
        rows = "".join(label for label in own if label not in theirs)
        columns = "".join(dict.fromkeys(label for label in theirs if label not in own))
        a, b = (
            np.einsum(f"{given}->{batch}{first}{second}", tensor.positions)
            for tensor, given, first, second in (
                (result, own, rows, inner),
                (operand, theirs, inner, columns),
            )
        )
        count, shape = len(batch), np.broadcast_shapes(a.shape[: len(batch)], b.shape[: len(batch)])
        length = math.prod(b.shape[count : count + len(inner)])
        product = call.units.matmul(
            result.take(a.reshape(*a.shape[:count], -1, length)),
            operand.take(b.reshape(*b.shape[:count], length, -1)),
        )
        shape += a.shape[count : count + len(rows)] + b.shape[count + len(inner) :]
        result, own = product.reshape(shape), batch + rows + columns
    summed = "".join(label for label in own if label not in wanted)
    result = result.take(np.einsum(f"{own}->{wanted}{summed}", result.positions))
    return result.sum(range(len(wanted), len(own))).reshape(result.shape[: len(wanted)])


def _einsum_labels(equation: str, dimensions: list[int]) -> tuple[list[str], str]:
    """The letters of each operand's axes and of the result's, with letters in place of "..."."""
    given, arrow, wanted = equation.replace(" ", "").partition("->")
    spare = [letter for letter in "ZYXWVUTSRQPONM" if letter not in equation]
    labels = given.split(",")
    counts = [n - len(own.replace("...", "")) for own, n in zip(labels, dimensions, strict=True)]
    if not arrow:
        wanted = "..." + "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))

    def written_out(own: str, count: int) -> str:
        return own.replace("...", "".join(reversed(spare[:count])))

    return list(map(written_out, labels, counts)), written_out(wanted, max(counts))


def _linear_regressor(call: Call) -> Affine:
    if call.get("post_transform", "NONE") != "NONE":
        raise CannotFollow(f"it has the post_transform {call.get('post_transform')}")
    weights = np.reshape(call.get("coefficients"), (call.get("targets", 1), -1))
    return call.units.matmul(call.x, weights.T) + np.array(call.get("intercepts", 0.0))


OPERATORS: dict[str, Callable[[Call], Affine | Comparison]] = {
    "Add": lambda call: call.x + call.inputs[1],
    "Sub": lambda call: call.x - call.inputs[1],
    "Neg": lambda call: -call.x,
    "Sum": lambda call: sum(call.inputs[1:], call.x),
    "Mean": lambda call: sum(call.inputs[1:], call.x) * (1 / len(call.inputs)),
    "Mul": lambda call: call.units.multiply(*call.inputs),
    "Div": lambda call: call.units.divide(*call.inputs),
    "Pow": _power,
    "MatMul": _matmul,
    "Gemm": _gemm,
    "Einsum": _einsum,
    # Smooth activations.
    "Tanh": _activation("tanh"),
    "Sigmoid": _activation("sigmoid"),
    "Softplus": _activation("softplus"),
    "Erf": _activation("erf"),
    "Exp": _activation("exp"),
    "Log": _activation("log"),
    "Sqrt": _activation("sqrt"),
    "Reciprocal": _activation("reciprocal"),
    "Sin": _activation("sin"),
    "Cos": lambda call: call.units.activate("sin", call.x + math.pi / 2),
    "Gelu": _gelu,
    "Swish": _swish,
    "Mish": _mish,
    # Those with a kink are all made of ReLUs.
    "Relu": _activation("relu"),
    "LeakyRelu": lambda call: _leaky(call, call.get("alpha", 0.01)),
    "PRelu": lambda call: _leaky(call, call.constant(1)),
    "Elu": lambda call: _elu(call.units, call.x, call.get("alpha", 1.0)),
    "Celu": _celu,
    "Selu": _selu,
    "Abs": _absolute,
    "Softsign": lambda call: call.units.divide(call.x, _absolute(call) + 1.0),
    "HardSigmoid": lambda call: _hard_sigmoid(call, call.get("alpha", 0.2), call.get("beta", 0.5)),
    "HardSwish": lambda call: call.units.multiply(call.x, _hard_sigmoid(call, 1 / 6, 0.5)),
    "Clip": _clip,
    "Max": lambda call: reduce(call.units.maximum, call.inputs[1:], call.x),
    "Min": lambda call: reduce(call.units.minimum, call.inputs[1:], call.x),
    "Greater": lambda call: Comparison(call.x - call.inputs[1]),
    "GreaterOrEqual": lambda call: Comparison(call.x - call.inputs[1]),
    "Less": lambda call: Comparison(call.inputs[1] - call.x),
    "LessOrEqual": lambda call: Comparison(call.inputs[1] - call.x),
    "Where": _where,
    # Reductions and normalisations.
    "ReduceSum": _reduction(lambda units, x, axes: x.sum(axes)),
    "ReduceMean": _reduction(lambda units, x, axes: x.mean(axes)),
    "ReduceMax": _reduction(_largest),
    "ReduceMin": _reduction(lambda units, x, axes: -_largest(units, -x, axes)),
    "ReduceSumSquare": _reduction(_sum_of_squares),
    "ReduceL2": _reduction(
        lambda units, x, axes: units.activate("sqrt", _sum_of_squares(units, x, axes))
    ),
    "LogSoftmax": _log_softmax,
    "Softmax": lambda call: call.units.activate("exp", _log_softmax(call)),
    "LayerNormalization": _layer_normalisation,
    "RMSNormalization": _rms_normalisation,
    "InstanceNormalization": _instance_normalisation,
    "BatchNormalization": _batch_normalisation,
    # scikit-learn's, from the domain ai.onnx.ml.
    "Scaler": lambda call: (call.x - np.array(call.get("offset"))) * np.array(call.get("scale")),
    "LinearRegressor": _linear_regressor,
}

"""Find a network's matrices by running it, whatever linear operations it is written with.

A run hands each activation to us. With outputs of our choice in their place, all that is left must
be affine, and unit vectors then give its matrices.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.learning.dataset import Dataset
from rpf_opt.nlp.activations import ACTIVATIONS
from rpf_opt.surrogate.network import Network

MOST_UNITS = 20_000  # inputs and hidden units together
_ALONG = np.array([0.0, 1.0, 0.13, 0.29, 0.5, 0.62, 0.87])  # an odd count, unlike a layer's width
_KINKED = ("relu", "clip", "clamp", "hard", "max", "min", "abs", "threshold", "where", "shrink")

Activate = Callable[[str, str, np.ndarray], np.ndarray]  # kind, layer, input
Observe = Callable[[str, np.ndarray], None]  # any other layer, and its output


class Function(Protocol):
    """Runs a network in float64 on rows of controls."""

    name: str

    def __call__(self, rows: np.ndarray, activate: Activate, observe: Observe) -> np.ndarray: ...


def refusal(source: str, layer: str) -> InputError:
    kind = layer.rpartition("(")[2].lower()
    reason = "OMLT has no smooth form of it"
    if any(word in kind for word in _KINKED):
        reason = "it has a kink, and IPOPT needs smooth equations"
    return InputError(
        f"{source}: {layer} cannot be embedded: {reason}. Use linear layers with tanh, sigmoid or "
        "softplus between them"
    )


def require_sizes(source: str, data: Dataset, inputs: int | None, outputs: int | None) -> None:
    case = data.case
    for size, what, names in (
        (inputs, "takes", case.control_names),
        (outputs, "gives", case.voltage_names),
    ):
        if size not in (None, len(names)):
            kind = "controls" if what == "takes" else "voltages"
            raise InputError(
                f"{source} {what} {size} values, but {case.name} has {len(names)} {kind}"
            )


def read_chain(function: Function, data: Dataset) -> Network:
    rows, found = data.controls[:: -(-len(data) // 50)], []

    def truly(kind: str, layer: str, signal: np.ndarray) -> np.ndarray:
        found.append((kind, layer, signal.size // len(rows)))
        return ACTIVATIONS[kind].value(signal)

    expected = function(rows, truly, lambda *_: None).reshape(len(rows), -1)
    require_sizes(function.name, data, None, expected.shape[1])
    if not np.isfinite(expected).all():
        raise InputError(f"{function.name} gives NaN or infinite voltages on the dataset")
    widths = [rows.shape[1], *(width for *_, width in found)]
    if sum(widths) > MOST_UNITS:
        raise InputError(f"{function.name} has {sum(widths)} units; the limit is {MOST_UNITS}")
    _require_affine(function, widths)
    network = _matrices(function, widths, [layer for _, layer, _ in found], [k for k, *_ in found])
    error = np.abs(network(rows) - expected).max()
    if not error <= 1e-6 * max(1.0, np.abs(expected).max()):
        raise InputError(
            f"{function.name} is not a chain of linear layers and activations: as one, it would "
            f"be off by {error:.2g}"
        )
    return network


def _run(
    function: Function, signals: np.ndarray, widths: list[int], observe: Observe
) -> list[np.ndarray]:
    """With these values for the input and each activation: what each of those gets, and the end."""
    rows, *outputs = np.split(signals, np.cumsum(widths)[:-1], axis=1)
    received: list[np.ndarray] = []

    def instead(kind: str, layer: str, signal: np.ndarray) -> np.ndarray:
        if len(received) == len(outputs) or signal.size != outputs[len(received)].size:
            raise InputError(f"{function.name}: its layers depend on its input, at {layer}")
        received.append(signal.reshape(len(rows), -1).copy())
        return outputs[len(received) - 1].reshape(signal.shape).copy()

    last = function(rows.copy(), instead, observe)
    return [*received, last.reshape(len(rows), -1)]


def _require_affine(function: Function, widths: list[int]) -> None:
    """Along long lines through the signals, every layer's output must lie on a line too."""

    def observe(layer: str, output: np.ndarray) -> None:
        if output.ndim and len(output) == len(_ALONG):
            line = output[0] + np.multiply.outer(_ALONG, output[1] - output[0])
            if not np.abs(output - line).max(initial=0) <= 1e-9 * np.abs(output).max(initial=0):
                raise refusal(function.name, layer)

    start, end = 1e3 * np.random.default_rng(0).standard_normal((2, sum(widths)))
    for last in (-start, end):  # on the way through 0, every unit changes its sign
        _run(function, start + np.outer(_ALONG, last - start), widths, observe)


def _matrices(function: Function, widths: list[int], names: list[str], kinds: list[str]) -> Network:
    units = np.eye(sum(widths) + 1, sum(widths), -1)
    layers, bypass = [], None
    for k, answers in enumerate(_run(function, units, widths, lambda *_: None)):
        by_signal = np.split(answers[1:] - answers[0], np.cumsum(widths)[:-1])
        layers.append((by_signal[k].copy(), answers[0].copy()))
        reads = [
            j
            for j, part in enumerate(by_signal)
            if np.abs(part).max() > 1e-12 * np.abs(answers).max()
        ]
        if k == len(kinds) and k and 0 in reads:
            bypass, reads = by_signal[0].copy(), reads[1:]
        if skipped := [j for j in reads if j != k]:
            reader = names[k] if k < len(kinds) else "the output"
            raise InputError(
                f"{function.name}: {reader} reads {['the input', *names][skipped[0]]}, past the "
                "layer before it. OMLT takes a chain; only the output may also read the input"
            )
    return Network(tuple(layers), bypass, tuple(kinds))

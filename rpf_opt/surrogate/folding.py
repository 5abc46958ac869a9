"""A network for many conditions that differ in what is fixed, which goes into their biases."""

from dataclasses import dataclass, replace

import numpy as np

from rpf_opt.nlp.activations import ACTIVATIONS
from rpf_opt.surrogate.network import Layer, Network


@dataclass(frozen=True, eq=False)
class Folded:
    """A function of the controls at `inputs`, with a row of biases for each condition.

    The hidden layers' first biases and `offset`, which is added to the outputs, have those rows.
    """

    inputs: np.ndarray
    hidden: tuple[Layer, ...]
    last: np.ndarray
    bypass: np.ndarray
    offset: np.ndarray
    kinds: tuple[str, ...] = ()

    def only(self, outputs: np.ndarray) -> "Folded":
        parts = {name: getattr(self, name)[:, outputs] for name in ("last", "bypass", "offset")}
        return replace(self, **parts)

    def network(self, condition: int, outputs: np.ndarray) -> Network:
        bypass, offset = self.bypass[:, outputs], self.offset[condition, outputs]
        if not self.hidden:
            return Network(((bypass, offset),), None)
        (weights, biases), *others = self.hidden
        layers = (weights, biases[condition]), *others, (self.last[:, outputs], offset)
        return Network(layers, bypass, self.kinds)

    def of(self, conditions: np.ndarray) -> "Folded":
        first = tuple((weights, biases[conditions]) for weights, biases in self.hidden[:1])
        return replace(self, hidden=first + self.hidden[1:], offset=self.offset[conditions])


class Evaluated:
    """The outputs for a row of inputs per condition, and on demand their derivatives."""

    def __init__(self, folded: Folded, controls: np.ndarray) -> None:
        self._folded, signal = folded, controls
        self._signals: list[np.ndarray] = []
        self._inner: list[np.ndarray] = []  # each layer's slopes, before its activation
        self._activations = [ACTIVATIONS[kind] for kind in folded.kinds]
        for (weights, biases), activation in zip(folded.hidden, self._activations, strict=True):
            signal = activation.value(signal @ weights + biases)
            self._signals.append(signal)
        self.outputs = folded.offset + controls @ folded.bypass
        if folded.hidden:
            self.outputs += signal @ folded.last

    def slopes(self) -> np.ndarray:
        """Conditions by outputs by inputs."""
        folded, count = self._folded, len(self.outputs)
        if not folded.hidden:
            return np.tile(folded.bypass.T, (count, 1, 1))
        following = [*(weights for weights, _ in folded.hidden[1:]), folded.last]
        slope, self._inner = folded.hidden[0][0], []
        for signal, weights, activation in zip(
            self._signals, following, self._activations, strict=True
        ):
            self._inner.append(slope)
            scaled = slope * activation.slope(signal)[:, None, :]
            slope = scaled.reshape(-1, len(weights)) @ weights
            slope = slope.reshape(count, len(folded.inputs), weights.shape[1])
        slope += folded.bypass
        return np.ascontiguousarray(slope.transpose(0, 2, 1))

    def curvature(self, multipliers: np.ndarray) -> np.ndarray:
        """Each condition's Hessian of `multipliers . outputs`. Call `slopes` first."""
        folded, size = self._folded, len(self._folded.inputs)
        total, adjoint = np.zeros((len(multipliers), size, size)), multipliers
        following = [*(weights for weights, _ in folded.hidden[1:]), folded.last]
        for k in reversed(range(len(folded.hidden))):
            signal, inner, activation = self._signals[k], self._inner[k], self._activations[k]
            adjoint = (adjoint @ following[k].T) * activation.slope(signal)
            total += (inner * (activation.bend(signal) * adjoint)[:, None, :]) @ inner.swapaxes(
                -1, -2
            )
        return total


def live_inputs(network: Network) -> np.ndarray:
    """Which controls have any weight."""
    has_bypass = network.bypass is not None and network.bypass.any(axis=1)
    return np.logical_or(network.layers[0][0].any(axis=1), has_bypass)


def fold(network: Network, controls: np.ndarray, inputs: np.ndarray) -> Folded:
    """Hold all but the `inputs` at their values in each row of `controls`."""
    held = controls.copy()
    held[:, inputs] = 0.0
    first, direct = network.linear_parts(held)
    entry, (last, biases) = network.layers[0][0][inputs], network.layers[-1]
    bypass = np.zeros((len(inputs), len(biases)))
    if network.bypass is None:
        direct = np.zeros((len(held), len(biases)))
    else:
        bypass = network.bypass[inputs]
    if len(network.layers) == 1:
        return Folded(inputs, (), last[:0], entry + bypass, first + direct)
    hidden = ((entry, first), *network.layers[1:-1])
    return Folded(inputs, hidden, last, bypass, direct + biases, network.kinds)

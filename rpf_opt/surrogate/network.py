"""The function from controls to voltages, as matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rpf_opt.nlp.activations import ACTIVATIONS

CHUNK = 256  # rows whose activations stay in cache

Layer = tuple[np.ndarray, np.ndarray]  # weights (inputs x outputs) and biases


@dataclass(frozen=True, eq=False)
class Factored:
    """The matrix `inward @ outward`, which for thousands of buses would fill a gigabyte."""

    inward: np.ndarray
    outward: np.ndarray
    __array_ufunc__ = None  # so that NumPy leaves `rows @ self` to the method below

    def __rmatmul__(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.inward @ self.outward

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self.inward[rows] @ self.outward

    def any(self, axis: int) -> np.ndarray:
        return np.asarray((self.inward if axis else self.outward).any(axis=axis))


@dataclass(frozen=True, eq=False)
class Network:
    """Dense layers with activations between them, plus `controls @ bypass`, in plain units."""

    layers: tuple[Layer, ...]
    bypass: Any  # a matrix, which may be `Factored`, or None
    kinds: tuple[str, ...] = ()  # each hidden layer's activation; tanh if none is given

    def __post_init__(self) -> None:
        object.__setattr__(self, "kinds", tuple(self.kinds) or ("tanh",) * (len(self.layers) - 1))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Network":
        return self

    def activations(self, controls: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each layer's output before and after its activation. The last layer has none."""
        found, signal = [], controls
        for (weights, biases), kind in zip(self.layers, (*self.kinds, None), strict=True):
            before = signal @ weights
            before += biases
            signal = before if kind is None else ACTIVATIONS[kind].value(before)
            found.append((before, signal))
        return found

    def __call__(self, controls: np.ndarray) -> np.ndarray:
        if controls.ndim == 2 and len(controls) > CHUNK and not isinstance(self.bypass, Factored):
            return self._in_chunks(controls)
        return self.complete(*self.linear_parts(controls))

    def _in_chunks(self, controls: np.ndarray) -> np.ndarray:
        """The last layer, its biases and the bypass act as one matrix on [hidden, controls, 1]."""
        used, hidden, last = self._stacked
        voltages = np.empty((len(controls), last.shape[1]))
        buffer, width = np.ones((CHUNK, len(last))), len(last) - len(used) - 1
        for first in range(0, len(controls), CHUNK):
            rows = controls[first : first + CHUNK]
            stack = buffer[: len(rows)]
            stack[:, width:-1] = signal = rows.take(used, axis=1)
            for k, (weights, biases) in enumerate(hidden, start=1):
                signal = signal @ weights
                signal += biases
                target = stack[:, :width] if k == len(hidden) else signal
                if self.kinds[k - 1] == "tanh":
                    np.tanh(signal, out=target)
                else:
                    target[:] = ACTIVATIONS[self.kinds[k - 1]].value(signal)
            np.matmul(stack, last, out=voltages[first : first + CHUNK])
        return voltages

    @cached_property
    def _stacked(self) -> tuple[np.ndarray, list[Layer], np.ndarray]:
        """The controls that have any weight, and the layers without the others."""
        (entry, entry_biases), (last, biases) = self.layers[0], self.layers[-1]
        direct = np.zeros((len(entry), len(biases))) if self.bypass is None else self.bypass
        used = np.flatnonzero(entry.any(axis=1) | direct.any(axis=1))
        if len(self.layers) == 1:
            return used, [], np.vstack([(last + direct)[used], biases])
        hidden = [(entry[used], entry_biases), *self.layers[1:-1]]
        return used, hidden, np.vstack([last, direct[used], biases])

    def linear_parts(self, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first layer before its activation, and the bypass (no columns if there is none)."""
        weights, biases = self.layers[0]
        first = controls @ weights
        first += biases
        return first, controls[..., :0] if self.bypass is None else controls @ self.bypass

    def update_linear_parts(
        self, first: np.ndarray, direct: np.ndarray, positions: np.ndarray, change: np.ndarray
    ) -> None:
        """In place, for a change of the controls at these positions."""
        first += np.dot(change, self.layers[0][0][positions])
        if self.bypass is not None:
            direct += np.dot(change, self.bypass[positions])

    def complete(self, first: np.ndarray, direct: np.ndarray) -> np.ndarray:
        """The voltages, from `linear_parts`."""
        signal = first
        for (weights, biases), kind in zip(self.layers[1:], self.kinds, strict=True):
            signal = ACTIVATIONS[kind].value(signal) @ weights
            signal += biases
        return signal if self.bypass is None else signal + direct


def hidden_output(layers: Sequence[Layer], kinds: Sequence[str], signal: np.ndarray) -> np.ndarray:
    """After these hidden layers, for a network that has no last layer yet."""
    for (weights, biases), kind in zip(layers, kinds, strict=False):
        signal = ACTIVATIONS[kind].value(signal @ weights + biases)
    return signal

"""The function from controls to voltages, as matrices."""

from dataclasses import dataclass
from typing import Any

import numpy as np

CHUNK = 256  # rows whose activations stay in cache

Layer = tuple[np.ndarray, np.ndarray]  # weights (inputs x outputs) and biases


@dataclass(frozen=True, eq=False)
class Network:
    """Dense layers with tanh between them, plus `controls @ bypass`. All scaling is folded in."""

    layers: tuple[Layer, ...]
    bypass: np.ndarray | None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Network":
        return self

    def activations(self, controls: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each layer's output before and after its tanh. The last layer has none."""
        found, signal = [], controls
        for k, (weights, biases) in enumerate(self.layers, start=1):
            before = signal @ weights
            before += biases
            signal = before if k == len(self.layers) else np.tanh(before)
            found.append((before, signal))
        return found

    def __call__(self, controls: np.ndarray) -> np.ndarray:
        if controls.ndim == 2 and len(controls) > CHUNK:
            voltages = np.empty((len(controls), len(self.layers[-1][1])))
            for first in range(0, len(controls), CHUNK):
                voltages[first : first + CHUNK] = self(controls[first : first + CHUNK])
            return voltages
        return self.complete(*self.linear_parts(controls))

    def linear_parts(self, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first layer before its tanh, and the bypass (no columns if there is none)."""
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
        for weights, biases in self.layers[1:]:
            signal = np.tanh(signal) @ weights
            signal += biases
        return signal if self.bypass is None else signal + direct

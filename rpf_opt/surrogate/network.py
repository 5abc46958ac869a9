"""The function from controls to voltages, as layers of matrices and activations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rpf_opt.nlp.activations import ACTIVATIONS
from rpf_opt.nlp.matrices import dense

CHUNK = 256  # conditions whose activations fit in the processor's cache

Matrix = Any  # inputs by outputs: a NumPy array, a SciPy CSR array, or `Factored`
Layer = tuple[Matrix, np.ndarray]  # weights and biases


@dataclass(frozen=True, eq=False)
class Factored:
    """The matrix `inward @ outward`, which for thousands of buses would fill a gigabyte."""

    inward: np.ndarray
    outward: np.ndarray
    __array_ufunc__ = None  # so that NumPy leaves `rows @ self` to the method below

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.inward), self.outward.shape[1]

    def __rmatmul__(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.inward @ self.outward

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self.inward[rows] @ self.outward


@dataclass(frozen=True, eq=False)
class Network:
    """A feed-forward network in per unit and radians.

    Signal 0 is the controls, and signal `k + 1` is the output of layer `k`. A layer multiplies
    the signals that it reads by their matrices, adds its biases, and applies its activation. The
    last layer has no activation, and gives the voltages.

    Attributes:
        layers: For each layer `k`, its matrix on signal `k`, and its biases.
        bypass: The last layer's matrix on the controls, or None.
        kinds: The activation of each hidden layer, by its name in `ACTIVATIONS`. By default tanh.
        skips: Any other matrix, by `(signal, layer)`. Only imported networks have these.
    """

    layers: tuple[Layer, ...]
    bypass: Matrix | None
    kinds: tuple[str, ...] = ()
    skips: Mapping[tuple[int, int], Matrix] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "kinds", tuple(self.kinds) or ("tanh",) * (len(self.layers) - 1))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Network":
        return self

    @classmethod
    def from_connections(
        cls,
        connections: Sequence[Mapping[int, Matrix]],
        biases: Sequence[np.ndarray],
        kinds: Sequence[str],
    ) -> "Network":
        """The inverse of the properties `connections` and `biases`."""
        layers = tuple((connections[k][k], biases[k]) for k in range(len(biases)))
        skips = {
            (signal, k): matrix
            for k, matrices in enumerate(connections)
            for signal, matrix in matrices.items()
            if signal != k
        }
        bypass = skips.pop((0, len(layers) - 1), None)
        return cls(layers, bypass, tuple(kinds), skips)

    @cached_property
    def connections(self) -> list[dict[int, Matrix]]:
        """For each layer, its matrix on each signal that it reads. The signal before is first."""
        connections = [{k: weights} for k, (weights, _) in enumerate(self.layers)]
        if self.bypass is not None and len(self.layers) == 1:
            connections[0][0] = self.layers[0][0] + dense(self.bypass)
        elif self.bypass is not None:
            connections[-1][0] = self.bypass
        for (signal, layer), matrix in sorted(self.skips.items()):
            connections[layer][signal] = matrix
        return connections

    @property
    def biases(self) -> list[np.ndarray]:
        return [biases for _, biases in self.layers]

    @property
    def widths(self) -> list[int]:
        """The size of each signal, from the controls to the voltages."""
        return [self.layers[0][0].shape[0], *(biases.shape[-1] for biases in self.biases)]

    def arrays(self) -> list[np.ndarray]:
        """All its numbers, by which a checkpoint tells it from another network."""
        arrays = self.biases
        for matrix in (each for matrices in self.connections for each in matrices.values()):
            if isinstance(matrix, Factored):
                arrays += [matrix.inward, matrix.outward]
            elif sparse.issparse(matrix):
                arrays += [matrix.indptr, matrix.indices, matrix.data]
            else:
                arrays.append(matrix)
        return arrays

    @cached_property
    def is_dense_chain(self) -> bool:
        """Whether it has the form that `train` makes: dense layers in a row, and a bypass."""
        matrices = (matrix for layer in self.connections for matrix in layer.values())
        return not self.skips and not any(map(sparse.issparse, matrices))

    def activations(self, controls: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each layer's output before and after its activation. The last layer has none."""
        outputs, signals = [], [controls]
        for matrices, biases, kind in zip(
            self.connections, self.biases, (*self.kinds, "linear"), strict=True
        ):
            products = (signals[signal] @ matrix for signal, matrix in matrices.items())
            before = next(products)
            before += biases
            for product in products:
                before += product
            signals.append(ACTIVATIONS[kind].value(before))
            outputs.append((before, signals[-1]))
        return outputs

    def __call__(self, controls: np.ndarray) -> np.ndarray:
        """The voltages, for one vector of controls or for a row to each condition."""
        if controls.ndim == 1 or len(controls) <= CHUNK or isinstance(self.bypass, Factored):
            return self.activations(controls)[-1][1]
        if self.is_dense_chain:
            return self._chain_in_chunks(controls)
        chunks = np.split(controls, range(CHUNK, len(controls), CHUNK))
        return np.vstack([self(chunk) for chunk in chunks])

    def _chain_in_chunks(self, controls: np.ndarray) -> np.ndarray:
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
        used = np.flatnonzero(self.used_controls)
        if len(self.layers) == 1:
            return used, [], np.vstack([(last + direct)[used], biases])
        hidden = [(entry[used], entry_biases), *self.layers[1:-1]]
        return used, hidden, np.vstack([last, direct[used], biases])

    @cached_property
    def used_controls(self) -> np.ndarray:
        """Which controls have any weight."""
        used = np.zeros(self.widths[0], dtype=bool)
        for matrices in self.connections:
            if isinstance(matrix := matrices.get(0), Factored):
                used |= matrix.inward.any(axis=1)
            elif matrix is not None:
                used |= abs(matrix).sum(axis=1) > 0
        return used


def hidden_output(layers: Sequence[Layer], kinds: Sequence[str], signal: np.ndarray) -> np.ndarray:
    """After these hidden layers, for a chain that has no last layer yet."""
    for (weights, biases), kind in zip(layers, kinds, strict=False):
        signal = ACTIVATIONS[kind].value(signal @ weights + biases)
    return signal

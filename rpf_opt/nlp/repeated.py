"""A pattern's instances as rows of a program, on its variables or through a network."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from rpf_opt.nlp.pattern import Pattern


class Placing(NamedTuple):
    """For each instance and slot: the program's variable, or -1 and a constant."""

    column: np.ndarray
    constant: np.ndarray

    def filled(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.column >= 0, x[self.column], self.constant)


class Repeated:
    """The rows where `used` is true, instance by instance."""

    def __init__(self, pattern: Pattern, placing: Placing, used: np.ndarray) -> None:
        self._pattern, self._placing, self._used = pattern, placing, used
        self._row = np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1)
        self.count = int(used.sum())
        rows, columns = pattern.slope_entries
        self.slope_entries, self._slopes = _present(self._row[:, rows], placing.column[:, columns])
        first, second = (placing.column[:, each] for each in pattern.curvature_entries)
        self.curvature_entries, self._curvatures = _present(first, second)

    def move(self, x: np.ndarray) -> None:
        self._z = self._placing.filled(x)

    def values(self) -> np.ndarray:
        return self._pattern.values(self._z)[self._used]

    def slopes(self) -> np.ndarray:
        return self._pattern.slopes(self._z).take(self._slopes)

    def curvatures(self, multipliers: np.ndarray) -> np.ndarray:
        return self._pattern.curvatures(self._z, self._spread(multipliers)).take(self._curvatures)

    def _spread(self, multipliers: np.ndarray) -> np.ndarray:
        spread = np.zeros(self._used.shape)
        spread[self._used] = multipliers
        return spread


class Networks(Protocol):
    def at(self, inputs: np.ndarray, /) -> Any:
        """Has `outputs`, `slopes()` and `curvature(multipliers)`, each with a row per instance."""


class Reduced(Repeated):
    """The pattern's first `size` slots are a network's outputs, so they are no variables."""

    def __init__(
        self,
        pattern: Pattern,
        placing: Placing,
        used: np.ndarray,
        networks: Networks,
        inputs: Placing,
        size: int,
    ) -> None:
        super().__init__(pattern, placing, used)
        self._networks, self._inputs, self._size = networks, inputs, size
        self._prepare_slopes()
        self._prepare_curvatures()

    def _output(self, slots: np.ndarray) -> np.ndarray:
        """Each slot's number among all instances' outputs, or -1."""
        first = np.arange(len(self._used))[:, None] * self._size
        return np.where(slots < self._size, first + slots, -1)

    def _prepare_slopes(self) -> None:
        rows, columns = self._pattern.slope_entries
        shape = (self.count, len(self._used) * self._size)
        self._by_output = _Gather(*_present(self._row[:, rows], self._output(columns)), shape)
        reads = np.diff(self._by_output.matrix.indptr) > 0
        dense = np.where(reads, np.arange(self.count), -1)[:, None]
        inputs = self._inputs.column[np.nonzero(self._used)[0]]
        entries, self._chained = _present(np.broadcast_to(dense, inputs.shape), inputs)
        self.slope_entries = _joined(self.slope_entries, entries)

    def _prepare_curvatures(self) -> None:
        first, second = self._pattern.curvature_entries
        column, inputs = self._placing.column, self._inputs.column
        outputs = len(self._used) * self._size
        (i, j), places = _present(self._output(first), self._output(second))
        mirrored = i != j
        both = np.concatenate([i, j[mirrored]]), np.concatenate([j, i[mirrored]])
        self._square = _Gather(both, np.concatenate([places, places[mirrored]]), (outputs, outputs))
        self._upper = np.triu_indices(inputs.shape[1])
        square, self._in_square = _present(*(inputs[:, each] for each in self._upper))

        # An output with a variable of the same instance. Outputs come first in each entry.
        (variable, output), places = _present(column[:, second], self._output(first))
        variables, where, row = np.unique(variable, return_index=True, return_inverse=True)
        self._mixed = _Gather((row, output), places, (len(variables), outputs))
        partners = inputs[output[where] // max(self._size, 1)]
        mixed, self._in_mixed = _present(
            np.broadcast_to(variables[:, None], partners.shape), partners
        )
        self._twice = np.where(mixed[0] == mixed[1], 2.0, 1.0)
        self.curvature_entries = _joined(self.curvature_entries, square, mixed)

    def move(self, x: np.ndarray) -> None:
        super().move(x)
        self._network = self._networks.at(self._inputs.filled(x))
        self._z[:, : self._size] = self._network.outputs
        self._first: tuple[np.ndarray, np.ndarray] | None = None

    def _first_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        if self._first is None:
            self._first = self._pattern.slopes(self._z), self._network.slopes()
        return self._first

    def slopes(self) -> np.ndarray:
        own, network = self._first_derivatives()
        chained = self._by_output.of(own) @ _flat(network)
        return np.concatenate([own.take(self._slopes), chained.take(self._chained)])

    def curvatures(self, multipliers: np.ndarray) -> np.ndarray:
        network = self._first_derivatives()[1]
        own = self._pattern.curvatures(self._z, self._spread(multipliers))
        inner = (self._square.of(own) @ _flat(network)).reshape(network.shape)
        square = network.transpose(0, 2, 1) @ inner
        square += self._network.curvature(self.on_outputs(multipliers))
        mixed = self._mixed.of(own) @ _flat(network)
        return np.concatenate(
            [
                own.take(self._curvatures),
                square[:, *self._upper].take(self._in_square),
                self._twice * mixed.take(self._in_mixed),
            ]
        )

    def on_outputs(self, multipliers: np.ndarray) -> np.ndarray:
        """The slope of `multipliers . rows` in each instance's outputs."""
        own = self._first_derivatives()[0]
        return (multipliers @ self._by_output.of(own)).reshape(len(self._used), self._size)


class _Gather:
    """A sparse matrix whose entries are taken from given places of an array."""

    def __init__(self, entries: Any, places: np.ndarray, shape: tuple[int, int]) -> None:
        self.matrix = sparse.csr_array((places + 1.0, entries), shape=shape)
        self._places = self.matrix.data.astype(np.int64) - 1

    def of(self, array: np.ndarray) -> sparse.csr_array:
        self.matrix.data = array.take(self._places)
        return self.matrix


def _present(rows: np.ndarray, columns: np.ndarray) -> tuple[Any, np.ndarray]:
    """The entries where neither is -1, and their places in the flattened arrays."""
    kept = (rows >= 0) & (columns >= 0)
    return (rows[kept], columns[kept]), np.flatnonzero(kept)


def _joined(*entries: Any) -> tuple[np.ndarray, ...]:
    return tuple(np.concatenate(side) for side in zip(*entries, strict=True))


def _flat(slopes: np.ndarray) -> np.ndarray:
    return slopes.reshape(slopes.shape[0] * slopes.shape[1], slopes.shape[2])

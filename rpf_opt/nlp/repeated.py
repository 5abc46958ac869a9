"""Constraints that many instances share, such as a grid's periods, as a part of a program."""

from typing import Any, NamedTuple

import numpy as np


class Placing(NamedTuple):
    """Where each input of each instance comes from.

    `column` has the number of the program's variable, or -1 if the input is the `constant`.
    """

    column: np.ndarray
    constant: np.ndarray

    def filled(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.column >= 0, np.append(x, 0.0)[self.column], self.constant)


class Repeated:
    """The pattern's rows for which `used` is true, for one instance after another.

    The pattern has the functions `values`, `jacobian` and `hessian`. The last two have their
    sparsity in `entries`. Each of the pattern's rows is multiplied by its one of the `scales`.
    """

    def __init__(
        self, pattern: Any, placing: Placing, used: np.ndarray, scales: np.ndarray
    ) -> None:
        self._pattern = pattern
        self._scales = scales
        self._placing = placing
        self._used = used
        row = np.where(used, np.cumsum(used, dtype=np.int32).reshape(used.shape) - 1, -1)
        self.count = int(used.sum())
        rows, columns = pattern.jacobian.entries
        self.jacobian_entries, self._jacobian_places = _present(
            row[:, rows], placing.column[:, columns]
        )
        first, second = (placing.column[:, each] for each in pattern.hessian.entries)
        self.hessian_entries, self._hessian_places = _present(first, second)

    def move(self, x: np.ndarray) -> None:
        self._slot_values = self._placing.filled(x)

    def values(self) -> np.ndarray:
        return (self._pattern.values(self._slot_values) * self._scales)[self._used]

    def jacobian(self) -> np.ndarray:
        entries = self._pattern.jacobian(self._slot_values)
        entries *= self._scales[self._pattern.jacobian.entries[0]]
        return entries.take(self._jacobian_places)

    def hessian(self, multipliers: np.ndarray) -> np.ndarray:
        return self._pattern.hessian(self._slot_values, self._spread(multipliers)).take(
            self._hessian_places
        )

    def _spread(self, multipliers: np.ndarray) -> np.ndarray:
        spread = np.zeros(self._used.shape)
        spread[self._used] = multipliers
        return spread * self._scales


def _present(rows: np.ndarray, columns: np.ndarray) -> tuple[Any, np.ndarray]:
    """The entries where neither is -1, and their places in the flattened arrays."""
    kept = (rows >= 0) & (columns >= 0)
    return (rows[kept], columns[kept]), np.flatnonzero(kept).astype(np.int32)

"""Rows that are the same for many instances, as a part of a program."""

from typing import Any, NamedTuple

import numpy as np


class Placing(NamedTuple):
    """For each instance and slot: the program's variable, or -1 and a constant."""

    column: np.ndarray
    constant: np.ndarray

    def filled(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.column >= 0, np.append(x, 0.0)[self.column], self.constant)


class Repeated:
    """The rows where `used` is true, instance by instance.

    The pattern has `values`, `slopes` and `curvatures`, each a function with its `entries`.
    """

    def __init__(self, pattern: Any, placing: Placing, used: np.ndarray) -> None:
        self._pattern, self._placing, self._used = pattern, placing, used
        self._row = np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1)
        self.count = int(used.sum())
        rows, columns = pattern.jacobian.entries
        self.jacobian_entries, self._slopes = _present(
            self._row[:, rows], placing.column[:, columns]
        )
        first, second = (placing.column[:, each] for each in pattern.hessian.entries)
        self.hessian_entries, self._curvatures = _present(first, second)

    def move(self, x: np.ndarray) -> None:
        self._z = self._placing.filled(x)

    def values(self) -> np.ndarray:
        return self._pattern.values(self._z)[self._used]

    def jacobian(self) -> np.ndarray:
        return self._pattern.jacobian(self._z).take(self._slopes)

    def hessian(self, multipliers: np.ndarray) -> np.ndarray:
        return self._pattern.hessian(self._z, self._spread(multipliers)).take(self._curvatures)

    def _spread(self, multipliers: np.ndarray) -> np.ndarray:
        spread = np.zeros(self._used.shape)
        spread[self._used] = multipliers
        return spread


def _present(rows: np.ndarray, columns: np.ndarray) -> tuple[Any, np.ndarray]:
    """The entries where neither is -1, and their places in the flattened arrays."""
    kept = (rows >= 0) & (columns >= 0)
    return (rows[kept], columns[kept]), np.flatnonzero(kept)

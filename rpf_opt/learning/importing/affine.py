"""Tensors whose entries are affine functions of a network's units, and linear algebra on them.

A unit is a control or the output of one activation. Following a graph on such tensors folds every
linear operation into matrices, however it was written.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

MOST_UNITS = 200_000  # the controls and the hidden units together
MOST_VALUES = 150_000_000  # in one tensor or matrix: 1.2 GB


class CannotFollow(Exception):
    """The message says why, and the tracer adds the file and the node."""


@dataclass(frozen=True, eq=False)
class Affine:
    """The flattened tensor is `weights @ units + offset.ravel()`."""

    weights: sparse.csr_array
    offset: np.ndarray
    __array_ufunc__ = None  # so that NumPy leaves `array + self` to the methods below

    @property
    def shape(self) -> tuple[int, ...]:
        return self.offset.shape

    @property
    def ndim(self) -> int:
        return self.offset.ndim

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def varies(self) -> np.ndarray:
        """Which entries depend on the controls."""
        return (np.diff(self.weights.indptr) > 0).reshape(self.shape)

    @property
    def positions(self) -> np.ndarray:
        """Each entry's place in the flattened tensor. Rearrange these, and `take` them."""
        return np.arange(self.size).reshape(self.shape)

    def take(self, positions: np.ndarray) -> "Affine":
        offset = np.asarray(self.offset.ravel()[positions])
        require_small(np.diff(self.weights.indptr)[positions].sum())
        return Affine(self.weights[np.ravel(positions)], offset)

    def reshape(self, shape: Sequence[int]) -> "Affine":
        return Affine(self.weights, self.offset.reshape(shape))

    def broadcast_to(self, shape: tuple[int, ...]) -> "Affine":
        return self if shape == self.shape else self.take(np.broadcast_to(self.positions, shape))

    def __add__(self, other: Any) -> "Affine":
        a, b = broadcast(self, other)
        return _tidied(a.weights + b.weights, a.offset + b.offset)

    def __mul__(self, factor: Any) -> "Affine":
        """By a constant. `Units.multiply` takes two tensors that both vary."""
        shape = np.broadcast_shapes(self.shape, np.shape(factor))
        require_small(np.prod(shape, dtype=float))
        tensor, factors = self.broadcast_to(shape), np.broadcast_to(factor, shape)
        weights = tensor.weights.copy()
        weights.data *= np.repeat(factors.ravel(), np.diff(weights.indptr))
        return _tidied(weights, tensor.offset * factors)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        return self + -as_affine(other)

    def __rsub__(self, other: Any) -> "Affine":
        return -self + other

    def mapped(self, matrix: sparse.csr_array, shape: Sequence[int]) -> "Affine":
        """`matrix @ self`, on the flattened tensor."""
        return _tidied(matrix @ self.weights, (matrix @ self.offset.ravel()).reshape(shape))

    def added_into(self, targets: np.ndarray, shape: Sequence[int]) -> "Affine":
        """A tensor of zeros in which each entry has been added at its target position."""
        entries = np.ones(self.size), (targets.ravel(), np.arange(self.size))
        return self.mapped(sparse.csr_array(entries, (int(np.prod(shape)), self.size)), shape)

    def sum(self, axes: Sequence[int]) -> "Affine":
        """The summed axes stay, with a length of 1."""
        shape = np.array(self.shape)
        shape[list(axes)] = 1
        targets = np.broadcast_to(np.arange(shape.prod()).reshape(shape), self.shape)
        return self.added_into(targets, tuple(shape))

    def mean(self, axes: Sequence[int]) -> "Affine":
        total = self.sum(axes)
        return total * (total.size / self.size)


def as_affine(value: Any) -> Affine:
    if isinstance(value, Affine):
        return value
    offset = np.asarray(value, dtype=float)
    return Affine(sparse.csr_array((offset.size, MOST_UNITS)), offset)


def broadcast(*values: Any) -> list[Affine]:
    tensors = [as_affine(each) for each in values]
    shape = np.broadcast_shapes(*(each.shape for each in tensors))
    require_small(np.prod(shape, dtype=float))
    return [each.broadcast_to(shape) for each in tensors]


def joined(values: Sequence[Any]) -> Affine:
    """All their entries, as one vector."""
    tensors = [as_affine(each) for each in values]
    weights = sparse.vstack([each.weights for each in tensors], format="csr")
    return Affine(weights, np.concatenate([each.offset.ravel() for each in tensors]))


def select(condition: np.ndarray, if_true: Any, if_false: Any) -> Affine:
    a, b, _ = broadcast(if_true, if_false, condition)
    return joined([a, b]).take(np.where(condition, a.positions, a.size + b.positions))


def with_entries(tensor: Affine, where: np.ndarray, entries: Affine) -> Affine:
    """The tensor with this vector's entries in place of those that the mask marks."""
    positions = tensor.positions
    positions[where] = tensor.size + np.arange(entries.size)
    return joined([tensor, entries]).take(positions)


def multiples(a: Affine, b: Affine) -> np.ndarray:
    """For each entry, the factor by which the weights of `a` are those of `b`; else NaN."""
    if a.size == 0:
        return np.zeros(a.shape)
    factors = (a.weights * b.weights).sum(axis=1) / (b.weights * b.weights).sum(axis=1)
    rest = a.weights - (b * np.nan_to_num(factors).reshape(b.shape)).weights
    is_multiple = abs(rest).sum(axis=1) <= 1e-13 * abs(a.weights).sum(axis=1)
    return np.where(is_multiple, factors, np.nan).reshape(a.shape)


def require_small(count: float) -> None:
    if count > MOST_VALUES:
        raise CannotFollow(f"it would need over {MOST_VALUES:,} values")


def _tidied(weights: Any, offset: Any) -> Affine:
    """An infinite entry is a constant whatever is added to it, as under an attention mask."""
    weights, offset = sparse.csr_array(weights), np.asarray(offset)
    weights.data[np.repeat(np.isinf(offset).ravel(), np.diff(weights.indptr))] = 0.0
    weights.eliminate_zeros()
    return Affine(weights, offset)

"""The units of a network that is being imported, and the nonlinear operations that make them."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rpf_opt.learning.importing.affine import (
    MOST_UNITS,
    Affine,
    CannotFollow,
    as_affine,
    broadcast,
    joined,
    multiples,
    require_small,
    select,
    with_entries,
)
from rpf_opt.nlp.activations import ACTIVATIONS

# Folding one matrix into another takes this many multiplications at the most, which is about a
# second. Beyond it, the inner one stays as a layer without an activation.
_MOST_FOLDING = 200_000_000
_MINUS_INFINITY = -1e30  # exporters start a maximum from the lowest float


class Group(NamedTuple):
    """The units `first`, `first + 1` and so on are the activation `kind` of the vector `inputs`."""

    kind: str
    inputs: Affine
    first: int


class Units:
    """The controls are the first units. Each unit's value is kept for some sample conditions."""

    def __init__(self, samples: np.ndarray) -> None:
        self.groups: list[Group] = []
        self.count = self.control_count = samples.shape[1]
        self._values = np.zeros((MOST_UNITS, len(samples)))
        self._values[: self.count] = samples.T
        self._known: dict[bytes, int] = {}

    def controls(self) -> Affine:
        return _units(0, self.control_count)

    def sample_values(self, x: Affine) -> np.ndarray:
        """With one more axis, for the sample conditions."""
        values = x.weights @ self._values + x.offset.reshape(-1, 1)
        return values.reshape(*x.shape, self._values.shape[1])

    def activate(self, kind: str, value: Any) -> Affine:
        x, function = as_affine(value), ACTIVATIONS[kind].value
        constants = np.maximum(x.offset, 0) if kind == "relu" else function(x.offset)
        if not x.varies.any():
            return as_affine(constants)
        inputs = x.take(x.positions[x.varies])
        outputs = _units(self._group_of(kind, inputs), inputs.size)
        return with_entries(as_affine(constants), x.varies, outputs)

    def _group_of(self, kind: str, inputs: Affine) -> int:
        """Its first unit. What a network computes twice is kept once."""
        weights, digest = inputs.weights.sorted_indices(), hashlib.sha256(kind.encode())
        for array in (weights.indptr, weights.indices, weights.data, inputs.offset):
            digest.update(array.tobytes())
        if (first := self._known.get(digest.digest())) is not None:
            return first
        first, self.count = self.count, self.count + inputs.size
        if self.count > MOST_UNITS:
            raise CannotFollow(f"the network has over {MOST_UNITS:,} units, which is the limit")
        self._values[first : self.count] = ACTIVATIONS[kind].value(self.sample_values(inputs))
        self.groups.append(Group(kind, inputs, first))
        self._known[digest.digest()] = first
        return first

    def transform(self, matrix: sparse.csr_array, x: Affine, shape: Sequence[int]) -> Affine:
        """`matrix @ x`, on the flattened tensor."""
        if np.diff(x.weights.indptr)[matrix.indices].sum() > _MOST_FOLDING:
            x = self.activate("linear", x)
        return x.mapped(matrix, shape)

    def multiply(self, left: Any, right: Any) -> Affine:
        """Entry by entry."""
        if not isinstance(left, Affine) or not left.weights.nnz:
            return as_affine(right) * as_affine(left).offset
        if not isinstance(right, Affine) or not right.weights.nnz:
            return left * as_affine(right).offset
        a, b = broadcast(left, right)
        product, both = select(a.varies, a * b.offset, b * a.offset), a.varies & b.varies
        if not both.any():
            return product
        a, b = a.take(a.positions[both]), b.take(b.positions[both])
        varying = self._square(a, b) or self._gated(a, b) or self._gated(b, a)
        return with_entries(product, both, varying or self._by_squares(a, b))

    def _square(self, a: Affine, b: Affine) -> Affine | None:
        factors = _exact_multiples(b, a)
        return None if factors is None else self.activate("square", a) * factors

    def _gated(self, x: Affine, gate: Affine) -> Affine | None:
        """Exporters write SiLU and GELU as a product of a signal with a function of that signal."""
        if (found := self.as_activation(gate)) is None:
            return None
        kind, z, gain = found  # the gate is `gain * kind(z) + gate.offset`
        if kind not in ("sigmoid", "erf") or (factors := _exact_multiples(x, z)) is None:
            return None
        if kind == "sigmoid":
            return self.activate("silu", z) * (factors * gain) + x * gate.offset
        # z erf(z) = sqrt(2) gelu(sqrt(2) z) - z
        gelu = self.activate("gelu", z * math.sqrt(2))
        return gelu * (math.sqrt(2) * factors * gain) + x * (gate.offset - gain)

    def _by_squares(self, a: Affine, b: Affine) -> Affine:
        """4ab = (a + b)^2 - (a - b)^2, which keeps its digits if the two are alike in size."""
        size_a, size_b = (np.linalg.norm(self.sample_values(each), axis=-1) for each in (a, b))
        ratio = np.sqrt(size_b / size_a)
        ratio = np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1.0)
        a, b = a * (0.5 * ratio), b * (0.5 / ratio)
        squares = self.activate("square", joined([a + b, a - b]))
        return squares.take(a.positions) - squares.take(a.size + a.positions)

    def as_activation(self, x: Affine) -> tuple[str, Affine, np.ndarray] | None:
        """`(kind, z, gain)`, if the vector `x` is `gain * kind(z) + x.offset` for one group."""
        units = x.weights.indices
        if not x.size or (np.diff(x.weights.indptr) != 1).any():
            return None
        for kind, inputs, first in self.groups:
            if first <= units.min() and units.max() < first + inputs.size:
                return kind, inputs.take(units - first), x.weights.data
        return None

    def divide(self, numerator: Any, denominator: Any) -> Affine:
        return self.multiply(numerator, self.activate("reciprocal", denominator))

    def maximum(self, left: Any, right: Any) -> Affine:
        a, b = broadcast(left, right)
        no_a, no_b = (~each.varies & (each.offset < _MINUS_INFINITY) for each in (a, b))
        a, b = select(no_a, b, a), select(no_b, a, b)
        # The base is the constant if there is one, so that max(x, 0) is a plain ReLU.
        base, other = select(a.varies, b, a), select(a.varies, a, b)
        is_constant = ~a.varies & ~b.varies
        larger = base + self.activate("relu", other - base)
        return select(is_constant, np.maximum(a.offset, b.offset), larger)

    def minimum(self, left: Any, right: Any) -> Affine:
        return -self.maximum(-as_affine(left), -as_affine(right))

    def matmul(self, left: Any, right: Any) -> Affine:
        """As NumPy's, for tensors of at least two axes."""
        a, b = as_affine(left), as_affine(right)
        if a.shape[-1] != b.shape[-2]:
            raise CannotFollow(f"the shapes {a.shape} and {b.shape} do not fit together")
        if not b.weights.nnz:
            return self._times_constant(a, b.offset)
        if not a.weights.nnz:
            product = self._times_constant(_transposed(b), a.offset.swapaxes(-1, -2))
            return _transposed(product)
        terms = self.multiply(a.take(a.positions[..., None]), b.take(b.positions[..., None, :, :]))
        total = terms.sum([terms.ndim - 2])
        return total.reshape((*total.shape[:-2], total.shape[-1]))

    def _times_constant(self, x: Affine, constant: np.ndarray) -> Affine:
        batch = np.broadcast_shapes(x.shape[:-2], constant.shape[:-2])
        shape = (*batch, x.shape[-2], constant.shape[-1])
        require_small(np.prod(shape, dtype=float))
        x = x.broadcast_to((*batch, *x.shape[-2:]))
        # Only the entries that vary need a matrix. Each adds to one row of the result.
        *stack, row, inner = np.nonzero(x.varies)
        require_small(len(row) * shape[-1])
        factors = np.broadcast_to(constant, (*batch, *constant.shape[-2:]))[(*stack, inner)]
        targets = np.arange(np.prod(shape)).reshape(shape)[(*stack, row)]
        entry, column = np.nonzero(factors)
        entries = factors[entry, column], (targets[entry, column], x.positions[x.varies][entry])
        matrix = sparse.csr_array(entries, shape=(int(np.prod(shape)), x.size))
        linear_part = self.transform(matrix, Affine(x.weights, np.zeros(x.shape)), shape)
        return linear_part + x.offset @ constant


def _units(first: int, count: int) -> Affine:
    return Affine(sparse.eye_array(count, MOST_UNITS, k=first, format="csr"), np.zeros(count))


def _transposed(x: Affine) -> Affine:
    return x.take(x.positions.swapaxes(-1, -2))


def _exact_multiples(a: Affine, b: Affine) -> np.ndarray | None:
    """The factors, if each entry of `a` is a multiple of that of `b`."""
    factors = multiples(a, b)
    return factors if np.allclose(a.offset, factors * b.offset, rtol=1e-13, atol=0) else None

"""Arrange the units that a trace has found into the layers of a network."""

import numpy as np
from scipy import sparse

from rpf_opt.learning.importing.affine import Affine, joined
from rpf_opt.learning.importing.units import Units
from rpf_opt.surrogate.network import Matrix, Network

# A matrix is kept sparse if it has at least this many entries and no more than this share of
# them are non-zero, as in message passing. Otherwise BLAS multiplies it more quickly as it is.
_LEAST_SPARSE_SIZE = 1000
_HIGHEST_SPARSE_SHARE = 0.15


def network_of(units: Units, output: Affine) -> Network:
    """Units of one depth and one activation form a layer, so two parallel heads become one."""
    is_needed = _needed(units, output)
    depth = np.zeros(units.count, dtype=np.int64)
    layers: dict[tuple[int, str], list[tuple[np.ndarray, Affine]]] = {}
    for kind, inputs, first in units.groups:
        if len(own := np.flatnonzero(is_needed[first : first + inputs.size])):
            kept = inputs.take(own)
            depth[first + own] = own_depth = int(depth[kept.weights.indices].max()) + 1
            layers.setdefault((own_depth, kind), []).append((first + own, kept))

    signals, connections, biases = [np.arange(units.control_count)], [], []
    for key in sorted(layers):
        members, inputs = zip(*layers[key], strict=True)
        connections.append(_matrices(layer := joined(inputs), signals))
        biases.append(layer.offset)
        signals.append(np.concatenate(members))
    connections.append(_matrices(output, signals))
    kinds = [kind for _, kind in sorted(layers)]
    return Network.from_connections(connections, [*biases, output.offset], kinds)


def _needed(units: Units, output: Affine) -> np.ndarray:
    """Which units the output depends on."""
    is_needed = np.zeros(units.count, dtype=bool)
    is_needed[output.weights.indices] = True
    for _, inputs, first in reversed(units.groups):
        own = np.flatnonzero(is_needed[first : first + inputs.size])
        is_needed[inputs.weights[own].indices] = True
    return is_needed


def _matrices(layer: Affine, signals: list[np.ndarray]) -> dict[int, Matrix]:
    """On each signal that the layer reads, and always on the one before it."""
    by_unit, matrices = sparse.csr_array(layer.weights.T), {}
    for signal, members in enumerate(signals):
        matrix = by_unit[members]
        if matrix.nnz or signal == len(signals) - 1:
            size = len(members) * layer.size
            is_sparse = size >= _LEAST_SPARSE_SIZE and matrix.nnz <= _HIGHEST_SPARSE_SHARE * size
            matrices[signal] = matrix if is_sparse else matrix.toarray()
    return matrices

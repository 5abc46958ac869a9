"""A neural network with its Jacobian and Hessian, as casadi's matrix products."""

from typing import Any

import casadi
from scipy import sparse

from rpf_opt.nlp.activations import ACTIVATIONS, rounded_relu
from rpf_opt.nlp.embedding import Layers
from rpf_opt.nlp.matrices import dense


def network_derivatives(
    network: Layers, inputs: Any, free: list[int], multipliers: Any, kink_width: Any
) -> tuple[Any, Any, Any]:
    """The output, its Jacobian in the `free` inputs, and the Hessian of `multipliers . output`.

    One forward pass carries each signal with its Jacobian. The only curvature is that of the
    activations, so one backward pass adds `J' diag(adjoint * f'') J` for each hidden layer.
    """
    activations = ACTIVATIONS | {"relu": rounded_relu(kink_width)}
    matrices = [
        {signal: _transposed(matrix) for signal, matrix in connections.items()}
        for connections in network.connections
    ]
    signals, jacobians = [inputs], [None]

    def weighted_sum(k: int) -> tuple[Any, Any]:
        """The value and the Jacobian of layer `k`, before its activation."""
        values = [_product(matrix, signals[signal]) for signal, matrix in matrices[k].items()]
        terms = [
            _product(matrix, jacobians[signal])
            if signal > 0
            else casadi.DM(dense(network.connections[k][0][free]).T)
            for signal, matrix in matrices[k].items()
        ]
        return sum(values, casadi.DM(network.biases[k])), casadi.densify(sum(terms[1:], terms[0]))

    hidden = []
    for k, kind in enumerate(network.kinds):
        before, jacobian = weighted_sum(k)
        after = activations[kind].value(before)
        first = activations[kind].first(before, after)
        hidden.append((jacobian, first, activations[kind].second(before, after)))
        signals.append(after)
        jacobians.append(casadi.repmat(first, 1, len(free)) * jacobian)
    output, output_jacobian = weighted_sum(len(hidden))

    adjoints: dict[int, Any] = {}  # the gradient with respect to each hidden signal

    def pass_back(k: int, gradient: Any) -> None:
        for signal, matrix in matrices[k].items():
            if signal > 0:
                adjoints[signal] = adjoints.get(signal, 0) + _product(matrix.T, gradient)

    hessian = casadi.MX(len(free), len(free))
    pass_back(len(hidden), multipliers)
    for k, (jacobian, first, second) in reversed(list(enumerate(hidden))):
        weights = casadi.densify(adjoints[k + 1] * second)
        hessian += _product(jacobian.T, casadi.repmat(weights, 1, len(free)) * jacobian)
        pass_back(k, casadi.densify(adjoints[k + 1] * first))
    return output, output_jacobian, hessian


def _transposed(matrix: Any) -> casadi.DM:
    """casadi's signals are columns, and ours are rows."""
    if not sparse.issparse(matrix):
        return casadi.DM(dense(matrix).T)
    columns = sparse.csc_array(matrix.T).sorted_indices()
    pattern = casadi.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return casadi.DM(pattern, columns.data.tolist())


def _product(a: Any, b: Any) -> Any:
    if a.is_dense() and b.is_dense():
        return casadi.mtimes(casadi.MX(a), casadi.MX(b), "classic")  # BLAS, not casadi's own loops
    return casadi.mtimes(casadi.MX(a), casadi.MX(b))

"""The linear algebra on either side of the hidden layers: their targets, and their read-out."""

import numpy as np

from rpf_opt.learning.schedules.tangent import Tangent, principal_rows
from rpf_opt.nlp.activations import ACTIVATIONS
from rpf_opt.surrogate.network import Layer

_ROWS = 1000  # that find the principal components, and that are multiplied at once
_RIDGES = 10.0 ** np.arange(-12, 0)  # as shares of the number of rows


def compressed_targets(
    x: np.ndarray, bends: np.ndarray, tangent: Tangent, count: int
) -> np.ndarray:
    """What a linear fit leaves, as up to `count` principal components of what it causes."""
    x = np.column_stack([x, np.ones(len(x))])
    linear = _least_squares(x, bends, np.ones(len(x)), 1e-9)
    left = bends[:_ROWS] - x[:_ROWS] @ linear
    metric = tangent.metric(left)
    effects = metric @ left.T
    sizes, vectors = principal_rows(effects.T, count, 1e-5)
    if not len(sizes):
        return np.zeros((len(x), 1))
    to_components = metric.T @ (effects @ vectors / sizes)
    y = np.vstack([bends[rows] @ to_components for rows in _chunks(len(x))])
    y -= x @ (linear @ to_components)
    return y / np.sqrt(np.mean(y**2))


def read_out(
    x: np.ndarray, layers: list[Layer], y: np.ndarray, bends: np.ndarray, held: int, activation: str
) -> np.ndarray:
    """The matrix from (x, the last hidden layer, 1) to the bends of all voltages, by least squares.

    The last `held` rows choose the ridge, by their errors in the components `y`.
    """
    signal = x
    for weights, biases in layers:
        signal = ACTIVATIONS[activation].value(signal @ weights + biases)
    features = np.column_stack([x, signal if layers else x[:, :0], np.ones(len(x))])

    def errors(weights: np.ndarray, ridge: float) -> np.ndarray:
        fitted = _least_squares(features[:-held], y[:-held], weights[:-held], ridge)
        return np.linalg.norm(features @ fitted - y, axis=1)

    # A few conditions near voltage collapse must not rule the fit.
    first = errors(np.ones(len(x)), 1e-8)
    usual = max(float(np.median(first)), 1e-12)
    importance = usual / np.maximum(first, usual)
    ridge = min(_RIDGES, key=lambda each: errors(importance, each)[-held:].mean())
    return _least_squares(features, bends, importance, ridge)


def _least_squares(x: np.ndarray, y: np.ndarray, weights: np.ndarray, ridge: float) -> np.ndarray:
    weighted = x * weights[:, None]
    products = sum(weighted[rows].T @ y[rows] for rows in _chunks(len(x)))
    return np.linalg.solve(weighted.T @ x + ridge * len(x) * np.eye(x.shape[1]), products)


def _chunks(count: int) -> list[slice]:
    """A product with all of a float32 table would copy it to float64."""
    return [slice(first, first + _ROWS) for first in range(0, count, _ROWS)]

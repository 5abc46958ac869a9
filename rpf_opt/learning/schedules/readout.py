"""The linear algebra on either side of the hidden layers: their targets, and their read-out."""

import numpy as np

from rpf_opt.learning.schedules.tangent import Tangent, principal_rows

_ROWS = 1000  # that find the principal components, and that are multiplied at once
_REWEIGHTINGS = 3
_RIDGES = 10.0 ** np.arange(-12, 0)  # as shares of the number of rows


def compressed_targets(
    x: np.ndarray, bends: np.ndarray, tangent: Tangent, count: int
) -> np.ndarray:
    """What a linear fit leaves, as up to `count` principal components of what it causes."""
    x = np.column_stack([x, np.ones(len(x))])
    linear = _least_squares(x, bends, np.ones(len(x)), 1e-9)
    some = slice(min(_ROWS, 16 * count))
    left = bends[some] - x[some] @ linear
    metric = tangent.metric(left)
    effects = metric @ left.T
    sizes, vectors = principal_rows(effects.T, count, 1e-5)
    if not len(sizes):
        return np.zeros((len(x), 1))
    to_components = metric.T @ (effects @ vectors / sizes)
    y = np.vstack([bends[rows] @ to_components for rows in _chunks(len(x))])
    y -= x @ (linear @ to_components)
    return y / np.sqrt(np.mean(y**2))


def read_out(x: np.ndarray, y: np.ndarray, bends: np.ndarray, held: int) -> np.ndarray:
    """The matrix from (x, 1) to the bends of all voltages, by least squares.

    The last `held` rows choose the ridge, by their errors in the components `y`.
    """
    features = np.column_stack([x, np.ones(len(x))])
    # A few conditions near voltage collapse must not rule the fit.
    importance = np.ones(len(x))
    for _ in range(_REWEIGHTINGS):
        rough = _least_squares(features[:-held], y[:-held], importance[:-held], 1e-9)
        misses = np.linalg.norm(features @ rough - y, axis=1)
        usual = max(float(np.median(misses)), 1e-12)
        importance = (usual / np.maximum(misses, usual)) ** 2
    weighted = features[:-held] * importance[:-held, None]
    sizes, axes = np.linalg.eigh(weighted.T @ features[:-held])
    along, tried = axes.T @ (weighted.T @ y[:-held]), features[-held:] @ axes

    def error(ridge: float) -> float:
        fitted = (tried / (sizes + ridge * len(weighted))) @ along
        return np.linalg.norm(fitted - y[-held:], axis=1) @ importance[-held:]

    return _least_squares(features, bends, importance, min(_RIDGES, key=error))


def _least_squares(x: np.ndarray, y: np.ndarray, weights: np.ndarray, ridge: float) -> np.ndarray:
    weighted = x * weights[:, None]
    products = sum(weighted[rows].T @ y[rows] for rows in _chunks(len(x)))
    return np.linalg.solve(weighted.T @ x + ridge * len(x) * np.eye(x.shape[1]), products)


def _chunks(count: int) -> list[slice]:
    """A product with all of a float32 table would copy it to float64."""
    return [slice(first, first + _ROWS) for first in range(0, count, _ROWS)]

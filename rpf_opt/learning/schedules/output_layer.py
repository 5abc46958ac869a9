"""Least squares round the hidden layers: the targets they are trained on, and the output layer."""

import numpy as np

from rpf_opt.learning.schedules.tangent import Tangent, principal_rows

_ROWS = 1000  # at most give the principal components, or are multiplied at once; this bounds memory
_REWEIGHTINGS = 3  # passes of iteratively reweighted least squares
_RIDGES = 10.0 ** np.arange(
    -12, 0
)  # the ridge penalties that are projected_validation, for each row


def compressed_targets(
    x: np.ndarray, remainders: np.ndarray, tangent: Tangent, count: int
) -> np.ndarray:
    """Reduce the nonlinear part of the voltages to at most `count` targets for training.

    They are the principal components of what a linear fit leaves, where an error of the voltages is
    measured by its effects, as in `Tangent.metric`.
    """
    x = np.column_stack([x, np.ones(len(x))])
    linear = _least_squares(x, remainders, np.ones(len(x)), 1e-9)
    some = slice(min(_ROWS, 16 * count))
    unexplained = remainders[some] - x[some] @ linear
    metric = tangent.metric(unexplained)
    effects = metric @ unexplained.T
    sizes, vectors = principal_rows(effects.T, count, 1e-5)
    if not len(sizes):
        return np.zeros((len(x), 1))
    to_components = metric.T @ (effects @ vectors / sizes)
    y = np.vstack([remainders[rows] @ to_components for rows in _chunks(len(x))])
    y -= x @ (linear @ to_components)
    return y / np.sqrt(np.mean(y**2))


def fit_output_layer(x: np.ndarray, y: np.ndarray, remainders: np.ndarray, held: int) -> np.ndarray:
    """Fit the matrix from (x, 1) to the `remainders` of all voltages, by weighted ridge regression.

    The last `held` rows choose the ridge penalty, by their errors in the compressed targets `y`.
    """
    features = np.column_stack([x, np.ones(len(x))])
    # A few conditions near voltage collapse must not dominate the fit, so rows with more than the
    # median error are weighted down.
    importance = np.ones(len(x))
    for _ in range(_REWEIGHTINGS):
        rough = _least_squares(features[:-held], y[:-held], importance[:-held], 1e-9)
        errors = np.linalg.norm(features @ rough - y, axis=1)
        median = max(float(np.median(errors)), 1e-12)
        importance = (median / np.maximum(errors, median)) ** 2
    weighted = features[:-held] * importance[:-held, None]
    sizes, axes = np.linalg.eigh(weighted.T @ features[:-held])
    projected_targets = axes.T @ (weighted.T @ y[:-held])
    projected_validation = features[-held:] @ axes

    def error(ridge: float) -> float:
        fitted = (projected_validation / (sizes + ridge * len(weighted))) @ projected_targets
        return np.linalg.norm(fitted - y[-held:], axis=1) @ importance[-held:]

    return _least_squares(features, remainders, importance, min(_RIDGES, key=error))


def _least_squares(x: np.ndarray, y: np.ndarray, weights: np.ndarray, ridge: float) -> np.ndarray:
    weighted = x * weights[:, None]
    products = sum(weighted[rows].T @ y[rows] for rows in _chunks(len(x)))
    return np.linalg.solve(weighted.T @ x + ridge * len(x) * np.eye(x.shape[1]), products)


def _chunks(count: int) -> list[slice]:
    """Slices of the rows. A product with a whole float32 table would copy it to float64."""
    return [slice(first, first + _ROWS) for first in range(0, count, _ROWS)]

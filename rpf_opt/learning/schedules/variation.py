"""The few main directions in which a table's controls vary, and drawing more rows like its own."""

from dataclasses import dataclass

import numpy as np

from rpf_opt.grid.vectors import control_slices
from rpf_opt.learning.schedules.tangent import Tangent, principal_rows

# More directions describe the table better, and give the network more inputs to learn.
_MAX_DIRECTIONS = 16
_MIN_EFFECT = 3e-3  # A direction with less than this share of the first one's effect is dropped.
_MAX_ROWS = 300  # A longer table is represented by this many of its rows, to save time.
_EXTREME_MIXES = 20  # random sums of the columns, whose extreme rows are always among those
# The samples reach beyond the table, so that other tables like it lie inside them.
_LEVEL_CHANGE = 0.05  # All power is scaled up and down by this share.
_MAX_STRETCH = 1.25  # the largest factor on a row's distance from the mean
_JITTER = 0.2  # noise along a direction, as a share of its standard deviation
_MIN_JITTER = 0.01  # the least such noise, as a share of the widest direction's
_MARGIN = 0.15  # of a column's range in the table, by which the training range is widened


@dataclass(frozen=True, eq=False)
class Variation:
    """The principal components of a table.

    A row is `mean + score @ directions`, plus a remainder whose standard deviation in each column
    is `noise`. A surrogate's file keeps the fields by these names.
    """

    mean: np.ndarray
    directions: np.ndarray
    scores: np.ndarray  # of the table's rows
    noise: np.ndarray

    def draw(self, rng: np.random.Generator, count: int, noisy: bool) -> np.ndarray:
        """Mixes of two rows, stretched and jittered so that other tables like it lie inside."""
        first, second = self.scores[rng.integers(len(self.scores), size=(2, count))]
        scores = first + 0.5 * rng.random((count, 1)) ** 2 * (second - first)
        scores *= rng.uniform(0.9, _MAX_STRETCH, (count, 1))
        spread = self.scores.std(axis=0)
        jitter = np.maximum(_JITTER * spread, _MIN_JITTER * spread.max(initial=0))
        rows = self.mean + (scores + jitter * rng.standard_normal(scores.shape)) @ self.directions
        return rows + self.noise * rng.standard_normal(rows.shape) if noisy else rows

    def range(self, table: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Widen the range `drawn` by the variation that only the linear bypass models."""
        margin = _MARGIN * np.ptp(table, axis=0)
        low = np.minimum(drawn[0] - 3 * self.noise, table.min(axis=0) - margin)
        high = np.maximum(drawn[1] + 3 * self.noise, table.max(axis=0) + margin)
        return np.array([low, high])


def find_variation(
    table: np.ndarray, given: np.ndarray, tangent: Tangent, rng: np.random.Generator
) -> tuple[Variation, np.ndarray]:
    """The variation of the `given` columns, and the matrix that takes controls to its scores.

    The directions are those that change the branch currents most, since the power flow's
    nonlinearity comes from these. For two loads on one lateral, for example, it is mostly their sum
    that counts.
    """
    parts = control_slices(tangent.case)
    mean = table.mean(axis=0)
    rows = table[_representatives(table[:, given], rng)]
    level = np.zeros(table.shape[1])
    level[parts.gen_p] = level[parts.load_p.start : parts.load_q.stop] = _LEVEL_CHANGE
    moves = np.vstack([rows * (1 - level), rows * (1 + level)]) - mean
    varying = given & (np.ptp(moves, axis=0) > 1e-12)
    moves[:, ~varying] = 0.0

    effects = tangent.currents @ (moves @ tangent.jacobian).T
    sizes, vectors = principal_rows(effects.T, _MAX_DIRECTIONS, _MIN_EFFECT)
    projection = tangent.jacobian @ (tangent.currents.T @ (effects @ vectors / sizes))
    projection[~varying] = 0.0
    scores = vectors * sizes
    directions = (vectors / sizes).T @ moves
    noise = np.sqrt(np.mean((moves - scores @ directions) ** 2, axis=0))
    return Variation(mean, directions, scores, noise), projection


def _representatives(table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The positions of all rows, or for a long table a random choice that includes extreme rows."""
    if len(table) <= _MAX_ROWS:
        return np.arange(len(table))
    weights = rng.standard_normal((table.shape[1], _EXTREME_MIXES))
    mixes = table @ (weights + np.linspace(0, 3, _EXTREME_MIXES))
    usual = rng.choice(len(table), _MAX_ROWS - 2 * _EXTREME_MIXES, replace=False)
    return np.unique(np.concatenate([usual, mixes.argmin(axis=0), mixes.argmax(axis=0)]))

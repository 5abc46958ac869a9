"""How a table's controls vary, in a few directions, and more rows like its own."""

from dataclasses import dataclass

import numpy as np

from rpf_opt.grid.vectors import control_slices
from rpf_opt.learning.schedules.tangent import Tangent, principal_rows

_MOST_DIRECTIONS, _LEAST_EFFECT = 16, 3e-3  # the latter as a share of the first direction's
_ROWS = 300  # of a long table, which stand for it
_LEVEL = 0.05  # all power is scaled by up to this, either way
_STRETCH = 1.25  # of a row's distance from the mean
_JITTER, _LEAST_JITTER = 0.2, 0.01  # of a direction's own spread, and of the first one's
_MARGIN = 0.15  # of a column's range in the table


@dataclass(frozen=True, eq=False)
class Variation:
    """A row is `mean + score @ directions`, plus a rest whose deviation by column is `noise`."""

    mean: np.ndarray
    directions: np.ndarray
    scores: np.ndarray  # of the table's rows
    noise: np.ndarray

    def draw(self, rng: np.random.Generator, count: int, noisy: bool) -> np.ndarray:
        """Mixes of two rows, stretched and jittered so that other tables like it lie inside."""
        first, second = self.scores[rng.integers(len(self.scores), size=(2, count))]
        scores = first + 0.5 * rng.random((count, 1)) ** 2 * (second - first)
        scores *= rng.uniform(0.9, _STRETCH, (count, 1))
        spread = self.scores.std(axis=0)
        jitter = np.maximum(_JITTER * spread, _LEAST_JITTER * spread.max(initial=0))
        rows = self.mean + (scores + jitter * rng.standard_normal(scores.shape)) @ self.directions
        return rows + self.noise * rng.standard_normal(rows.shape) if noisy else rows

    def range(self, table: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Widen the drawn (low, high) by what training leaves to the bypass."""
        margin = _MARGIN * np.ptp(table, axis=0)
        low = np.minimum(drawn[0] - 3 * self.noise, table.min(axis=0) - margin)
        high = np.maximum(drawn[1] + 3 * self.noise, table.max(axis=0) + margin)
        return np.array([low, high])


def find_variation(
    table: np.ndarray, given: np.ndarray, tangent: Tangent, rng: np.random.Generator
) -> tuple[Variation, np.ndarray]:
    """The variation of the `given` columns, and the matrix that takes controls to its scores.

    The directions are those that move the branches' currents most, since the power flow bends
    with these. Of two loads on one lateral, it is mostly the sum that counts.
    """
    parts, mean = control_slices(tangent.case), table.mean(axis=0)
    rows = table[_representatives(table[:, given], rng)]
    level = np.zeros(table.shape[1])
    level[parts.gen_p] = level[parts.load_p.start : parts.load_q.stop] = _LEVEL
    moves = np.vstack([rows * (1 - level), rows * (1 + level)]) - mean
    varying = given & (np.ptp(moves, axis=0) > 1e-12)
    moves[:, ~varying] = 0.0

    effects = tangent.currents @ (moves @ tangent.jacobian).T
    sizes, vectors = principal_rows(effects.T, _MOST_DIRECTIONS, _LEAST_EFFECT)
    projection = tangent.jacobian @ (tangent.currents.T @ (effects @ vectors / sizes))
    projection[~varying] = 0.0
    scores, directions = vectors * sizes, (vectors / sizes).T @ moves
    noise = np.sqrt(np.mean((moves - scores @ directions) ** 2, axis=0))
    return Variation(mean, directions, scores, noise), projection


def _representatives(table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """All rows, or a choice with the extremes along some random mixes of the columns."""
    if len(table) <= _ROWS:
        return np.arange(len(table))
    mixes = table @ (rng.standard_normal((table.shape[1], 20)) + np.linspace(0, 3, 20))
    usual = rng.choice(len(table), _ROWS - 40, replace=False)
    return np.unique(np.concatenate([usual, mixes.argmin(axis=0), mixes.argmax(axis=0)]))

"""Conditions like those that a surrogate learned, for its grid after a change.

The operating points of the old grid take many OPFs, so they are found once. A few OPFs of the
changed grid then say how far to move them.
"""

from functools import lru_cache

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import rated_power
from rpf_opt.grid.vectors import control_position, control_slices
from rpf_opt.learning.generation import random_stream
from rpf_opt.learning.operating_points import (
    OperatingPoints,
    at_levels,
    find_operating_points,
    optimal_rows,
)
from rpf_opt.learning.sampling import Sampler
from rpf_opt.studies.batch import solve_batch
from rpf_opt.surrogate.surrogate import Surrogate

_STREAM = 3
_BUSES_IN_ALL, _FEWEST, _MOST = 6000, 8, 48  # a larger grid gets fewer OPFs


def draw_conditions(start: Surrogate, case: Case, count: int, seed: int) -> np.ndarray:
    recipe, rng = start.recipe["data"], random_stream(seed, _STREAM)
    kept = np.array([control_position(start.case, name) for name in case.control_names])
    if recipe["sampler"] == "given":
        return _within(case, start.low[kept], start.high[kept], rng, count)
    kind, levels, spread = recipe["sampler"], tuple(recipe["load_range"]), recipe["load_spread"]
    points = None if kind == "paper" else _moved_points(start.case, case, kept, levels, spread)
    sampler = Sampler(case, kind, levels, spread, points)
    return sampler.draw(rng, count, lambda rows: solve_batch(case, rows, "distributed").slack)


def _within(
    case: Case, low: np.ndarray, high: np.ndarray, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Of a user's own conditions only the range is known. Most rows come near a balance."""
    own = rng.random((count, 1))
    share = own * rng.random((count, len(low))) + (1 - own) * rng.random((count, 1))
    rows = low + share * (high - low)
    closed = solve_batch(case, rows, "distributed")
    way = rng.normal(1.0, 0.1, (count, 1)) * closed.converged[:, None]
    return np.clip(rows + way * np.nan_to_num(closed.controls - rows), low, high)


def _probes(levels: tuple[float, float]) -> np.ndarray:
    """The levels of load at which the two grids' OPFs are compared, the file's own first."""
    return np.array([np.clip(1.0, *levels), levels[1], np.mean(levels), levels[0]])


@lru_cache(maxsize=4)
def _known(
    case: Case, levels: tuple[float, float], spread: float
) -> tuple[OperatingPoints, list[np.ndarray | None]]:
    count = int(np.clip(_BUSES_IN_ALL // len(case.buses), _FEWEST, _MOST))
    points = find_operating_points(case, random_stream(0, _STREAM), count, levels, spread)
    return points, optimal_rows(case, at_levels(case, _probes(levels)))


def _moved_points(
    old: Case, case: Case, kept: np.ndarray, levels: tuple[float, float], spread: float
) -> OperatingPoints:
    known, before = _known(old, levels, spread)
    after = optimal_rows(case, at_levels(case, _probes(levels)))
    pairs = [(a, b) for a, b in zip(before, after, strict=True) if a is not None and b is not None]
    lost = np.setdiff1d(np.arange(len(old.generators)), kept)
    gens, parts, share = case.generators, control_slices(case), rated_power(case)

    def carried(rows: np.ndarray) -> np.ndarray:
        """The others make up for a lost generator."""
        found = rows[:, kept]
        found[:, parts.gen_p] += rows[:, lost].sum(axis=1, keepdims=True) * share / share.sum()
        return found

    optimal, held = carried(known.optimal), carried(known.held)
    if pairs:
        then, now = carried(np.array([a for a, _ in pairs])), np.array([b for _, b in pairs])
        order = np.argsort(demand := then[:, parts.load_p].sum(axis=1))
        for rows in (optimal, held):
            at = np.interp(rows[:, parts.load_p].sum(axis=1), demand[order], range(len(order)))
            mix = np.clip(1 - np.abs(at[:, None] - np.arange(len(order))), 0, 1)
            rows += mix @ (now - then)[order]
            rows[:, parts.gen_p] = np.clip(rows[:, parts.gen_p], gens.p_min, gens.p_max)
    solved = [row for row in after if row is not None]
    own, flows, unbalanced = map(carried, (known.own, known.flows, known.unbalanced))
    return OperatingPoints(np.vstack([optimal, *solved]), own, flows, unbalanced, held)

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
    comparison_levels,
    find_operating_points,
    optimal_rows,
)
from rpf_opt.learning.sampling import Sampler
from rpf_opt.studies.batch import solve_batch
from rpf_opt.surrogate.surrogate import Surrogate

_STREAM = 3  # the number of this module's random stream, which no other sampler uses
# The number of OPFs trades the coverage of the load range against the time to adapt.
_OPF_BUDGET = 6000  # OPFs times buses, so that a larger grid gets fewer OPFs
_MIN_OPFS = 8
_MAX_OPFS = 48


def draw_conditions(start: Surrogate, case: Case, count: int, seed: int) -> np.ndarray:
    """Draw rows of controls for `case`, by the sampler that made the surrogate's data."""
    recipe = start.recipe["data"]
    rng = random_stream(seed, _STREAM)
    kept = np.array([control_position(start.case, name) for name in case.control_names])
    if recipe["sampler"] == "given":
        return _draw_in_range(case, start.low[kept], start.high[kept], rng, count)
    kind = recipe["sampler"]
    levels = tuple(recipe["load_range"])
    spread = recipe["load_spread"]
    points = None if kind == "paper" else _moved_points(start.case, case, kept, levels, spread)
    sampler = Sampler(case, kind, levels, spread, points)
    return sampler.draw(rng, count, lambda rows: solve_batch(case, rows, "distributed").slack)


def _draw_in_range(
    case: Case, low: np.ndarray, high: np.ndarray, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Draw rows between `low` and `high`, and move most of them near the power balance.

    This serves a surrogate of a user's own conditions, of which only the range is known.
    """
    independence = rng.random((count, 1))
    share = independence * rng.random((count, len(low))) + (1 - independence) * rng.random(
        (count, 1)
    )
    rows = low + share * (high - low)
    balanced = solve_batch(case, rows, "distributed")
    step = rng.normal(1.0, 0.1, (count, 1)) * balanced.converged[:, None]
    return np.clip(rows + step * np.nan_to_num(balanced.controls - rows), low, high)


@lru_cache(maxsize=4)
def _old_points(
    case: Case, levels: tuple[float, float], spread: float
) -> tuple[OperatingPoints, list[np.ndarray | None]]:
    """The old grid's operating points, and its OPFs at the levels of comparison."""
    count = int(np.clip(_OPF_BUDGET // len(case.buses), _MIN_OPFS, _MAX_OPFS))
    points = find_operating_points(case, random_stream(0, _STREAM), count, levels, spread)
    return points, optimal_rows(case, at_levels(case, comparison_levels(levels)))


def _moved_points(
    old: Case, case: Case, kept: np.ndarray, levels: tuple[float, float], spread: float
) -> OperatingPoints:
    """The old grid's operating points, moved by as much as the change moves the OPF."""
    known, before = _old_points(old, levels, spread)
    after = optimal_rows(case, at_levels(case, comparison_levels(levels)))
    pairs = [(a, b) for a, b in zip(before, after, strict=True) if a is not None and b is not None]
    lost = np.setdiff1d(np.arange(len(old.generators)), kept)
    gens = case.generators
    parts = control_slices(case)
    share = rated_power(case)

    def in_new_layout(rows: np.ndarray) -> np.ndarray:
        """The rows in the new layout. The other generators make up for a lost one."""
        found = rows[:, kept]
        found[:, parts.gen_p] += rows[:, lost].sum(axis=1, keepdims=True) * share / share.sum()
        return found

    optimal, held = in_new_layout(known.optimal), in_new_layout(known.held)
    if pairs:
        old_optima = in_new_layout(np.array([row for row, _ in pairs]))
        new_optima = np.array([row for _, row in pairs])
        demand = old_optima[:, parts.load_p].sum(axis=1)
        order = np.argsort(demand)
        for rows in (optimal, held):
            # Interpolate the change of the optimum linearly in the total load.
            at = np.interp(rows[:, parts.load_p].sum(axis=1), demand[order], range(len(order)))
            weights = np.clip(1 - np.abs(at[:, None] - np.arange(len(order))), 0, 1)
            rows += weights @ (new_optima - old_optima)[order]
            rows[:, parts.gen_p] = np.clip(rows[:, parts.gen_p], gens.p_min, gens.p_max)
    solved = [row for row in after if row is not None]
    own, flows, unbalanced = map(in_new_layout, (known.own, known.flows, known.unbalanced))
    return OperatingPoints(np.vstack([optimal, *solved]), own, flows, unbalanced, held)

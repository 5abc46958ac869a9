"""Where each sample of the "dispatch" sampler lies before it is scattered."""

from dataclasses import dataclass

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.grid.case import Case
from rpf_opt.grid.vectors import control_slices
from rpf_opt.learning.operating_points import OperatingPoints, scaled_loads
from rpf_opt.learning.set_points import distant_vref

# Shares of all samples. The rest spans the load range.
_FLOWS_SHARE, _UNBALANCED_SHARE = 0.03, 0.02
_HELD_SHARE, _EACH_HELD_SHARE = 0.14, 0.01
_OWN_SHARE = 0.12  # of the rest, round the file's dispatch
_DISTANT_SHARE, _HELD_DISTANT_SHARE = 0.04, 0.45  # of those round an OPF, and round a held one


@dataclass(frozen=True, eq=False)
class Centres:
    """A row to a sample."""

    loads: np.ndarray  # controls with the sample's own loads
    dispatch: np.ndarray  # controls with a dispatch for about those loads
    size: np.ndarray  # of the generators' scatter, up to 1
    left_open: np.ndarray  # the share of the imbalance that stays


def draw_centres(
    case: Case,
    known: OperatingPoints,
    rng: np.random.Generator,
    count: int,
    levels: tuple[float, float],
    spread: float,
) -> Centres:
    parts = control_slices(case)
    margin = 0.04 * (levels[1] - levels[0])  # so that the range's ends lie inside
    level = rng.uniform(max(levels[0] - margin, 0), levels[1] + margin, count)
    loads = scaled_loads(case, rng, level, spread)
    dispatch, optimal = _over_the_range(case, known, rng, loads[:, parts.load_p].sum(axis=1))
    distant = _DISTANT_SHARE * optimal
    size, left_open = rng.uniform(0.1, 1.0, (count, 1)), np.zeros((count, 1))

    tasks = (known.flows, known.unbalanced, known.held)
    held_share = min(_HELD_SHARE, _EACH_HELD_SHARE * len(known.held))
    shares = np.array([_FLOWS_SHARE, _UNBALANCED_SHARE, held_share])
    family = np.searchsorted(np.cumsum(shares), rng.random(count))
    for k, points in enumerate(tasks):
        rows = np.flatnonzero(family == k)
        if not len(points):
            continue
        # Few samples go to each task's point, so most of them stay close to it.
        odds = _odds(points[:, parts.gen_p]) if points is known.held else None
        point, away = rng.choice(points, len(rows), p=odds), rng.random((len(rows), 1))
        loads[rows] = _towards(point, loads[rows], away)
        size[rows] = 0.1 + 0.9 * away
        distant[rows] = _HELD_DISTANT_SHARE * (points is known.held)
        if points is known.unbalanced:
            dispatch[rows] = point
            left_open[rows] = np.minimum(1.0, 3 * rng.random((len(rows), 1)))
        else:
            dispatch[rows] = _towards(point, dispatch[rows], away**4)
    rows = np.flatnonzero(rng.random(count) < distant)
    dispatch[rows, parts.gen_vref] += distant_vref(case, rng, len(rows))
    return Centres(loads, dispatch, size, left_open)


def _odds(powers: np.ndarray) -> np.ndarray:
    """By the longest move from the first dispatch: the further, the costlier the OPF's limits."""
    moves = np.abs(powers - powers[0]).max(axis=1)
    weights = moves + 0.05 * moves.max() + 1e-12
    return weights / weights.sum()


def _towards(start: np.ndarray, end: np.ndarray, share: np.ndarray) -> np.ndarray:
    return start + share * (end - start)


def _over_the_range(
    case: Case, known: OperatingPoints, rng: np.random.Generator, demand: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, a mix of two known points with about its load, and whether both are OPFs."""
    load_p, centres = control_slices(case).load_p, []
    for rows in (each for each in (known.optimal, known.own) if len(each)):
        rows = rows[np.argsort(rows[:, load_p].sum(axis=1), kind="stable")]
        rank = np.searchsorted(rows[:, load_p].sum(axis=1), demand)
        near = rank + rng.integers(-4, 4, (2, len(demand)))
        first, second = rows[np.clip(near, 0, len(rows) - 1)]
        centres.append(_towards(first, second, rng.random((len(demand), 1))))
    if not centres:
        raise InputError(
            f"{case.name} has neither a power flow nor an OPF solution in this load range"
        )
    # Some rows lie between the file's dispatch and an optimal one.
    kind, between = rng.random((2, len(demand), 1))
    share = np.select([kind < _OWN_SHARE, kind < 1.4 * _OWN_SHARE], [1.0, between], 0.0)
    return _towards(centres[0], centres[-1], share), (share[:, 0] == 0) & bool(len(known.optimal))

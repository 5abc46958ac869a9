"""Where each sample of the "dispatch" sampler lies before it is scattered."""

from dataclasses import dataclass

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.grid.case import Case
from rpf_opt.grid.vectors import control_slices
from rpf_opt.learning.operating_points import OperatingPoints, scaled_loads
from rpf_opt.learning.set_points import distant_vref

# Shares of all samples that lie round each kind of operating point. The rest span the load range.
_POWER_FLOW_SHARE = 0.03
_UNBALANCED_SHARE = 0.02
_SHARE_PER_OPF_AT_LIMIT = 0.01
_MAX_AT_LIMIT_SHARE = 0.14
# Of the samples that span the load range, this share lies round the file's dispatch.
_FILE_DISPATCH_SHARE = 0.12
# Shares of the samples round an OPF whose gen_vref is moved far away; see `set_points`.
_DISTANT_VREF_SHARE = 0.04
_DISTANT_VREF_SHARE_AT_LIMIT = 0.45  # if the OPF has a generator held at a limit
_LOAD_MARGIN = 0.04  # of the load range, added at each end so that the ends lie inside the samples


@dataclass(frozen=True, eq=False)
class Centres:
    """Each array has a row for each sample."""

    loads: np.ndarray  # controls with the sample's own loads
    dispatch: np.ndarray  # controls with a dispatch that suits about those loads
    scatter: np.ndarray  # the size of the generators' random deviations, up to 1
    imbalance_kept: np.ndarray  # the share of the power imbalance that is not to be closed


def draw_centres(
    case: Case,
    known: OperatingPoints,
    rng: np.random.Generator,
    count: int,
    levels: tuple[float, float],
    spread: float,
) -> Centres:
    parts = control_slices(case)
    margin = _LOAD_MARGIN * (levels[1] - levels[0])
    level = rng.uniform(max(levels[0] - margin, 0), levels[1] + margin, count)
    loads = scaled_loads(case, rng, level, spread)
    dispatch, is_optimal = _dispatch_for(case, known, rng, loads[:, parts.load_p].sum(axis=1))
    distant_chance = np.where(is_optimal, _DISTANT_VREF_SHARE, 0.0)
    scatter = rng.uniform(0.1, 1.0, (count, 1))
    imbalance_kept = np.zeros((count, 1))

    # Some samples are moved to the operating points of particular tasks.
    tasks = (known.flows, known.unbalanced, known.held)
    at_limit_share = min(_MAX_AT_LIMIT_SHARE, _SHARE_PER_OPF_AT_LIMIT * len(known.held))
    shares = np.array([_POWER_FLOW_SHARE, _UNBALANCED_SHARE, at_limit_share])
    task_of_sample = np.searchsorted(np.cumsum(shares), rng.random(count))
    for task, points in enumerate(tasks):
        if not len(points):
            continue
        rows = np.flatnonzero(task_of_sample == task)
        if points is known.held:
            probabilities = _probabilities(points[:, parts.gen_p])
            distant_chance[rows] = _DISTANT_VREF_SHARE_AT_LIMIT
        else:
            probabilities = None
            distant_chance[rows] = 0.0
        # Few samples go to each task's point, so most of them stay close to it.
        point = rng.choice(points, len(rows), p=probabilities)
        distance = rng.random((len(rows), 1))
        loads[rows] = _towards(point, loads[rows], distance)
        scatter[rows] = 0.1 + 0.9 * distance
        if points is known.unbalanced:
            dispatch[rows] = point
            imbalance_kept[rows] = np.minimum(1.0, 3 * rng.random((len(rows), 1)))
        else:
            dispatch[rows] = _towards(point, dispatch[rows], distance**4)
    rows = np.flatnonzero(rng.random(count) < distant_chance)
    dispatch[rows, parts.gen_vref] += distant_vref(case, rng, len(rows))
    return Centres(loads, dispatch, scatter, imbalance_kept)


def _probabilities(powers: np.ndarray) -> np.ndarray:
    """The chance of drawing each dispatch, which grows with its largest move from the first.

    The first is the plain OPF. The further a dispatch lies from it, the costlier are its limits.
    """
    moves = np.abs(powers - powers[0]).max(axis=1)
    weights = moves + 0.05 * moves.max() + 1e-12
    return weights / weights.sum()


def _towards(start: np.ndarray, end: np.ndarray, share: np.ndarray) -> np.ndarray:
    return start + share * (end - start)


def _dispatch_for(
    case: Case, known: OperatingPoints, rng: np.random.Generator, demand: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each total demand, interpolate between two known points that have about that load.

    Returns the controls, and whether each row comes from OPFs alone.
    """
    load_p = control_slices(case).load_p
    centres = []
    for rows in (known.optimal, known.own):
        if not len(rows):
            continue
        rows = rows[np.argsort(rows[:, load_p].sum(axis=1), kind="stable")]
        rank = np.searchsorted(rows[:, load_p].sum(axis=1), demand)
        near = rank + rng.integers(-4, 4, (2, len(demand)))
        first, second = rows[np.clip(near, 0, len(rows) - 1)]
        centres.append(_towards(first, second, rng.random((len(demand), 1))))
    if not centres:
        raise InputError(
            f"{case.name} has neither a power flow nor an OPF solution in this load range; "
            "choose another load_range"
        )
    # Some rows lie between the file's dispatch and an optimal one.
    kind, between = rng.random((2, len(demand), 1))
    share = np.select(
        [kind < _FILE_DISPATCH_SHARE, kind < 1.4 * _FILE_DISPATCH_SHARE], [1.0, between], 0.0
    )
    is_optimal = share[:, 0] == 0
    if not len(known.optimal):
        is_optimal[:] = False
    return _towards(centres[0], centres[-1], share), is_optimal

"""The bounds of a grid's variables, and its ratings. Blocks, periods and outages all use these."""

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.grid.limits import LOWEST_VM, Limit, Limits

LIMITED = ("vm", "phi", "gen_p", "gen_q")  # the variables that have the case's limits as bounds


def physical_bounds(case: Case) -> dict[str, Limit]:
    """Those that keep the equations defined, whatever the task.

    The currents divide by `vm`. They repeat with each turn of `phi`, but the cycle sums do not.
    """
    shift, buses = case.branches.shift, len(case.buses)
    return {
        "vm": Limit(np.full(buses, LOWEST_VM), np.full(buses, np.inf)),
        "phi": Limit(-shift - np.pi, -shift + np.pi),
    }


def operating_bounds(case: Case, limits: Limits) -> dict[str, Limit]:
    """By the name of each variable in `LIMITED`: the limits, within the physical bounds.

    The angle limits of a branch with a switch are no bounds, but rows of `angle_limit`.
    """
    bounds = {name: limits.bounds[name] for name in LIMITED}
    has_switch = np.isin(np.arange(len(case.branches)), case.equipment.places("closed")[0])
    bounds["phi"] = Limit(*np.where(has_switch, [[-np.inf], [np.inf]], bounds["phi"]))
    for name, physical in physical_bounds(case).items():
        low, high = bounds[name]
        bounds[name] = Limit(np.maximum(low, physical.low), np.minimum(high, physical.high))
    return bounds


def injector_bounds(case: Case) -> dict[tuple[str, str], tuple[float, float]]:
    """By injector and control, for those that have ratings."""
    return {
        (injector.name, control): ends
        for injector in case.injectors
        if injector.store
        for control, ends in injector.store.limits.items()
    }


def rated_ends(case: Case, limits: Limits) -> dict[tuple[int, str], float]:
    """The rating in p.u. of each entry of `flow_limit`, by the branch's number and its end."""
    ratings = limits.bounds["flow"].high[0]
    is_rated = np.isfinite(ratings)
    rated = zip(case.branches.number[is_rated].tolist(), ratings[is_rated].tolist(), strict=True)
    return {(number, end): rating for number, rating in rated for end in ("from", "to")}


def by_end_and_branch(case: Case, entries: np.ndarray, unrated: float) -> np.ndarray:
    """Spread each period's entries of `flow_limit` over both ends of all branches."""
    spread = np.full((len(entries), 2, len(case.branches)), unrated)
    is_rated = np.isfinite(case.branches.rating)
    spread[:, :, is_rated] = entries.reshape(len(entries), -1, 2).transpose(0, 2, 1)
    return spread

"""Operating limits, and how far a point lies beyond them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpf_opt.errors import require_choice
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import flows, generator_q
from rpf_opt.grid.terms import wiring


class Limit(NamedTuple):
    low: np.ndarray
    high: np.ndarray


class Violation(NamedTuple):
    quantity: str
    element: int
    value: float
    limit: float

    @property
    def excess(self) -> float:
        return abs(self.value - self.limit)


@dataclass(frozen=True, eq=False)
class Limits:
    """Bounds on vm, phi, gen_p, gen_q and flow, by those names. Flow has a row for each end."""

    bounds: dict[str, Limit]
    on_current: bool = False


def rates_current(case: Case, branch_limit: str | None) -> bool:
    """None is the case's own kind of rating."""
    if branch_limit is None:
        return case.data.on_current
    require_choice("branch_limit", branch_limit, ("apparent", "current"))
    return branch_limit == "current"


def flow_limits(case: Case) -> Limits:
    """For a power flow, in which a branch without a limit is overloaded above 100%."""
    limits, branches = case_limits(case, case.data.on_current), case.branches
    np.copyto(limits.bounds["flow"].high, branches.nominal, where=np.isinf(branches.rating))
    return limits


def loadings(case: Case, loads: np.ndarray) -> np.ndarray:
    """In percent, from `branch_loads`. NaN for a branch without a rating."""
    nominal = case.branches.nominal
    percent = 100 * np.maximum(loads[0] / nominal[0], loads[1] / nominal[1])
    return np.where(np.isfinite(nominal).any(axis=0), percent, np.nan)


def case_limits(case: Case, on_current: bool = False) -> Limits:
    buses, gens, branches = case.buses, case.generators, case.branches
    bounds = {
        "vm": Limit(buses.vm_min, buses.vm_max),
        "phi": Limit(branches.phi_min, branches.phi_max),
        "gen_p": Limit(gens.p_min, gens.p_max),
        "gen_q": Limit(gens.q_min, gens.q_max),
        "flow": Limit(np.zeros((2, len(branches))), np.tile(branches.rating, (2, 1))),
    }
    return Limits(bounds, on_current)


def branch_loads(case: Case, values: np.ndarray, on_current: bool = False) -> np.ndarray:
    """Apparent power, or current, in a row for the from ends and one for the to ends."""
    p_from, q_from, p_to, q_to = flows(case, values)
    ends = np.array([np.hypot(p_from, q_from), np.hypot(p_to, q_to)])
    if on_current:
        ends /= [values[..., case.branches.from_bus], values[..., case.branches.to_bus]]
    return ends


def violations(case: Case, values: np.ndarray, limits: Limits, tolerance: float) -> list[Violation]:
    """Each limit that (voltages, states, controls) exceeds by more than `tolerance`."""
    wires, n = wiring(case), len(case.buses)
    gens, branches = case.generators.number, case.branches.number
    quantities = {
        "vm": (case.buses.number, values[:n]),
        "phi": (branches, values[n : wires.voltages]),
        "gen_p": (gens, values[wires.voltages + wires.states :][: len(gens)]),
        "gen_q": (gens, generator_q(case, values)),
        "flow": (branches, branch_loads(case, values, limits.on_current)),
    }
    found = []
    for name, (elements, actual) in quantities.items():
        nearest = np.clip(actual, *limits.bounds[name])
        if name == "flow":
            worse_end = (actual - nearest).argmax(axis=0), np.arange(len(elements))
            actual, nearest = actual[worse_end], nearest[worse_end]
        for k in np.flatnonzero(np.abs(actual - nearest) > tolerance):
            found.append(Violation(name, int(elements[k]), float(actual[k]), float(nearest[k])))
    return found

"""Operating limits, and how far a point lies beyond them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.errors import require_choice
from rpf_opt.grid.base_power import violation_scale
from rpf_opt.grid.case import Case
from rpf_opt.grid.connectivity import closed_branches
from rpf_opt.grid.residual import flows, generator_q
from rpf_opt.grid.terms import wiring

# In p.u.: the lower bound on every voltage magnitude. The currents divide by vm, so it must stay
# above 0, and any value far below a real voltage would serve.
LOWEST_VM = 1e-3
# In p.u.: two limits this close pin their variable. pandapower writes a fixed value in that way.
NO_ROOM = 1e-9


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


class ReactiveRule(NamedTuple):
    """A linear limit on one generator's P and Q.

    It reads `low <= beyond_line(gen_p, gen_q, slope, origin) <= high`. `generator` is a position.
    """

    generator: int
    slope: float
    origin: float
    low: float
    high: float


def beyond_line(p: Any, q: Any, slope: Any, origin: Any) -> tuple[Any]:
    """Return how far q lies above the line with this slope through (origin, 0)."""
    return (q - slope * (p - origin),)


def capability_curves(case: Case) -> dict[tuple[int, str], ReactiveRule]:
    """Return the two sloped sides of each P-Q curve, by generator number and "min" or "max"."""
    gens, rules = case.generators, {}
    for k in np.flatnonzero(gens.capability[:, 0] != gens.capability[:, 1]).tolist():
        p_1, p_2, low_1, high_1, low_2, high_2 = gens.capability[k].tolist()
        g, span = int(gens.number[k]), p_2 - p_1
        rules[g, "min"] = ReactiveRule(k, (low_2 - low_1) / span, p_1, low_1, np.inf)
        rules[g, "max"] = ReactiveRule(k, (high_2 - high_1) / span, p_1, -np.inf, high_1)
    return rules


def dispatchable_loads(case: Case, q_limits: int) -> np.ndarray:
    """Return the positions of the dispatchable loads that have this many non-zero Q limits.

    As in MATPOWER, a dispatchable load is a generator with Pmin below 0 and Pmax equal to 0.
    """
    gens = case.generators
    is_load = (gens.p_min < 0) & (gens.p_max == 0) & np.isfinite(gens.p_min)
    non_zero_limits = np.count_nonzero([gens.q_min, gens.q_max], axis=0)
    return np.flatnonzero(is_load & (non_zero_limits == q_limits))


def power_factors(case: Case) -> dict[int, ReactiveRule]:
    """Return the rules that keep each dispatchable load's power factor constant.

    As in MATPOWER, the ratio of Q to P comes from the load's one non-zero Q limit.
    """
    gens = case.generators
    loads = dispatchable_loads(case, 1)
    ratios = (gens.q_min[loads] + gens.q_max[loads]) / gens.p_min[loads]
    return {
        int(gens.number[k]): ReactiveRule(k, ratio, 0.0, 0.0, 0.0)
        for k, ratio in zip(loads.tolist(), ratios.tolist(), strict=True)
        if np.isfinite(ratio)
    }


class AngleRule(NamedTuple):
    """The limits on the angle of a branch with a switch, which hold only while it is closed.

    It reads `low <= angle_if_closed(phi, closed, middle) <= high`. `branch` is a position.
    """

    branch: int
    middle: float
    low: float
    high: float


def angle_if_closed(phi: Any, closed: Any, middle: Any) -> tuple[Any]:
    """Return the angle of a closed branch, and for an open one a value well inside its limits."""
    return (middle + closed * (phi - middle),)


def switched_angle_limits(case: Case) -> dict[int, AngleRule]:
    """Return the rule of each branch that has both a switch and an angle limit, by its number."""
    branches, rules = case.branches, {}
    for k in case.equipment.places("closed")[0].tolist():
        low, high = float(branches.phi_min[k]), float(branches.phi_max[k])
        if low > -np.inf or high < np.inf:
            middle = (low + high) / 2
            if not np.isfinite([low, high]).all():
                middle = high - 1.0 if high < np.inf else low + 1.0
            rules[int(branches.number[k])] = AngleRule(k, middle, low, high)
    return rules


def rates_current(case: Case, branch_limit: str | None) -> bool:
    """Say whether ratings limit the current. With None, the case's own kind of rating applies."""
    if branch_limit is None:
        return case.data.on_current
    require_choice("branch_limit", branch_limit, ("apparent", "current"))
    return branch_limit == "current"


def flow_limits(case: Case) -> Limits:
    """Return the limits that a power flow is judged by.

    A branch that has a nominal rating but no limit counts as overloaded above 100%. An external
    grid's fixed voltage is a set point for an OPF, and is no limit here, where it may droop.
    """
    limits, branches = case_limits(case, case.data.on_current), case.branches
    np.copyto(limits.bounds["flow"].high, branches.nominal, where=np.isinf(branches.rating))
    if tables := case.data.labels.get("gen", {}).get("source_table"):
        low, high = (end.copy() for end in limits.bounds["vm"])
        buses = case.generators.bus[np.array(tables)[case.generators.number - 1] == "ext_grid"]
        is_fixed = buses[high[buses] - low[buses] < NO_ROOM]
        low[is_fixed], high[is_fixed] = -np.inf, np.inf
        limits.bounds["vm"] = Limit(low, high)
    return limits


def loadings(case: Case, loads: np.ndarray) -> np.ndarray:
    """Convert `branch_loads` to loadings in percent. A branch without a rating gets NaN."""
    nominal = case.branches.nominal
    per_unit = np.where(np.isfinite(nominal).any(axis=0), 100 / nominal, np.nan)
    return np.maximum(loads[0] * per_unit[0], loads[1] * per_unit[1])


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
    """Return the apparent power or the current, in rows for the from ends and the to ends."""
    p_from, q_from, p_to, q_to = flows(case, values)
    ends = np.sqrt([p_from**2 + q_from**2, p_to**2 + q_to**2])
    if on_current:
        ends /= [values[..., case.branches.from_bus], values[..., case.branches.to_bus]]
    return ends


def limited_values(
    case: Case, values: np.ndarray, on_current: bool
) -> dict[str, tuple[Any, np.ndarray]]:
    """Return the element numbers and the values of each quantity that has limits.

    `values` is one vector of (voltages, states, controls), or a row of them for each condition.
    """
    wires, n = wiring(case), len(case.buses)
    gens, branches = case.generators.number, case.branches.number
    phi = values[..., n : wires.voltages]
    if rules := switched_angle_limits(case):
        middles = np.zeros(len(branches))
        middles[[rule.branch for rule in rules.values()]] = [rule.middle for rule in rules.values()]
        phi = np.where(closed_branches(case, values), phi, middles)
    return {
        "vm": (case.buses.number, values[..., :n]),
        "phi": (branches, phi),
        "gen_p": (gens, values[..., wires.voltages + wires.states :][..., : len(gens)]),
        "gen_q": (gens, generator_q(case, values)),
        "flow": (branches, np.moveaxis(branch_loads(case, values, on_current), 0, -2)),
    }


def count_violations(
    case: Case, values: np.ndarray, limits: Limits, tolerance: float
) -> np.ndarray:
    """Count what `violations` would list, for each row of values."""
    counts = np.zeros(len(values), dtype=np.int64)
    for name, (_, actual) in limited_values(case, values, limits.on_current).items():
        low, high = limits.bounds[name]
        allowed = tolerance * violation_scale(case, name)
        is_beyond = (actual < low - allowed) | (actual > high + allowed)
        if name == "flow":
            is_beyond = is_beyond.any(axis=1)  # a branch counts once, even if both ends are over
        counts += is_beyond.sum(axis=1)
    return counts


def violations(case: Case, values: np.ndarray, limits: Limits, tolerance: float) -> list[Violation]:
    """List the limits that a vector of (voltages, states, controls) violates.

    `tolerance` is in p.u. for voltages and in radians for angles. For powers and currents it is a
    share of the grid's `power_scale`.
    """
    found = []
    for name, (elements, actual) in limited_values(case, values, limits.on_current).items():
        nearest = np.clip(actual, *limits.bounds[name])
        if name == "flow":
            worse_end = (actual - nearest).argmax(axis=0), np.arange(len(elements))
            actual, nearest = actual[worse_end], nearest[worse_end]
        for k in np.flatnonzero(np.abs(actual - nearest) > tolerance * violation_scale(case, name)):
            found.append(Violation(name, int(elements[k]), float(actual[k]), float(nearest[k])))
    return found

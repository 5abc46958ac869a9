"""How far the exact power flow may exceed a limit, and which of a grid's limits it breaks.

Every tolerance on a power is a share of another power, so no verdict depends on baseMVA.
"""

from typing import NamedTuple

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.grid.limits import Limit, Limits, case_limits, limited_values
from rpf_opt.grid.terms import wiring
from rpf_opt.grid.vectors import control_slices

VOLTAGE_TOLERANCE = 1e-3  # p.u. or radians: of an error, and of a violation
LIMIT_SHARE = 1e-2  # of a limit's own size: by this much it may be exceeded
SLACK_SHARE = 1e-3  # of the load: by this much the balance may be off
# Of the load: by this much a limit of 0 may be exceeded. The shipped surrogates' worst errors in
# reactive power, in benchmarks/everyday.py, are 0.6 to 0.8 of it.
FLOOR_SHARE = 1e-4
ZERO_SHARE = 1e-6  # of the load: a smaller limit is a 0 that has been rounded


class Breach(NamedTuple):
    """A limit that is exceeded by more than its tolerance."""

    name: str
    excess: float

    def __str__(self) -> str:
        return f"{self.name} by {self.excess:.2g}"


class Violations(NamedTuple):
    largest: float  # the excess over any limit, also within its tolerance
    breaches: list[Breach]


NO_VIOLATIONS = Violations(0.0, [])


def joined(*parts: Violations) -> Violations:
    largest = max((part.largest for part in parts), default=0.0)
    return Violations(largest, [breach for part in parts for breach in part.breaches])


def load_of(case: Case, values: np.ndarray) -> np.ndarray:
    """The size of the grid in p.u. Generation counts too, since a load may be an injector."""
    wires, parts = wiring(case), control_slices(case)
    controls = np.abs(values[..., wires.voltages + wires.states :])
    return np.maximum(controls[..., parts.load_p].sum(-1), controls[..., parts.gen_p].sum(-1))


def grid_violations(case: Case, values: np.ndarray, limits: Limits) -> Violations:
    """At one vector of (voltages, states, controls), or at a row for each period."""
    load, usual = load_of(case, values), case_limits(case).bounds
    largest, breaches = 0.0, []
    for name, (elements, actual) in limited_values(case, values, limits.on_current).items():
        nearest = np.clip(actual, *limits.bounds[name])
        excess = np.abs(actual - nearest)
        largest = max(largest, float(excess.max(initial=0.0)))
        if not excess.any():
            continue
        if name in ("vm", "phi"):
            is_broken = excess > VOLTAGE_TOLERANCE
        elif name == "flow":
            is_broken = excess > _tolerance(nearest, load[..., None, None])
            excess, is_broken = (excess * is_broken).max(axis=-2), is_broken.any(axis=-2)
        else:
            size = _generator_size(nearest, usual[name], load[..., None])
            is_broken = excess > _tolerance(size, load[..., None])
        for *period, k in np.argwhere(is_broken).tolist():
            index = ",".join(map(str, [*period, elements[k]]))
            breaches.append(Breach(f"{name}[{index}]", float(excess[(*period, k)])))
    return Violations(largest, breaches)


def _generator_size(limit: np.ndarray, usual: Limit, load: np.ndarray) -> np.ndarray:
    """The larger of a generator's two limits. A bound that the user has moved stands alone."""
    ends = np.abs(usual)
    # The other limit may be a placeholder, such as 9999, which says nothing about the machine.
    larger = np.minimum(np.where(np.isfinite(ends), ends, 0.0).max(axis=0), load)
    is_usual = (limit == usual.low) | (limit == usual.high)
    return np.maximum(np.abs(limit), np.where(is_usual, larger, 0.0))


def _tolerance(size: np.ndarray, load: np.ndarray) -> np.ndarray:
    return np.where(size > ZERO_SHARE * load, LIMIT_SHARE * size, FLOOR_SHARE * load)

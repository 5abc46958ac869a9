"""Limits on the change of a generator's output from one period to the next."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.devices.device import CostTerms, Device, carry_over
from rpf_opt.errors import InputError, listing, require_finite
from rpf_opt.nlp.roles import Role, constraints
from rpf_opt.tables.periods import Periods


def ramp_rates(table: Periods, ramp: Any, decided: np.ndarray) -> dict[int, float]:
    """By generator, in p.u. per hour. One value applies to the generators that are `decided`."""
    case, gens = table.case, table.case.generators
    if ramp is None:
        return {}
    if hasattr(ramp, "items"):
        ramp = dict(ramp.items())
    elif np.ndim(ramp) == 0:
        ramp = dict.fromkeys(gens.number[decided].tolist(), _share("ramp", ramp))
    elif len(ramp) == len(gens):
        ramp = dict(zip(gens.number.tolist(), ramp, strict=True))
    if not isinstance(ramp, Mapping):
        raise InputError(f"{len(ramp)} values of ramp for {len(gens)} generators")
    # A dispatchable load has a Pmax of 0, and its size in Pmin.
    size = np.where(gens.p_max > 0, gens.p_max, np.abs(gens.p_min))
    (least, most), rates, unlimited = table.power_limits(), {}, []
    for generator, share in ramp.items():
        k = case.require("generator", generator)
        share = _share(f"the ramp of generator {generator}", share)
        if 0 < size[k] < np.inf:
            rates[int(generator)] = share * float(size[k])
        elif most[:, k].max() > least[:, k].min():
            unlimited.append(f"{generator} (Pmax {gens.p_max[k] * case.base_mva:g})")
    if unlimited:
        warnings.warn(
            f"{case.name}: ramp is a share of Pmax, so it does not limit generator "
            f"{listing(unlimited)}; give it a Pmax, or name only the others in ramp",
            stacklevel=3,
        )
    return rates


def _share(name: str, value: Any) -> float:
    if require_finite(name, value) < 0:
        raise InputError(f"{name} must not be negative, not {value}")
    return float(value)


class Ramps(Device):
    """The change into a period may take that period's hours. The first period is free.

    In a rolling horizon, the first period follows the last one that was kept.
    """

    def __init__(self, rates: Mapping[int, float]) -> None:
        self._rates = rates

    def build(self, schedule: Any, table: Periods, hours: np.ndarray) -> CostTerms:
        earlier = None if table.earlier is None else table.earlier.gen_p
        limits = {}
        for t, length in enumerate(hours.tolist()):
            for generator, rate in self._rates.items():
                if t > 0:
                    before = schedule.gen_p[t - 1, generator]
                elif earlier is not None:
                    before = float(earlier[table.case.require("generator", generator)])
                else:
                    continue
                change = schedule.gen_p[t, generator] - before
                limits[t, generator] = (-rate * length, change, rate * length)
        index = pyo.Set(initialize=list(limits), dimen=2)
        schedule.ramp_limit = constraints(Role.LIMIT, limits, index)
        carry_over(schedule, (row for (t, _), row in schedule.ramp_limit.items() if t == 0))
        return {}

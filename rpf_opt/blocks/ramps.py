"""Limits on the change of a generator's output from one period to the next."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.roles import Role, constraints
from rpf_opt.errors import InputError, require_finite
from rpf_opt.grid.case import Case


def ramp_rates(case: Case, ramp: Any, decided: np.ndarray) -> dict[int, float]:
    """By generator, in p.u. per hour. One value applies to the generators that are `decided`."""
    gens = case.generators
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
    rates = {}
    for generator, share in ramp.items():
        k = case.require("generator", generator)
        share = _share(f"the ramp of generator {generator}", share)
        if 0 < size[k] < np.inf:
            rates[int(generator)] = share * float(size[k])
    return rates


def _share(name: str, value: Any) -> float:
    if require_finite(name, value) < 0:
        raise InputError(f"{name} must not be negative, not {value}")
    return float(value)


def add_ramps(block: Any, rates: Mapping[int, float], lengths: np.ndarray) -> None:
    limits = {}
    for t, hours in enumerate(lengths[1:].tolist(), start=1):
        for g, rate in rates.items():
            limits[t, g] = (-rate * hours, block.gen_p[t, g] - block.gen_p[t - 1, g], rate * hours)
    block.ramp_limit = constraints(Role.LIMIT, limits, pyo.Set(initialize=list(limits), dimen=2))

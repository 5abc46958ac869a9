"""What ties a schedule's periods together: stored energy and ramps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.horizon import horizon_of
from rpf_opt.errors import InputError, require_finite
from rpf_opt.grid.case import Case


def add_batteries(block: Any) -> None:
    """Only a battery with losses needs its power split into `charge` and `discharge`."""
    horizon = horizon_of(block)
    stores = {each.name: each.store for each in horizon.template.case.injectors if each.store}
    lossy = [name for name, store in stores.items() if store.efficiency < 1]
    block.batteries = pyo.Set(initialize=list(stores))
    block.energy = pyo.Var(block.periods, block.batteries)
    block.charge, block.discharge = (pyo.Var(block.periods, lossy) for _ in range(2))
    balances, splits, ends, last = {}, {}, {}, len(horizon.hours) - 1
    for name, store in stores.items():
        first = store.energy * (0.5 if store.start is None else store.start)
        before = block.energy[last, name] if store.start is None else first
        for t, hours in enumerate(horizon.hours.tolist()):
            energy, power = block.energy[t, name], block.injector_control[t, name, "p"]
            energy.bounds, energy.value = (0.0, store.energy), first
            drawn = hours * power
            if name in lossy:
                charge, discharge = block.charge[t, name], block.discharge[t, name]
                charge.bounds = discharge.bounds = (0.0, store.power)
                charge.value = discharge.value = 0.0
                splits[t, name] = power - discharge + charge == 0
                drawn = hours / store.efficiency * discharge - hours * store.efficiency * charge
            balances[t, name] = energy - before + drawn == 0
            before = energy
        if store.start is not None:
            ends[name] = block.energy[last, name] >= first
    block.energy_balance = pyo.Constraint(block.periods, block.batteries, rule=balances)
    block.power_split = pyo.Constraint(block.periods, lossy, rule=splits)
    block.final_energy = pyo.Constraint(list(ends), rule=ends)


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


def add_ramps(block: Any, rates: Mapping[int, float]) -> None:
    limits = {}
    for t, hours in enumerate(horizon_of(block).hours[1:].tolist(), start=1):
        for g, rate in rates.items():
            limits[t, g] = (-rate * hours, block.gen_p[t, g] - block.gen_p[t - 1, g], rate * hours)
    block.ramp_limit = pyo.Constraint(pyo.Set(initialize=list(limits), dimen=2), rule=limits)

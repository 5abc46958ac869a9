"""What a case knows of the generators that a schedule may switch on and off."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rpf_opt.grid import columns as c
from rpf_opt.grid.case import Case

# MATPOWER's columns RAMP_30, RAMP_10 and RAMP_AGC, and how many of each fit into an hour.
_RAMPS_PER_HOUR = {18: 2.0, 17: 6.0, 16: 60.0}
_NO_LIMIT = -1.0  # in the case's matrix, which holds only finite numbers
_LIMITS = ("ramp_mw_per_h", "start_mw", "stop_mw", "reserve_mw")


class Unit(NamedTuple):
    """A row of the table of units, in that table's own units.

    Attributes:
        hours_before: How long it has been on, or if negative off. At 0 it has been on for long.
    """

    min_up_h: float = 0.0
    min_down_h: float = 0.0
    start_cost: float = 0.0
    stop_cost: float = 0.0
    ramp_mw_per_h: float = math.inf
    start_mw: float = math.inf
    stop_mw: float = math.inf
    reserve_mw: float = math.inf
    hours_before: float = 0.0


def default_unit(case: Case, generator: int) -> Unit:
    """With the case's own start-up costs and ramp, where it has them."""
    row, costs = case.data.gen[generator - 1], case.data.gencost
    ramps = [n * row[k] for k, n in _RAMPS_PER_HOUR.items() if k < len(row) and row[k] > 0]
    start, stop = costs[generator - 1, [c.STARTUP, c.SHUTDOWN]] if len(costs) else (0.0, 0.0)
    start, stop = np.nan_to_num([start, stop], posinf=0.0).clip(0).tolist()
    return Unit(start_cost=start, stop_cost=stop, ramp_mw_per_h=float([*ramps, math.inf][0]))


def units_of(case: Case) -> dict[int, Unit]:
    """Those in service, by their generators' numbers."""
    matrix, units = case.data.extras.get("gen_commitment"), {}
    if matrix is None:
        return {}
    for generator in case.generators.number.tolist():
        is_listed, *values = matrix[generator - 1].tolist()
        if is_listed:
            unit = Unit(*values)
            unlimited = [name for name in _LIMITS if getattr(unit, name) == _NO_LIMIT]
            units[generator] = unit._replace(**dict.fromkeys(unlimited, math.inf))
    return units


def zones_of(case: Case) -> dict[int, str]:
    """Each generator's zone of reserve. Without one of its own, that is its bus's area."""
    own = case.data.labels.get("gen", {}).get("zone", [""] * len(case.data.gen))
    areas = dict(case.data.bus[:, [c.BUS_I, c.BUS_AREA]].tolist())
    return {
        g: own[g - 1] or f"{areas[case.data.gen[g - 1, c.GEN_BUS]]:g}"
        for g in case.generators.number.tolist()
    }


def with_units(case: Case, units: Mapping[int, Unit], zones: Mapping[int, str]) -> Case:
    """They replace any that the case has."""
    matrix = np.zeros((len(case.data.gen), 1 + len(Unit._fields)))
    for generator, unit in units.items():
        matrix[generator - 1] = 1.0, *np.nan_to_num(unit, posinf=_NO_LIMIT)
    own = {name: cells for name, cells in case.data.labels.get("gen", {}).items() if name != "zone"}
    if any(zones.values()):
        own["zone"] = [zones.get(row + 1, "") for row in range(len(matrix))]
    labels = {table: each for table, each in (case.data.labels | {"gen": own}).items() if each}
    extras = case.data.extras | {"gen_commitment": matrix}
    return replace(case, data=replace(case.data, extras=extras, labels=labels))

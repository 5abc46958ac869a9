"""Spinning reserve: the running units keep room above their output, to meet each zone's need."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.devices.device import CostTerms, Device, Report, Restrictions, status_of
from rpf_opt.grid.commitment import Unit, units_of, zones_of
from rpf_opt.grid.vectors import control_slices
from rpf_opt.nlp.components import index_set, read, read_bounds, total, variables_in
from rpf_opt.nlp.roles import Role, constraints, is_as_built
from rpf_opt.tables.period_names import named_periods
from rpf_opt.tables.periods import Periods

_WHOLE_GRID = "all"  # in the index of `reserve_need`, for the table's plain column reserve_mw


class Reserve(Device):
    """The case's units hold it. If the case has no table of units, every generator may."""

    def build(self, schedule: Any, table: Periods, hours: np.ndarray) -> CostTerms:
        self._table, case = table, table.case
        units = units_of(case) or dict.fromkeys(case.generators.number.tolist(), Unit())
        self._positions = [case.require("generator", g) for g in units]
        least, most = (limits[:, self._positions].tolist() for limits in table.power_limits())
        schedule.reserve = pyo.Var(schedule.periods, index_set(units), initialize=0.0)
        rows, largest_need = {}, self._largest_need()
        for k, (g, unit) in enumerate(units.items()):
            for t in schedule.periods:
                reserve, on = schedule.reserve[t, g], status_of(schedule, t, g)
                room = most[t][k] - least[t][k]
                ceiling = min(unit.reserve_mw / case.base_mva, room)
                reserve.bounds = 0.0, ceiling if ceiling < math.inf else largest_need
                if ceiling and math.isfinite(most[t][k]):
                    rows[t, g, "room"] = schedule.gen_p[t, g] + reserve - most[t][k] * on <= 0
                if ceiling and not isinstance(on, float) and reserve.ub < room:
                    rows[t, g, "most"] = reserve - reserve.ub * on <= 0
        schedule.reserve_limit = constraints(Role.LIMIT, rows)
        schedule.reserve_need = constraints(Role.LIMIT, self._needs(schedule, list(units)))
        return {}

    def _largest_need(self) -> float:
        """A finite bound for a unit that has no limit at all."""
        needs = self._table.reserve_needs().values()
        loads = np.abs(self._table.controls).sum(axis=1).max()
        return float(sum(need.max() for need in needs) + loads)

    def _needs(self, schedule: Any, units: list[int]) -> dict[tuple[int, str], Any]:
        zones, rows = zones_of(self._table.case), {}
        for zone, needs in self._table.reserve_needs().items():
            members = [g for g in units if zone in ("", zones[g])]
            for t in np.flatnonzero(needs > 0).tolist():
                held = total([schedule.reserve[t, g] for g in members])
                rows[t, zone or _WHOLE_GRID] = held >= float(needs[t])
        return rows

    def report(self, schedule: Any, restrictions: Restrictions, is_solved: bool) -> Report:
        case = self._table.case
        held = np.zeros((len(self._table), len(case.generators)))
        held[:, self._positions] = read(list(schedule.reserve.values())).reshape(len(held), -1)
        held_mw = case.base_mva * held.clip(0)
        return Report(
            columns={"reserve_mw": held_mw.sum(axis=1)},
            generator_columns={"reserve_mw": held_mw},
            obstacles=[] if is_solved else list(self._needs_beyond_the_capacity(schedule)),
        )

    def _needs_beyond_the_capacity(self, schedule: Any) -> Iterator[str]:
        """Each need that all of its units could not hold, even if they were on and idle."""
        base = self._table.case.base_mva
        for (t, zone), row in schedule.reserve_need.items():
            most = read_bounds(variables_in(row.body))[1].sum()
            if is_as_built(row) and row.lb > most:
                place = "" if zone == _WHOLE_GRID else f" in zone {zone}"
                yield (
                    f"{named_periods(self._table, np.array([t]))} needs {base * row.lb:.6g} MW of "
                    f"reserve{place}, but its units can hold only {base * most:.6g} MW"
                )
        yield from self._needs_beside_the_load(schedule)

    def _needs_beside_the_load(self, schedule: Any) -> Iterator[str]:
        """This sum holds only if the generators alone serve the load, and none of it is shed."""
        case, needs = self._table.case, self._table.reserve_needs()
        if not needs or case.injectors or schedule.component("shed") is not None:
            return
        if not all(map(is_as_built, schedule.reserve_need.values())):
            return
        of_zones = sum(need for zone, need in needs.items() if zone)
        needed = case.base_mva * np.maximum(of_zones, needs.get("", 0.0))
        loads = case.base_mva * self._table.controls[:, control_slices(case).load_p].sum(axis=1)
        capacities = case.base_mva * self._table.power_limits()[1].sum(axis=1)
        for t in np.flatnonzero((needed > 0) & (loads + needed > capacities)).tolist():
            yield (
                f"{named_periods(self._table, np.array([t]))} needs {needed[t]:.6g} MW of reserve "
                f"beside a load of {loads[t]:.6g} MW, but the capacity is {capacities[t]:.6g} MW"
            )

"""Unit commitment: which generators run in each period, and what starting and stopping takes.

The minimum up and down times are the rows of Rajan and Takriti (2005). The limits in a unit's first
and last period are those of Gentile, Morales-Espana and Ramos (2017). Both keep the relaxation
tight.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from rpf_opt.devices.device import CostTerms, Device, Report, Restrictions, carry_over
from rpf_opt.grid.base_power import power_scale
from rpf_opt.grid.commitment import Unit, default_unit, units_of
from rpf_opt.grid.vectors import control_slices
from rpf_opt.nlp.components import index_set, read, total
from rpf_opt.nlp.roles import Role, constraints
from rpf_opt.tables.periods import Periods

_ROUNDING_HOURS = 1e-9
# A row needs a finite limit. A unit without one gets this multiple of the peak load instead.
_LIMIT_PER_PEAK_LOAD = 10.0
_WIDEST_VREF = 1.0  # p.u.: how far the idle set point of a unit that is off may follow its bus
_ROUNDING_PU = 1e-7  # by which the output of an earlier window may exceed its limit
Rows = Iterator[tuple[tuple[Any, ...], Any]]  # each with its index


def committed_units(table: Periods) -> dict[int, Unit]:
    """The case's units, and any other generator that has a column `gen_on`."""
    case = table.case
    own = units_of(case)
    numbers = [
        g for g in case.generators.number.tolist() if g in own or table.has_column(f"gen_on[{g}]")
    ]
    return {g: own.get(g) or default_unit(case, g) for g in numbers}


class _Limits(NamedTuple):
    """One unit's limits in each period, in p.u."""

    least: list[float]
    most: list[float]
    at_start: list[float]
    at_stop: list[float]


class _Before(NamedTuple):
    """A unit before the first period."""

    hours: float  # for which it has been on, or if negative off
    output: float | None  # in p.u., if an earlier window has decided it

    @property
    def on(self) -> float:
        return float(self.hours > 0)


class Commitment(Device):
    """`ramps` are the schedule's own for some of the units, in p.u. per hour."""

    def __init__(self, units: Mapping[int, Unit], ramps: Mapping[int, float]) -> None:
        self._units, self._ramps = units, ramps

    def build(self, schedule: Any, table: Periods, hours: np.ndarray) -> CostTerms:
        self._table, self._hours = table, hours
        parts = control_slices(table.case)
        loads = np.abs(table.controls[:, parts.load_p.start : parts.load_q.stop]).sum(axis=1)
        self._no_limit = _LIMIT_PER_PEAK_LOAD * max(float(loads.max()), power_scale(table.case))
        self._power_limits = np.clip(table.power_limits(), -self._no_limit, self._no_limit)
        self._add_statuses(schedule)
        for name, role, rows_of in (
            ("status_change", Role.LAW, self._changes),
            ("least_time", Role.LIMIT, self._least_times),
            ("set_point_while_on", Role.LAW, self._given_set_points),
            ("output_limit", Role.LIMIT, self._output_limits),
            ("reactive_limit", Role.LIMIT, self._reactive_limits),
            ("unit_ramp_limit", Role.LIMIT, self._ramp_limits),
        ):
            rows = {key: row for g in self._units for key, row in rows_of(schedule, g)}
            schedule.add_component(name, constraints(role, rows))
        schedule.output_limit.limits_of, schedule.reactive_limit.limits_of = "gen_p", "gen_q"
        self._note_what_is_carried_over(schedule)
        return {t: list(self._costs(schedule, t)) for t in schedule.periods}

    def _add_statuses(self, schedule: Any) -> None:
        schedule.units = index_set(self._units)
        index = schedule.periods, schedule.units
        schedule.on = pyo.Var(*index, within=pyo.Binary, initialize=1)
        # These need not be binary, since the rows make them whole wherever `on` is.
        schedule.start = pyo.Var(*index, bounds=(0, 1), initialize=0)
        schedule.stop = pyo.Var(*index, bounds=(0, 1), initialize=0)
        for variables in (schedule.on, schedule.start, schedule.stop):
            variables.is_a_status = True  # A diagnosis then does not blame its bounds.
        schedule._rpf_statuses |= schedule.on.items()
        given = self._table.by_generator("gen_on")
        for (t, g), on in schedule.on.items():
            if not math.isnan(status := given[t, self._position(g)]):
                on.fix(int(status))

    def _position(self, generator: int) -> int:
        return self._table.case.require("generator", generator)

    def _before(self, g: int) -> _Before:
        earlier = self._table.earlier
        if earlier is None or earlier.gen_p is None:
            return _Before(self._units[g].hours_before or math.inf, None)
        k = self._position(g)
        return _Before(float(earlier.devices["hours_on"][k]), float(earlier.gen_p[k]))

    def _limits(self, g: int) -> _Limits:
        unit, base = self._units[g], self._table.case.base_mva
        least, most = self._power_limits[:, :, self._position(g)]
        at_ends = (np.minimum(most, mw / base).tolist() for mw in (unit.start_mw, unit.stop_mw))
        return _Limits(least.tolist(), most.tolist(), *at_ends)

    def _changes(self, schedule: Any, g: int) -> Rows:
        was_on = self._before(g).on
        for t in schedule.periods:
            on = schedule.on[t, g]
            yield (t, g), on - was_on - schedule.start[t, g] + schedule.stop[t, g] == 0
            was_on = on

    def _least_times(self, schedule: Any, g: int) -> Rows:
        """A change in some period holds in each later one that begins within the least time."""
        unit, before = self._units[g], self._before(g)
        begins = np.append(0.0, self._hours.cumsum()[:-1]).tolist()
        for way, changes, reversals, least_hours, was_so in (
            ("up", schedule.start, schedule.stop, unit.min_up_h, before.hours > 0),
            ("down", schedule.stop, schedule.start, unit.min_down_h, before.hours < 0),
        ):
            for t in schedule.periods:
                since = begins[t] - least_hours + _ROUNDING_HOURS
                first = min(t, bisect_right(begins, since))
                recent = [changes[k, g] for k in range(first, t + 1)]
                state = schedule.on[t, g] if way == "up" else 1 - schedule.on[t, g]
                if first == 0 and not was_so:
                    # It is too early to change and change back. As a row, that would leave the
                    # relaxation without the interior that IPOPT needs.
                    reversals[t, g].setub(0)
                else:
                    yield (t, g, way), total(recent) - state <= 0
                if was_so and -abs(before.hours) > since:
                    yield (t, g, f"still {way}"), state >= 1

    def _given_set_points(self, schedule: Any, g: int) -> Rows:
        """A set point that the schedule does not decide counts only while the unit is on."""
        for t in schedule.periods:
            p, vref, on = schedule.gen_p[t, g], schedule.gen_vref[t, g], schedule.on[t, g]
            if p.fixed:
                yield (t, g, "gen_p"), p - p.value * on == 0
            if vref.fixed:
                yield (t, g, "gen_vref above"), vref + _WIDEST_VREF * (1 - on) >= vref.value
                yield (t, g, "gen_vref below"), vref - _WIDEST_VREF * (1 - on) <= vref.value
            p.unfix()
            vref.unfix()

    def _output_limits(self, schedule: Any, g: int) -> Rows:
        limits, last = self._limits(g), len(self._hours) - 1
        for t in schedule.periods:
            p, on = schedule.gen_p[t, g], schedule.on[t, g]
            least, most = limits.least[t], limits.most[t]
            p.bounds = min(least, 0.0), max(most, 0.0)
            if (
                t == 0
                and not self._before(g).on
                and limits.at_start[t] == least <= limits.at_stop[t]
            ):
                # It can only start at its least. Two limits would leave IPOPT no room between them.
                yield (t, g, "least"), p - least * on == 0
                continue
            yield (t, g, "least"), p - least * on >= 0
            starting = (most - limits.at_start[t]) * schedule.start[t, g]
            stopping = (most - limits.at_stop[t]) * schedule.stop[t + 1, g] if t < last else 0
            may_run_for_one_period = self._units[g].min_up_h <= self._hours[t] + _ROUNDING_HOURS
            if (
                may_run_for_one_period
                and t < last
                and max(limits.at_start[t], limits.at_stop[t]) < most
            ):
                yield (t, g, "most"), p - most * on + starting <= 0
                yield (t, g, "stop"), p - most * on + stopping <= 0
            else:
                yield (t, g, "most"), p - most * on + starting + stopping <= 0

    def _reactive_limits(self, schedule: Any, g: int) -> Rows:
        gens, k = self._table.case.generators, self._position(g)
        least, most = np.clip(
            [gens.q_min[k], gens.q_max[k]], -self._no_limit, self._no_limit
        ).tolist()
        for t in schedule.periods:
            q, on = schedule.gen_q[t, g], schedule.on[t, g]
            q.bounds = min(least, 0.0), max(most, 0.0)
            if least:
                yield (t, g, "least"), q - least * on >= 0
            if most:
                yield (t, g, "most"), q - most * on <= 0

    def _ramp_limits(self, schedule: Any, g: int) -> Rows:
        """The change into a period may take that period's hours."""
        unit, before, limits = self._units[g], self._before(g), self._limits(g)
        base = self._table.case.base_mva
        rate = min(unit.ramp_mw_per_h / base, self._ramps.get(g, math.inf))
        for t, hours in enumerate(self._hours.tolist()):
            if t == 0 and before.output is None:
                continue
            if t == 0:
                earlier, was_on = before.output, before.on
                least = most = float(before.output or 0.0)
            else:
                earlier, was_on = schedule.gen_p[t - 1, g], schedule.on[t - 1, g]
                least, most = limits.least[t - 1], limits.most[t - 1]
            change, step = schedule.gen_p[t, g] - earlier, rate * hours
            on, start, stop = schedule.on[t, g], schedule.start[t, g], schedule.stop[t, g]
            if step < limits.most[t] - least:
                allowed = step * (on - start) + limits.at_start[t] * start - least * stop
                yield (t, g, "up"), change - allowed <= 0
            at_stop = unit.stop_mw / base if unit.stop_mw / base < most - _ROUNDING_PU else most
            if step < most - limits.least[t] or (t == 0 and at_stop < most):
                step = min(step, most - limits.least[t])
                allowed = step * (was_on - stop) + at_stop * stop - limits.least[t] * start
                yield (t, g, "down"), -change - allowed <= 0

    def _note_what_is_carried_over(self, schedule: Any) -> None:
        if self._table.earlier is None or self._table.earlier.gen_p is None:
            return
        carry_over(schedule, schedule.status_change.values())
        carry_over(schedule, (row for key, row in schedule.unit_ramp_limit.items() if key[0] == 0))
        carry_over(schedule, (row for key, row in schedule.least_time.items() if "still" in key[2]))

    def _costs(self, schedule: Any, t: int) -> Iterator[Any]:
        """They are paid once, so their rate is spread over the period's hours."""
        hours = float(self._hours[t])
        for g, unit in self._units.items():
            for cost, change in (
                (unit.start_cost, schedule.start),
                (unit.stop_cost, schedule.stop),
            ):
                if cost:
                    yield cost / hours * change[t, g]

    def report(self, schedule: Any, restrictions: Restrictions, is_solved: bool) -> Report:
        shape = len(self._hours), len(self._table.case.generators)
        positions, on = list(map(self._position, self._units)), np.ones(shape)
        on[:, positions] = read(list(schedule.on.values())).reshape(shape[0], -1)
        hours_on, run = np.zeros(shape), np.full(shape[1], math.inf)
        run[positions] = [self._before(g).hours for g in self._units]
        for t, hours in enumerate(self._hours.tolist()):
            run = np.where(on[t] > 0.5, run.clip(0) + hours, run.clip(None, 0) - hours)
            hours_on[t] = run
        is_whole = np.allclose(on, on.round(), rtol=0, atol=1e-6)  # It is not in a relaxation.
        return Report(
            generator_columns={"on": on.round().astype(np.int64) if is_whole else on},
            values={"hours_on": hours_on},
        )

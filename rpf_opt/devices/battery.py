"""Batteries in a schedule: their energy, their ratings and sizes, and one direction at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterNumericType

from rpf_opt.devices.device import CostTerms, Device, Report, Restrictions
from rpf_opt.errors import listing
from rpf_opt.nlp.components import index_set, read, read_bounds, weighted_sum
from rpf_opt.nlp.pyomo_private import WatchedVar
from rpf_opt.nlp.roles import Role, constraints, is_as_built
from rpf_opt.tables.period_names import named_periods
from rpf_opt.tables.periods import Periods

# In p.u. or p.u. hours: a power or an energy below it is what the solver's tolerance leaves.
_NEGLIGIBLE = 1e-6
# Closing one period's overlap may move it to the next. After this many reviews, every period that
# has a direction is held to it.
_REVIEWS_ONE_BY_ONE = 2
# The range of energy that a cyclic battery can reach narrows with each pass over the periods.
_PASSES_OF_A_CYCLE = 3


class Batteries(Device):
    """All the batteries of a case. Only one with losses or wear has `charge` and `discharge`."""

    def build(self, schedule: Any, table: Periods, hours: np.ndarray) -> CostTerms:
        self._table, self._hours = table, hours
        stores = _stores(table)
        with_directions = [name for name, store in stores.items() if store.has_directions]
        schedule.batteries = pyo.Set(initialize=list(stores), dimen=1)
        schedule.energy = pyo.Var(schedule.periods, schedule.batteries)
        schedule.charge = pyo.Var(schedule.periods, index_set(with_directions))
        schedule.discharge = pyo.Var(schedule.periods, index_set(with_directions))
        schedule.injector_control.make_entries(
            (t, name, "p") for name in stores for t in schedule.periods
        )
        _add_sizes(schedule, table)
        self._add_energy_balances(schedule, with_directions)
        wear = {name: store.wear * table.case.base_mva for name, store in stores.items()}
        worn = {name: rate for name, rate in wear.items() if rate}
        return {
            t: [rate * schedule.discharge[t, name] for name, rate in worn.items()]
            for t in schedule.periods
        }

    def _add_energy_balances(self, schedule: Any, with_directions: list[str]) -> None:
        table, last = self._table, len(self._hours) - 1
        balances, splits, final_energies = {}, {}, {}
        for k, (name, store) in enumerate(_stores(table).items()):
            before = at_the_end = store.initial_soc * schedule.battery_energy[name]
            if table.earlier is not None:
                before = float(table.earlier.energy[k])
            elif store.start is None:  # it is cyclic: it begins with whatever it ends with
                before, at_the_end = schedule.energy[last, name], None
            drains = table.duties.drain[:, k].tolist()
            for t, (hours, drain) in enumerate(zip(self._hours.tolist(), drains, strict=True)):
                energy, power = schedule.energy[t, name], schedule.injector_control[t, name, "p"]
                least, most = energy.bounds
                energy.set_value(min(max(store.initial_soc * store.energy, least), most), True)
                terms = [(1.0, energy), (hours, power)]
                if store.has_directions:
                    charge, discharge = schedule.charge[t, name], schedule.discharge[t, name]
                    charge.set_value(0.0, True)
                    discharge.set_value(0.0, True)
                    split = weighted_sum([(1.0, power), (-1.0, discharge), (1.0, charge)])
                    splits[t, name] = split == 0
                    stored = (-hours * store.charging_efficiency, charge)
                    terms[1:] = (hours / store.efficiency, discharge), stored
                kept = (1 - store.loss) ** hours
                if t:
                    change = weighted_sum([*terms, (-kept, before)])
                else:  # what it has before may be a number, or a share of its size
                    change = weighted_sum(terms) - kept * before
                balances[t, name] = change == 0.0 - hours * drain
                before = energy
            if at_the_end is not None:
                final_energies[name] = schedule.energy[last, name] - at_the_end >= 0
        periods = schedule.periods
        schedule.energy_balance = constraints(Role.LAW, balances, periods, schedule.batteries)
        schedule.power_split = constraints(Role.LAW, splits, periods, index_set(with_directions))
        schedule.final_energy = constraints(Role.LIMIT, final_energies)

    def review(self, schedule: Any, restrictions: Restrictions) -> str:
        """Keep a battery with losses from charging and discharging at once.

        A smooth model cannot forbid that, and it pays wherever energy is worth less than nothing.
        So the lesser of the two directions is closed by its upper bound.
        """
        charges, discharges = list(schedule.charge.values()), list(schedule.discharge.values())
        charging, discharging = read(charges), read(discharges)
        overlaps = np.minimum(charging, discharging) > max(_NEGLIGIBLE, restrictions.blur)
        closed = restrictions.notes.setdefault("closed", [])
        kept_open = restrictions.notes["kept open"] = []
        if not overlaps.any():
            return ""
        restrictions.reviews += 1
        to_close, closed_before = overlaps, len(closed)
        if restrictions.is_costly:
            to_close = np.maximum(charging, discharging) > 0
        elif restrictions.reviews > _REVIEWS_ONE_BY_ONE:
            to_close = (charging > _NEGLIGIBLE) | (discharging > _NEGLIGIBLE)
        for k in np.flatnonzero(to_close).tolist():
            lesser, greater = charges[k], discharges[k]
            if charging[k] >= discharging[k]:
                lesser, greater = greater, lesser
            is_held_by_the_user = lesser.fixed or (lesser.lb or 0.0) > 0
            if not is_held_by_the_user:
                restrictions.set_upper_bound(lesser, 0.0)
                if not greater.fixed:  # the next round starts from the same net power
                    greater.set_value(abs(charging[k] - discharging[k]), skip_validation=True)
            if overlaps[k]:
                (kept_open if is_held_by_the_user else closed).append(lesser)
        if len(closed) == closed_before:
            return ""
        if not kept_open:
            restrictions.exclusive = list(zip(charges, discharges, strict=True))
        restrictions.assumption = "with each battery held to one direction in a period"
        return "a battery still charges and discharges at once"

    def report(self, schedule: Any, restrictions: Restrictions, is_solved: bool) -> Report:
        periods, base = len(self._hours), self._table.case.base_mva
        energy = read(list(schedule.energy.values())).reshape(periods, len(schedule.batteries))
        sizes = np.tile(read(list(schedule.battery_energy.values())), (periods, 1))
        return Report(
            columns={"stored_mwh": base * energy.sum(axis=1)},
            values={"energy": energy, "sizes": sizes},
            remarks=list(_remarks_on_directions(restrictions)),
            obstacles=[] if is_solved else list(self._impossible_duties(schedule)),
        )

    def _impossible_duties(self, schedule: Any) -> Iterator[str]:
        """Only for a battery whose energy still follows our own rows, at its own size."""
        for k, (name, store) in enumerate(_stores(self._table).items()):
            keys = [(t, name) for t in schedule.periods]
            rows = [schedule.energy_balance[key] for key in keys if key in schedule.energy_balance]
            has_our_rows = len(rows) == len(keys) and all(map(is_as_built, rows))
            if not has_our_rows or name in schedule._rpf_sized:
                continue
            if problem := self._where_it_fails(schedule, k, name, store):
                yield f"the battery {name} {problem}"

    def _where_it_fails(self, schedule: Any, k: int, name: str, store: Any) -> str:
        """Follow the range of energy that it can reach, from period to period."""
        table, hours, periods = self._table, self._hours, list(schedule.periods)
        least, most = read_bounds([schedule.energy[t, name] for t in periods])
        powers = np.array(read_bounds([schedule.injector_control[t, name, "p"] for t in periods]))
        drawn = powers * np.where(powers > 0, 1 / store.efficiency, store.charging_efficiency)
        gains = -hours * (drawn[::-1] + table.duties.drain[:, k])  # the least, and the most
        is_cyclic = store.start is None and table.earlier is None
        first = store.initial_soc * store.energy
        if is_cyclic:
            low, high = least[-1], most[-1]
        else:
            low = high = first if table.earlier is None else table.earlier.energy[k]
        if name in schedule.final_energy and is_as_built(schedule.final_energy[name]):
            least[-1] = max(least[-1], first)
        base = table.case.base_mva
        for t in periods * (_PASSES_OF_A_CYCLE if is_cyclic else 1):
            low, high = (1 - store.loss) ** hours[t] * np.array([low, high]) + gains[:, t]
            if low > most[t] + _NEGLIGIBLE:
                where = named_periods(table, np.array([t]))
                return f"overflows by {base * (low - most[t]):.4g} MWh in {where}"
            if high < least[t] - _NEGLIGIBLE:
                where = named_periods(table, np.array([t]))
                return f"lacks {base * (least[t] - high):.4g} MWh in {where}, however it charges"
            low, high = max(low, least[t]), min(high, most[t])
        if is_cyclic and (lack := -gains[1].sum()) > _NEGLIGIBLE:
            return f"is drained by {base * lack:.4g} MWh more than it can charge over all periods"
        return ""


def _stores(table: Periods) -> dict[str, Any]:
    """Each battery's ratings, by its name."""
    return {each.name: each.store for each in table.case.injectors if each.store}


def _remarks_on_directions(restrictions: Restrictions) -> Iterator[str]:
    if closed := restrictions.notes.get("closed"):
        yield (
            "to keep a battery from charging and discharging at once, "
            f"{listing((each.name for each in closed), 3)} was held at 0, "
            "so a cheaper schedule may exist"
        )
    if kept_open := restrictions.notes.get("kept open"):
        names = listing((each.name for each in kept_open), 3)
        yield f"a battery charges and discharges at once, by the bounds on {names}"


# A battery's ratings are bounds at first, which are far cheaper for a solver than rows. But a bound
# cannot hold a variable, so they become rows once a user unfixes or changes the battery's size.


class _Rating(NamedTuple):
    """`sign * variable <= share * size`. Without a row's key, it follows from other ratings."""

    variable: Any
    sign: int
    share: float
    size: Any  # one of the two size variables, or a `charge_power`, which sizing leaves alone
    key: tuple[int, str, str] | None


class _RatedBound(float):
    """A bound that we have set from a rating. One that a user sets is a plain number."""


RegisterNumericType(_RatedBound)


class _Size(WatchedVar):
    table: Periods

    def on_change(self, index: str) -> None:
        schedule = self.parent_block()
        if schedule is not None and index not in schedule._rpf_sized:
            schedule._rpf_sized.add(index)
            _turn_ratings_into_rows(schedule, self.table, index)


def _add_sizes(schedule: Any, table: Periods) -> None:
    stores = _stores(table)
    schedule._rpf_sized = set()
    for quantity in ("power", "energy"):
        values = {name: getattr(store, quantity) for name, store in stores.items()}
        size = _Size(schedule.batteries, bounds=(0.0, None), initialize=values)
        size.table = table
        schedule.add_component(f"battery_{quantity}", size)
        size.fix()
        keys = pyo.Set(dimen=3)  # its members come with its rows
        schedule.add_component(f"{quantity}_limit", constraints(Role.LIMIT, {}, keys))
    schedule.charge.setlb(0.0)
    schedule.discharge.setlb(0.0)
    for name, store in stores.items():
        for variable, sign, share, size, _ in _ratings(schedule, table, name, store):
            rated = size if isinstance(size, float) else size.value
            set_bound = variable.setub if sign > 0 else variable.setlb
            set_bound(_RatedBound(sign * share * rated + 0.0))  # adding 0.0 turns -0.0 into 0.0
        _limit_reactive_power(schedule, table, name, store)


def _limit_reactive_power(schedule: Any, table: Periods, name: str, store: Any) -> None:
    """A battery that is only partly available has only that share of its converters."""
    if not store.reactive:
        return
    available = table.duties.available[:, schedule.batteries.ord(name) - 1]
    for t in np.flatnonzero(available < 1).tolist():
        most = store.reactive * float(available[t])
        schedule.injector_control[t, name, "q"].bounds = (0.0 - most, most)


def _ratings(schedule: Any, table: Periods, name: str, store: Any) -> Iterator[_Rating]:
    k = schedule.batteries.ord(name) - 1
    power, energy = schedule.battery_power[name], schedule.battery_energy[name]
    charge_power = power if store.charge_power is None else store.charge_power
    available, least = table.duties.available[:, k].tolist(), table.duties.least[:, k].tolist()
    for t in range(len(available)):
        p = schedule.injector_control[t, name, "p"]
        outward, inward = (t, name, "discharge"), (t, name, "charge")
        if store.has_directions:
            yield _Rating(schedule.discharge[t, name], 1, available[t], power, outward)
            yield _Rating(schedule.charge[t, name], 1, available[t], charge_power, inward)
        yield _Rating(p, 1, available[t], power, None if store.has_directions else outward)
        yield _Rating(p, -1, available[t], charge_power, None if store.has_directions else inward)
        yield _Rating(schedule.energy[t, name], 1, 1.0, energy, (t, name, "most"))
        yield _Rating(schedule.energy[t, name], -1, -least[t], energy, (t, name, "least"))


def _turn_ratings_into_rows(schedule: Any, table: Periods, name: str) -> None:
    """A bound that a user has set stays, even if it equals the rating."""
    store = _stores(table)[name]
    for variable, sign, share, size, key in _ratings(schedule, table, name, store):
        if isinstance(size, float) or share == 0:
            continue
        if sign > 0 and isinstance(variable.upper, _RatedBound):
            variable.setub(None)
        elif sign < 0 and isinstance(variable.lower, _RatedBound):
            variable.setlb(None)
        if key is not None:
            is_energy = size is schedule.battery_energy[name]
            rows = schedule.energy_limit if is_energy else schedule.power_limit
            rows.index_set().add(key)
            rows[key] = sign * variable - share * size <= 0
            rows.as_made[key] = rows[key].expr

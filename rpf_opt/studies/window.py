"""One window of a rolling horizon: its model, and the conditions at its start and its end.

A window has two conditions that the whole schedule does not have. It starts from the state that the
earlier windows have left, and its batteries have a target at its end, so that it does not empty
them. Neither of these may make a feasible schedule count as infeasible.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from rpf_opt.blocks.schedule import Schedule
from rpf_opt.errors import listing
from rpf_opt.results.result import Result
from rpf_opt.tables.periods import Periods

# How far a battery may end below the most that it can reach, as a share of its size. Some room is
# needed, since that maximum is known only to the solver's tolerance. The second value is tried if
# the first is too tight.
_TARGET_MARGINS = (1e-7, 1e-4)

# Stored energy counts as above a battery's size from this share of the size on. It is the
# tolerance to which a solution meets its limits.
_OVERFILL_TOLERANCE = 1e-6

# The time limit for a further solve once the window's time is up, in seconds. It must be above 0.
_NO_TIME_LEFT = 1e-3


class Window:
    """`periods` is the window's part of the table, and `plan` its Schedule."""

    def __init__(self, plan: Schedule, periods: Periods, first_hours: float, is_last: bool) -> None:
        self.model = pyo.ConcreteModel()
        self.model.plan = plan
        self.plan = plan
        self.remarks: list[str] = []
        self._periods = periods
        self._first_hours = first_hours  # the length of its first period
        self._is_last = is_last  # whether it reaches the end of the table
        self._batteries = {each.name: each.store for each in periods.case.injectors if each.store}
        assert periods.earlier is not None
        self._initial_energy = dict(
            zip(self._batteries, periods.earlier.energy.tolist(), strict=True)
        )
        # These are the rows that we may change. A row that the user edits is taken out.
        self._first_balances = {name: plan.energy_balance[0, name] for name in self._batteries}
        self._targets = {name: plan.final_energy[name] for name in self._batteries}

    def apply(self, edit: Callable[[Any, Schedule, int], Any]) -> None:
        """Call the user's `edit`, and let the initial energy follow a size that it changes."""
        before = [
            (rows, name, row.expr)
            for rows in (self._first_balances, self._targets)
            for name, row in rows.items()
        ]
        edit(self.model, self.plan, self._periods.first)
        for rows, name, expression in before:
            row = rows[name]
            if row.model() is not self.model or not row.active or row.expr is not expression:
                del rows[name]
        for name in self._first_balances:
            self._follow_size(name)

    def solve(self, solve: Callable[..., Result], time_limit: float | None) -> Result:
        """Solve the window. It is "infeasible" only if no earlier decision could have helped."""
        started = time.monotonic()

        def solve_again() -> Result:
            if time_limit is None:
                return solve(self.model)
            remaining = started + time_limit - time.monotonic()
            return solve(self.model, time_limit=max(remaining, _NO_TIME_LEFT))

        result = solve(self.model, time_limit=time_limit)
        if result.status == "infeasible" and self._targets and not self._is_last:
            result = self._solve_with_lower_targets(solve_again)
        if result.status != "infeasible":
            return result
        has_changed = self._free_initial_state()
        if has_changed and solve_again().status != "infeasible":
            return replace(result, status="failed", message=self._blame_initial_state(result))
        return result

    def _follow_size(self, name: str) -> None:
        battery = self._batteries[name]
        size = self.plan.battery_energy[name]
        initial = self._initial_energy[name]
        if size.fixed and size.value == battery.energy and initial <= size.value:
            return
        if self._periods.first == 0:
            self._set_initial_energy(name, battery.initial_soc * size)
        elif not size.fixed:
            size.setlb(max(size.lb or 0.0, initial))
        elif initial > (1 + _OVERFILL_TOLERANCE) * size.value:
            self._set_initial_energy(name, size.value)
            lost_mwh = (initial - size.value) * self._periods.case.base_mva
            self.remarks.append(
                f"the battery {name} loses the {lost_mwh:.4g} MWh that its new size cannot hold"
            )

    def _set_initial_energy(self, name: str, energy: Any) -> None:
        """Replace the initial energy in the first period's balance, by a number or a variable."""
        row = self._first_balances[name]
        retained = (1 - self._batteries[name].loss) ** self._first_hours
        gain = retained * (energy - self._initial_energy[name])
        row.set_value(row.body - gain == row.upper)
        self._initial_energy[name] = energy

    def _solve_with_lower_targets(self, solve: Callable[[], Result]) -> Result:
        """Find how near the batteries can come to their targets, and then solve with that."""
        names = list(self._targets)
        sizes = {name: self._batteries[name].energy for name in names}
        block = self._add_block()
        block.shortfall = pyo.Var(names, bounds=(0.0, None), initialize=0.0)  # a share of the size
        block.target = pyo.Constraint(names)
        for name, row in self._targets.items():
            row.deactivate()
            block.target[name] = row.body + sizes[name] * block.shortfall[name] >= row.lower

        objectives = list(self.model.component_data_objects(pyo.Objective, active=True))
        for objective in objectives:
            objective.deactivate()
        block.objective = pyo.Objective(expr=sum(block.shortfall.values()))
        nearest = solve()
        block.objective.deactivate()
        for objective in objectives:
            objective.activate()
        if nearest.status != "solved":
            return nearest

        shortfalls = {name: max(block.shortfall[name].value, 0.0) for name in names}
        for margin in _TARGET_MARGINS:
            for name in names:
                block.shortfall[name].fix(shortfalls[name] + margin)
            result = solve()
            if result.status == "solved":
                if short := [name for name in names if shortfalls[name] > margin]:
                    self.remarks.append(
                        f"{listing(short)} cannot be recharged by the window's end, and is left "
                        "as full as it can be"
                    )
                return result
        message = "the window has a feasible point, but the solver found no optimum"
        return replace(result, status="failed", message=f"{message}: {result.message}")

    def _free_initial_state(self) -> bool:
        """Drop what only the rolling horizon has assumed. Return whether there was any."""
        is_first = self._periods.first == 0
        cyclic = [name for name, battery in self._batteries.items() if battery.start is None]
        names = [name for name in self._first_balances if not is_first or name in cyclic]
        carried_over = self.plan._rpf_carried_over
        block = self._add_block()
        block.initial_energy = pyo.Var(names, bounds=(0.0, None), initialize=0.0)
        block.within_size = pyo.Constraint(names)
        for name in names:
            block.within_size[name] = block.initial_energy[name] <= self.plan.battery_energy[name]
            self._set_initial_energy(name, block.initial_energy[name])
            if name in cyclic and name in self._targets:
                self._targets[name].deactivate()
        for row in carried_over:
            row.deactivate()
        return bool(names or carried_over)

    def _blame_initial_state(self, result: Result) -> str:
        if self._periods.first == 0:
            cause = "a battery without a start is taken to begin and end half full"
            advice = "give it a start"
        else:
            cause = "it begins with the stored energy and the dispatch that earlier windows left"
            advice = "try a longer window or a shorter step"
        return (
            f"no solution was found, but the whole schedule may have one, since {cause}; {advice}. "
            f"From that state, {result.message}"
        )

    def _add_block(self) -> Any:
        block = pyo.Block()
        self.model.add_component(unique_component_name(self.model, "rolling"), block)
        return block

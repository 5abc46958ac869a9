"""A schedule's numbers after a solve."""

from dataclasses import dataclass, replace

import numpy as np

from rpf_opt.blocks.task import DISPATCH
from rpf_opt.grid.bounds import by_end_and_branch
from rpf_opt.grid.case import Case
from rpf_opt.grid.limits import Limit, Limits, case_limits
from rpf_opt.grid.residual import equations
from rpf_opt.grid.template import Template
from rpf_opt.results.point import Point
from rpf_opt.tables.periods import Periods


@dataclass(frozen=True, eq=False)
class SolvedSchedule:
    """A copy, so that later solves of the model leave a result alone. A row is a period."""

    template: Template
    periods: Periods
    hours: np.ndarray
    values: np.ndarray
    bounds: dict[str, Limit]
    ratings: np.ndarray  # of each entry of flow_limit; infinite if it did not count
    device_columns: dict[str, np.ndarray]  # what the devices' reports add to the table of periods
    device_values: dict[str, np.ndarray]  # and their other arrays
    generator_columns: dict[str, np.ndarray]  # and what they add to the table of generators
    costs: np.ndarray  # in $
    in_range: np.ndarray | None
    prices: dict[str, np.ndarray] | None = None  # as in a point
    misses: np.ndarray | None = None  # if it is infeasible
    added_cost: float = 0.0  # in $: what a user has added to `cost`, and so to no one period

    @property
    def case(self) -> Case:
        return self.template.case

    @property
    def cost(self) -> float:
        return float(self.costs.sum()) + self.added_cost

    @property
    def energy(self) -> np.ndarray:
        """What each battery holds at each period's end, in p.u. hours."""
        return self.device_values["energy"]

    @property
    def sizes(self) -> np.ndarray:
        """What each battery can hold, in p.u. hours."""
        return self.device_values["sizes"]

    @property
    def first_energy(self) -> np.ndarray:
        """What each battery holds before the first period."""
        if self.periods.earlier is not None:
            return self.periods.earlier.energy
        starts = np.array([e.store.start for e in self.case.injectors if e.store], dtype=float)
        return np.where(np.isnan(starts), self.energy[-1], starts * self.sizes[0])

    def of(self, name: str) -> np.ndarray:
        return self.values[:, self.template.columns[name]]

    def point(self, period: int) -> Point:
        values = self.values[period, : self.template.controls.stop].copy()
        residual = equations(self.case, values[None])[0, : self.template.rows["kvl"].stop]
        rho, cost = float(0.5 * residual @ residual), float(self.costs[period] / self.hours[period])
        prices = self.prices and {name: each[period] for name, each in self.prices.items()}
        limits = self._limits(period)
        point = Point(self.case, DISPATCH, values, residual, rho, limits, None, prices, cost=cost)
        columns = {name: each[period] for name, each in self.generator_columns.items()}
        return replace(point, generator_columns=columns)

    def _limits(self, period: int) -> Limits:
        limits = case_limits(self.case, self.template.on_current)
        for name, (low, high) in self.bounds.items():
            limits.bounds[name] = Limit(low[period], high[period])
        ratings = by_end_and_branch(self.case, self.ratings[[period]], unrated=np.inf)
        limits.bounds["flow"].high[:] = ratings[0]
        return limits

"""A schedule's numbers after a solve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.template import Template
from rpf_opt.exact.system import system_of
from rpf_opt.grid.case import Case
from rpf_opt.grid.limits import Limit, Limits, case_limits
from rpf_opt.grid.periods import Periods
from rpf_opt.grid.residual import equations
from rpf_opt.grid.slack import Slack
from rpf_opt.nlp.components import read
from rpf_opt.solving.point import LIMITED, Point
from rpf_opt.solving.prices import limit_prices, load_prices, through_network
from rpf_opt.solving.schedules.correction import Corrector
from rpf_opt.solving.schedules.draft import Draft


@dataclass(frozen=True, eq=False)
class Duals:
    """What prices are made from, scaled to $/h. On a surrogate that takes a factorisation."""

    limits: dict[str, np.ndarray]  # their prices, as in a point
    rows: np.ndarray  # of each bus's currents, or on a surrogate of each island's balance
    voltages: np.ndarray | None = None  # on a surrogate
    slack: Slack | None = None  # where the surrogate has learned a power flow


@dataclass(frozen=True, eq=False)
class Plan:
    """A copy, so that later solves of the model leave a result alone. A row is a period."""

    template: Template
    periods: Periods
    hours: np.ndarray
    values: np.ndarray
    bounds: dict[str, Limit]
    rated: np.ndarray  # which entries of flow_limit counted
    energy: np.ndarray
    costs: np.ndarray  # in $
    duals: Duals | None
    in_range: np.ndarray | None
    misses: np.ndarray | None = None  # if it is infeasible

    @property
    def case(self) -> Case:
        return self.template.case

    def of(self, name: str) -> np.ndarray:
        return self.values[:, self.template.columns[name]]

    def point(self, period: int) -> Point:
        values = self.values[period, : self.template.controls.stop].copy()
        size = 2 * len(self.case.buses) + self.case.cycles.shape[0]
        residual = equations(self.case, values[None])[0, :size]
        rho, cost = float(0.5 * residual @ residual), float(self.costs[period] / self.hours[period])
        limits, prices = self._limits(period), None
        if self.duals is not None:
            prices = {name: each[period] for name, each in self.duals.limits.items()}
            prices["load"] = self._prices(period)
        return Point(self.case, "opf", values, residual, rho, limits, None, prices, priced=cost)

    def _limits(self, period: int) -> Limits:
        limits = case_limits(self.case, self.template.on_current)
        for name, (low, high) in self.bounds.items():
            limits.bounds[name] = Limit(low[period], high[period])
        ratings, rated = limits.bounds["flow"].high, np.isfinite(self.case.branches.rating)
        ratings[:, rated] = np.where(self.rated[period].reshape(-1, 2).T, ratings[:, rated], np.inf)
        return limits

    @cached_property
    def prices(self) -> np.ndarray:
        """By period, then for P and for Q, then by bus."""
        each = [self._prices(period) for period in range(len(self.hours))]
        return np.array(each) / self.case.base_mva

    def _prices(self, period: int) -> np.ndarray:
        case, duals, vm = self.case, self.duals, self.of("vm")[period]
        if duals is None:
            return np.full((2, len(vm)), np.nan)
        if duals.voltages is None:
            return load_prices(duals.rows[period], vm)
        values = self.values[period, : self.template.controls.stop]
        if duals.slack is None:
            currents = through_network(case, values, duals.voltages[period])
        else:
            system = system_of(case, duals.slack)
            point = system.point(*np.split(values, [system.voltages, system.first_slack]))
            seed = np.pad(duals.voltages[period], (0, system.size - system.voltages))
            currents = system.factorise(system.linearise(point)[1]).solve(seed, trans="T")
        prices = load_prices(currents, vm)
        prices[0] += duals.rows[period, case.islands.of_bus] * self.template.balanced
        return prices


def _limit_prices(draft: Draft) -> dict[str, np.ndarray]:
    template, branches = draft.template, draft.case.branches
    spans = {name: template.columns[name] for name in LIMITED}
    last = template.controls.stop
    spans["equipment"] = slice(last - len(draft.case.equipment), last)
    arrays = (np.where(draft.fixed, 0.0, draft.at_bounds()), draft.values, draft.lower, draft.upper)
    found = {name: limit_prices(*(a[:, span] for a in arrays)) for name, span in spans.items()}
    rated, rows = np.isfinite(branches.rating), template.rows["flow_limit"]
    ends = np.where(draft.on[:, rows], draft.duals[:, rows], 0.0)
    found["flow"] = np.zeros((draft.count, len(branches)))
    found["flow"][:, rated] = -2 * branches.rating[rated] * (ends[:, ::2] + ends[:, 1::2])
    return found


def take_plan(draft: Draft, corrector: Corrector | None, scale: np.ndarray | None) -> Plan:
    """`scale` turns each period's duals into $. Without it there are no prices."""
    block, template, horizon = draft.block, draft.template, draft.horizon
    duals = None
    if scale is not None:
        per_hour = (scale / horizon.hours)[:, None]
        limits = {name: per_hour * each + 0.0 for name, each in _limit_prices(draft).items()}
        currents = np.r_[template.rows["exact.kcl_real"], template.rows["exact.kcl_imag"]]
        duals = Duals(limits, per_hour * draft.duals[:, currents])
        if corrector is not None:
            slack = corrector.system.slack if corrector.slacks else None
            balances = draft.duals[:, template.balance_rows]
            duals = Duals(limits, per_hour * balances, per_hour * draft.voltage_duals, slack)
    spans = {name: template.columns[name] for name in LIMITED}
    return Plan(
        template,
        horizon.periods,
        horizon.hours,
        draft.values,
        {name: Limit(draft.lower[:, span], draft.upper[:, span]) for name, span in spans.items()},
        draft.on[:, template.rows["flow_limit"]],
        read(list(block.energy.values())).reshape(draft.count, len(block.batteries)),
        np.array([pyo.value(cost) for cost in block.period_cost.values()], dtype=float),
        duals,
        None if corrector is None else corrector.outside_range().sum(axis=1) == 0,
    )

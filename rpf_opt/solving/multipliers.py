"""Gather each block's multipliers from a solve, for `results.prices` to turn into prices."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.copies.periods import periods_of
from rpf_opt.blocks.layout import is_learned, layout
from rpf_opt.blocks.opf import angle_limits, rating_limits
from rpf_opt.exact.sensitivity import through_network
from rpf_opt.grid.bounds import LIMITED, by_end_and_branch
from rpf_opt.grid.limits import Limit
from rpf_opt.grid.vectors import control_slices
from rpf_opt.nlp.components import read, read_bounds
from rpf_opt.nlp.roles import Role, role_of, users_constraints
from rpf_opt.nlp.routes import Outcome
from rpf_opt.nlp.structure import active
from rpf_opt.results.point import Point
from rpf_opt.results.prices import (
    AT_A_LIMIT,
    BoundMultipliers,
    Multipliers,
    Prices,
    load_multipliers,
    prices_from,
)
from rpf_opt.solving.engine.iterate import Iterate
from rpf_opt.solving.engine.security import Security
from rpf_opt.solving.engine.workspace import Workspace
from rpf_opt.solving.weights import balance_duals, cost_weights

_BINDS = 1e-6  # of a period's objective: the least dual of an outage that binds
_CURRENTS = ("kcl_real", "kcl_imag")


class Pricing:
    """As `Point.prices`, in $/h. Without an objective there are none."""

    def __init__(self, workspace: Workspace, outcome: Outcome) -> None:
        self._workspace, self._outcome = workspace, outcome
        self._objective = next(iter(active(workspace.model, pyo.Objective)), None)
        self._sense = np.nan if self._objective is None else float(self._objective.sense)
        costs = [block.cost for block in workspace.blocks if layout(block).task.has_cost]
        costs += [cost for block in workspace.periods for cost in block.period_cost.values()]
        self._users = list(users_constraints(workspace.model)) if costs else []
        weights = cost_weights(self._objective, costs, self._users, outcome.dual)
        self._weights = dict(zip(map(id, costs), weights, strict=True))
        self._loads_after = {
            s: self._load_duals(s.grid.iterate) for s in workspace.securities.values()
        }

    def _duals(self, rows: Iterable[Any]) -> np.ndarray:
        """Of the minimised objective."""
        return self._sense * np.array([self._outcome.dual(each) for each in rows], dtype=float)

    def of_block(self, block: Any, point: Point) -> Prices | None:
        multipliers = self.multipliers_of_block(block, point)
        return multipliers and prices_from(multipliers)

    def of_schedule(self, block: Any) -> Prices | None:
        multipliers = self.multipliers_of_schedule(block)
        return multipliers and prices_from(multipliers)

    def multipliers_of_block(self, block: Any, point: Point) -> Multipliers | None:
        if self._objective is None or (loads := self._loads_of_block(block, point)) is None:
            return None
        flow_limits = np.zeros((2, len(point.case.branches)))
        limits = rating_limits(block)
        for (branch, end), dual in zip(limits, self._duals(limits.values()), strict=True):
            flow_limits[int(end == "to"), point.case.require("branch", branch)] = dual
        bounds = self._bounds_of_block(block, point)
        angles = angle_limits(block)
        switched = [point.case.require("branch", branch) for branch in angles]
        bounds["phi"].duals[switched] += self._duals(angles.values())
        has_cost = layout(block).task.has_cost
        return Multipliers(
            loads=loads,
            bounds=bounds,
            flow_limits=flow_limits,
            ratings=point.limits.bounds["flow"].high,
            weight=(self._weights[id(block.cost)] if has_cost else 0.0) or 1.0,
        )

    def _loads_of_block(self, block: Any, point: Point) -> np.ndarray | None:
        """There are none in the penalty form, or if a user's rows stand in for the network."""
        case, vm = point.case, point.values[: len(point.case.buses)]
        if not is_learned(block):
            loads = load_multipliers(self._current_duals(block), vm)
        elif hasattr(block.learned, "balance") and block.learned.network.active:
            links = self._duals(block.learned.network._rpf_embedding.links)
            loads = load_multipliers(through_network(case, point.values, links), vm)
            loads[0] += self._duals(block.learned.balance.values())[case.islands.of_bus]
        else:
            return None
        if (security := self._workspace.securities.get(block)) is not None:
            loads += self._loads_after[security].sum(axis=0)  # the load stays after each outage
        return loads

    def _bounds_of_block(self, block: Any, point: Point) -> dict[str, BoundMultipliers]:
        variables = {name: list(block.component(name).values()) for name in LIMITED}
        variables["equipment"] = layout(block).controls[control_slices(point.case).equipment]
        completed = {}  # the rounds know what a bound is worth after the outages as well
        if (security := self._workspace.securities.get(block)) is not None:
            duals = self._sense * security.intact.iterate.bound_duals[0]
            completed = dict(zip(map(id, security.copies.intact.made), duals, strict=False))

        def dual(variable: Any) -> float | None:
            if variable.fixed:
                return 0.0
            return completed.get(id(variable), self._outcome.bound_dual(variable))

        return {
            name: BoundMultipliers(
                self._sense * np.array(list(map(dual, each)), dtype=float),
                read(each),
                *(point.limits.bounds.get(name) or read_bounds(each)),
            )
            for name, each in variables.items()
        }

    def _current_duals(self, block: Any) -> np.ndarray:
        sums, rows = layout(block).residuals[: 2 * len(block.buses)], []
        for name in _CURRENTS:
            own = block.find_component(f"exact.{name}")
            held = {} if own is None or not block.exact.active else dict(own.items())
            rows += [held[bus] if bus in held and held[bus].active else None for bus in block.buses]
        users = set(map(id, self._users))
        edited = [k for k, row in enumerate(rows) if row is None or id(row) in users]
        duals = self._duals(rows)
        duals[edited] = self._edited_balances([sums[k] for k in edited], [rows[k] for k in edited])
        return duals

    def _edited_balances(self, sums: list[Any], rows: list[Any]) -> np.ndarray:
        return self._sense * balance_duals(sums, rows, self._users, self._outcome.dual)

    def _load_duals(self, iterate: Iterate) -> np.ndarray:
        """By copy, then for P and for Q, then by bus."""
        duals = iterate.duals[:, : iterate.template.rows["kcl_imag"].stop].copy()
        places, sums, rows = [], [], []
        place = {number: k for k, number in enumerate(iterate.numbers.tolist())}
        for entries, name in ((e, n) for e in iterate.copies.entries() for n in _CURRENTS):
            laws = {(copy, row): law for copy, row, law in entries.made(f"exact.{name}")}
            for copy, row, expression in entries.made(name):
                if copy in place and not iterate.on[place[copy], row]:
                    places.append(place[copy] * duals.shape[1] + row)
                    sums.append(expression)
                    rows.append(laws.get((copy, row)))
        duals.flat[places] = self._edited_balances(sums, rows)
        return load_multipliers(duals, iterate.values[:, iterate.template.columns["vm"]])

    def multipliers_of_schedule(self, block: Any) -> Multipliers | None:
        if self._objective is None:
            return None
        iterate, template = self._workspace.periods[block].iterate, periods_of(block).template
        spans, last = {name: template.columns[name] for name in LIMITED}, template.controls.stop
        spans["equipment"] = slice(last - len(template.case.equipment), last)
        arrays = iterate.bound_duals * ~iterate.fixed, iterate.values, iterate.lower, iterate.upper
        bounds = {
            name: BoundMultipliers(*(each[:, span] for each in arrays))
            for name, span in spans.items()
        }
        self._add_limits_in_rows(block, bounds)
        angles = bounds["phi"]
        switched = [rule.branch for rule in template.angle_rules.values()]
        angles.duals[:, switched] += iterate.duals[:, template.rows["angle_limit"]]
        bounds["phi"] = BoundMultipliers(angles.duals, angles.values, *angle_limits_of(iterate))
        ratings, rewritten = ratings_of(iterate)
        flow_limits = iterate.duals[:, template.rows["flow_limit"]].copy()
        flow_limits.flat[list(rewritten)] = self._duals(rewritten.values())
        loads = self._load_duals(iterate)
        if (security := self._workspace.securities.get(block)) is not None:
            np.add.at(loads, security.grid.iterate.period, self._loads_after[security])
        weights = [self._weights[id(cost)] or 1.0 for cost in block.period_cost.values()]
        return Multipliers(
            loads=loads,
            bounds=bounds,
            flow_limits=by_end_and_branch(template.case, flow_limits, unrated=0.0),
            ratings=by_end_and_branch(template.case, ratings, unrated=np.inf),
            weight=np.array(weights) * periods_of(block).hours,
        )

    def _add_limits_in_rows(self, block: Any, bounds: dict[str, BoundMultipliers]) -> None:
        """A device may write a generator's limits as rows, which say so in `limits_of`."""
        case = periods_of(block).template.case
        for rows in block.component_objects(pyo.Constraint, active=True, descend_into=False):
            if (name := getattr(rows, "limits_of", None)) is None:
                continue
            duals, values, low, high = (each.copy() for each in bounds[name])
            for (t, generator, _), row in rows.items():
                place = t, case.require("generator", generator)
                if row.active and role_of(row) == Role.LIMIT and row.slack() < AT_A_LIMIT:
                    duals[place] += self._duals([row])[0]
                    low[place] = high[place] = values[place]
            bounds[name] = BoundMultipliers(duals, values, low, high)

    def binding(self, security: Security) -> np.ndarray:
        """The copies' numbers. One whose duals are unknown counts."""
        least = _BINDS * abs(self._outcome.objective or np.inf) / len(security.intact.iterate)
        iterate = security.grid.iterate
        largest = np.abs(self._loads_after[security]).max(axis=(1, 2), initial=0.0)
        return iterate.numbers[~(largest <= least) & (self._objective is not None)]


def ratings_of(iterate: Iterate) -> tuple[np.ndarray, dict[int, Any]]:
    """Each copy's, and by their flat places the entries that have been given another bound."""
    rows, rewritten = iterate.template.rows["flow_limit"], {}
    ratings = np.where(iterate.on[:, rows], np.sqrt(iterate.template.row_bounds[1, rows]), np.inf)
    position = {number: k for k, number in enumerate(iterate.numbers.tolist())}
    for entries in iterate.copies.entries():
        for copy, row, limit in entries.made("flow_limit"):
            if copy not in position:
                continue
            is_rating = limit.active and role_of(limit) == Role.LIMIT and limit.has_ub()
            if is_rating and limit.expr is not limit.parent_component().as_made[limit.index()]:
                rewritten[place := position[copy] * ratings.shape[1] + row - rows.start] = limit
                ratings.flat[place] = abs(limit.ub) ** 0.5
    return ratings, rewritten


def angle_limits_of(iterate: Iterate) -> Limit:
    """Each copy's bounds on `phi`, narrowed by the rows that limit the branches with a switch."""
    template = iterate.template
    low, high = (end[:, template.columns["phi"]].copy() for end in (iterate.lower, iterate.upper))
    for number, row in template.places("angle_limit").items():
        rule, periods = template.angle_rules[number], iterate.on[:, row]
        low[periods, rule.branch] = np.maximum(low[periods, rule.branch], rule.low)
        high[periods, rule.branch] = np.minimum(high[periods, rule.branch], rule.high)
    return Limit(low, high)

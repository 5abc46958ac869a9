"""The prices of power and of limits, from the duals of a solve."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.copies.periods import periods_of
from rpf_opt.blocks.layout import is_learned, layout
from rpf_opt.blocks.opf import rating_limits
from rpf_opt.exact.sensitivity import through_network
from rpf_opt.grid.vectors import control_slices
from rpf_opt.nlp.components import read, read_bounds
from rpf_opt.nlp.roles import Role, role_of, users_constraints
from rpf_opt.nlp.routes import Outcome
from rpf_opt.nlp.structure import active
from rpf_opt.results.point import LIMITED, Point
from rpf_opt.solving.engine.iterate import Iterate
from rpf_opt.solving.engine.security import Security
from rpf_opt.solving.engine.study import Study
from rpf_opt.solving.weights import balance_duals, cost_weights

_AT_LIMIT = 1e-4  # p.u.: further from a limit, its dual is only what the solver's barrier left
_BINDS = 1e-6  # of a period's objective: the least dual of an outage that binds
_CURRENTS = ("kcl_real", "kcl_imag")
Prices = dict[str, np.ndarray]


class Pricing:
    """As `Point.prices`, in $/h. Without an objective there are none."""

    def __init__(self, study: Study, outcome: Outcome) -> None:
        self._study, self._outcome = study, outcome
        self._objective = next(iter(active(study.model, pyo.Objective)), None)
        self._sense = np.nan if self._objective is None else float(self._objective.sense)
        costs = [block.cost for block in study.blocks if layout(block).task == "opf"]
        costs += [cost for block in study.periods for cost in block.period_cost.values()]
        self._users = list(users_constraints(study.model)) if costs else []
        weights = cost_weights(self._objective, costs, self._users, outcome.dual)
        self._weights = dict(zip(map(id, costs), weights, strict=True))
        self._after = {s: self._load_duals(s.grid.iterate) for s in study.securities.values()}

    def _duals(self, rows: Iterable[Any]) -> np.ndarray:
        """Of the minimised objective."""
        return self._sense * np.array([self._outcome.dual(each) for each in rows], dtype=float)

    def of_block(self, block: Any, point: Point) -> Prices | None:
        """The penalty form has none."""
        case, vm = point.case, point.values[: len(point.case.buses)]
        if self._objective is None or (is_learned(block) and not hasattr(block.learned, "balance")):
            return None
        if is_learned(block) and not block.learned.network.active:
            return None  # the user's own constraints stand in for it
        if is_learned(block):
            links = self._duals(block.learned.network._rpf_embedding.links)
            loads = _load_prices(through_network(case, point.values, links), vm)
            loads[0] += self._duals(block.learned.balance.values())[case.islands.of_bus]
        else:
            loads = _load_prices(self._current_duals(block), vm)
        variables = {name: list(block.component(name).values()) for name in LIMITED}
        variables["equipment"] = layout(block).controls[control_slices(case).equipment]
        found, at_bounds = {"load": loads, "flow": np.zeros(len(case.branches))}, {}
        if (security := self._study.securities.get(block)) is not None:
            loads += self._after[security].sum(axis=0)  # the load is there after each outage too
            duals = self._sense * security.intact.iterate.bound_duals[0]
            at_bounds = dict(zip(map(id, security.copies.intact.made), duals, strict=False))
        for name, each in variables.items():
            own = (
                0.0 if v.fixed else at_bounds.get(id(v), self._outcome.bound_dual(v)) for v in each
            )
            duals = self._sense * np.array(list(own), dtype=float)
            ends = point.limits.bounds.get(name) or read_bounds(each)
            found[name] = _limit_prices(duals, read(each), *ends)
        limits = rating_limits(block)
        for ((k, _), limit), dual in zip(limits.items(), self._duals(limits.values()), strict=True):
            found["flow"][case.require("branch", k)] -= 2 * abs(limit.ub) ** 0.5 * dual
        weight = self._weights[id(block.cost)] or 1.0
        return {name: each / weight + 0.0 for name, each in found.items()}  # + 0.0 leaves no -0.0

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
        return _load_prices(duals, iterate.values[:, iterate.template.columns["vm"]])

    def of_schedule(self, block: Any) -> Prices | None:
        if self._objective is None:
            return None
        iterate, template = self._study.periods[block].iterate, periods_of(block).template
        spans, last = {name: template.columns[name] for name in LIMITED}, template.controls.stop
        spans["equipment"] = slice(last - len(template.case.equipment), last)
        arrays = iterate.bound_duals * ~iterate.fixed, iterate.values, iterate.lower, iterate.upper
        found = {name: _limit_prices(*(a[:, span] for a in arrays)) for name, span in spans.items()}
        ratings, rewritten = ratings_of(iterate)
        duals = iterate.duals[:, template.rows["flow_limit"]].copy()
        duals.flat[list(rewritten)] = self._duals(rewritten.values())
        ends = -2 * np.where(np.isfinite(ratings), ratings, 0.0) * duals
        found["flow"] = np.zeros((len(iterate), len(template.case.branches)))
        found["flow"][:, np.isfinite(template.case.branches.rating)] = ends[:, ::2] + ends[:, 1::2]
        found["load"] = self._load_duals(iterate)
        if (security := self._study.securities.get(block)) is not None:
            np.add.at(found["load"], security.grid.iterate.period, self._after[security])
        weights = [self._weights[id(cost)] or 1.0 for cost in block.period_cost.values()]
        dollars = np.array(weights) * periods_of(block).hours
        return {name: (each.T / dollars).T + 0.0 for name, each in found.items()}

    def binding(self, security: Security) -> np.ndarray:
        """The copies' numbers. One whose duals are unknown counts."""
        least = _BINDS * abs(self._outcome.objective or np.inf) / len(security.intact.iterate)
        iterate = security.grid.iterate
        largest = np.abs(self._after[security]).max(axis=(1, 2), initial=0.0)
        return iterate.numbers[~(largest <= least) & (self._objective is not None)]


def ratings_of(iterate: Iterate) -> tuple[np.ndarray, dict[int, Any]]:
    """Each period's, and by their flat places the entries that have been given another bound."""
    rows, rewritten = iterate.template.rows["flow_limit"], {}
    ratings = np.where(iterate.on[:, rows], np.sqrt(iterate.template.row_bounds[1, rows]), np.inf)
    for entries in iterate.copies.entries():
        for period, row, limit in entries.made("flow_limit"):
            is_rating = limit.active and role_of(limit) == Role.LIMIT and limit.has_ub()
            if is_rating and limit.expr is not limit.parent_component().as_made[limit.index()]:
                rewritten[place := period * ratings.shape[1] + row - rows.start] = limit
                ratings.flat[place] = abs(limit.ub) ** 0.5
    return ratings, rewritten


def _load_prices(duals: np.ndarray, vm: np.ndarray) -> np.ndarray:
    """From the duals of the real and imaginary currents, those of P and Q drawn at each bus."""
    currents = duals[..., : 2 * vm.shape[-1]].reshape(*vm.shape[:-1], 2, vm.shape[-1])
    return currents * [[1.0], [-1.0]] / vm[..., None, :]


def _limit_prices(
    duals: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """What raising the bound that holds a variable would save."""
    return np.where(np.minimum(values - low, high - values) < _AT_LIMIT, -duals, 0.0)

"""Why a schedule has no solution: the periods that miss their limits, and the limits that clash.

All of a period's limits are eased by one amount, and the sum of those amounts is minimised. The
limits with a dual are then the ones that cannot hold together.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import identify_variables
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.blocks.physics import LOWEST_VM
from rpf_opt.blocks.template import KIRCHHOFF
from rpf_opt.exact.many import power_flows
from rpf_opt.exact.system import system_of
from rpf_opt.grid.slack import power_slack
from rpf_opt.nlp import routes
from rpf_opt.nlp.elastic import Softened, Softness
from rpf_opt.nlp.options import with_defaults
from rpf_opt.nlp.problem import Data
from rpf_opt.nlp.programs import run_program
from rpf_opt.solving.schedules.assembly import Share
from rpf_opt.solving.schedules.draft import Draft
from rpf_opt.solving.schedules.in_process import InProcess

_LAST_RESORT = 100.0  # the weight of easing anything but a period's own limits
_NOTABLE = 1e-3  # of a dual; those of one period sum to 1
_DEFINITIONS = ("energy_balance", "power_split", "cost_segment")
_OPTIONS = {"tol": 1e-6, "mu_strategy": "adaptive", "max_iter": 200}


class Clash(NamedTuple):
    limit: str
    draft: Draft | None
    period: int | None
    share: float  # the fall in the violation per unit by which the limit is eased


@dataclass(frozen=True, eq=False)
class Conflict:
    misses: dict[Draft, np.ndarray]  # by how much each period misses its limits, in p.u.
    largest: float  # of those, and of the misses of other constraints
    clashes: list[Clash]


class Easing:
    def __init__(self, route: InProcess) -> None:
        self._route, self._shares = route, route.assembly.shares
        self._problem = route.assembly.problem
        self._firsts = np.cumsum([0, *(each.draft.count for each in self._shares)])
        self._beyond_the_nose = [_without_power_flow(each.draft) for each in self._shares]
        self.conflict = Conflict({}, 0.0, [])

    def solve(self) -> routes.Outcome:
        route = self._route
        program, data = route.assembly.program()
        softness = self._softness(data)
        softened = Softened(program, data, softness)
        answer = run_program(
            softened, softened.data, with_defaults(route.defaults, _OPTIONS), route.tee
        )
        print("elastic", answer.message, answer.iterations, softened.size, softened.count)
        if answer.ending == Ending.optimal:
            x, slacks = np.split(answer.x, [program.size])
            duals = softened.gathered(answer.duals)
            route.take(program, x, *np.split(duals, [program.count]))
            self.conflict = self._conflict(softened, softness, answer.duals, slacks, data)
        return routes.Outcome(routes.IN_PROCESS, answer.ending, answer.message)

    def _softness(self, data: Data) -> Softness:
        lower, upper = self._route.assembly.reach()
        ours = {id(each.draft.block.component(name)) for each in self._shares for name in _DEFINITIONS}
        own = [id(each.parent_component()) not in ours for each in self._problem.constraints]
        rows, bounds = [np.where(own, -2, -1)], np.full(len(data.start), -2)
        for share, first, lost in zip(self._shares, self._firsts, self._beyond_the_nose, strict=False):
            template, draft = share.draft.template, share.draft
            soft = share.row_lower < share.row_upper
            if lost.any():
                real, imaginary, _ = (template.rows[name] for name in KIRCHHOFF)
                soft |= lost[share.period] & (share.row >= real.start) & (share.row < imaginary.stop)
            rows.append(np.where(soft, first + share.period, -1))
            period, column = np.divmod(share.places, draft.values.shape[1])
            bounds[share.numbers] = first + period
            lower[share.numbers[column < template.columns["vm"].stop]] = LOWEST_VM
            width = data.upper[share.numbers] - data.lower[share.numbers]
            is_angle = (column >= template.columns["phi"].start) & (column < template.voltages.stop)
            bounds[share.numbers[is_angle & (width > 6)]] = -1  # a full turn is no limit
        bounds[~np.isfinite(data.lower) & ~np.isfinite(data.upper)] = -1
        groups, periods = np.concatenate([*rows, bounds]), self._firsts[-1]
        alone = np.flatnonzero(groups == -2)
        groups[alone] = periods + np.arange(len(alone))
        weights = np.concatenate([np.ones(periods), np.full(len(alone), _LAST_RESORT)])
        return Softness(*np.split(groups, [len(data.row_lower)]), weights, lower, upper)

    def _conflict(
        self, softened: Softened, softness: Softness, duals: np.ndarray, slacks: np.ndarray, data: Data
    ) -> Conflict:
        misses = {
            share.draft: slacks[first : first + share.draft.count].copy()
            for share, first in zip(self._shares, self._firsts, strict=False)
        }
        groups = np.concatenate([softness.row_group, softness.bound_group])
        clashes = []
        for k in np.flatnonzero((softened.side != 0) & (np.abs(duals) > _NOTABLE)).tolist():
            source, side = int(softened.source[k]), softened.side[k]
            clash = self._named(source, side, data)._replace(share=abs(float(duals[k])))
            if clash.draft is not None and clash.period is not None:
                own = misses[clash.draft]
                own[clash.period] = max(own[clash.period], slacks[groups[source]])
            clashes.append(clash)
        clashes.sort(key=lambda clash: -clash.share)
        return Conflict(misses, float(slacks.max()), clashes)

    def _named(self, source: int, side: float, data: Data) -> Clash:
        problem, relation = self._problem, "<=" if side > 0 else ">="
        if source < len(problem.constraints):
            constraint = problem.constraints[source]
            return self._placed(constraint.name, list(identify_variables(constraint.expr)))
        if (column := source - len(data.row_lower)) >= 0:
            end = f" {relation} {(data.upper if side > 0 else data.lower)[column]:.4g}"
            if column < len(problem.free):
                return self._placed(problem.free[column].name + end, [problem.free[column]])
            share = next(each for each in self._shares if column in each.numbers)
            period, k = np.argwhere(share.column == column)[0].tolist()
            return Clash(share.draft.variable_name(period, k) + end, share.draft, period, 0.0)
        share, k = self._row(source - len(problem.constraints))
        period, row = int(share.period[k]), int(share.row[k])
        name = share.draft.row_name(period, row)
        if row >= share.draft.template.voltage_rows.start:
            name += f" {relation} {(share.row_upper if side > 0 else share.row_lower)[k]:.4g}"
        return Clash(name, share.draft, period, 0.0)

    def _row(self, k: int) -> tuple[Share, int]:
        for share in self._shares:
            if k < len(share.row):
                break
            k -= len(share.row)
        return share, k

    def _placed(self, name: str, variables: list[Any]) -> Clash:
        """In the last period that it reads."""
        for draft in (each.draft for each in self._shares):
            indices = [each.index() for each in variables if each.parent_block() is draft.block]
            if periods := [index[0] for index in indices if isinstance(index, tuple)]:
                return Clash(name, draft, max(periods), 0.0)
        return Clash(name, None, None, 0.0)


def _without_power_flow(draft: Draft) -> np.ndarray:
    """The periods in which Kirchhoff's laws themselves may have to give way."""
    if draft.is_learned:
        return np.zeros(draft.count, dtype=bool)
    system = system_of(draft.case, power_slack(draft.case, "distributed"))
    solved = power_flows(system, draft.values[:, : draft.template.controls.stop])
    return np.isnan(solved[:, 0])

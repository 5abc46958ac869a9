"""Rounds toward the least infeasible point, in which rows give way by their roles.

Those with a dual are then the ones that cannot hold together. The limits come in rounds, as ever:
if some of them cannot hold, then all of them cannot.
"""

from collections.abc import Mapping
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from rpf_opt.nlp import routes
from rpf_opt.nlp.elastic import Elastic, Elasticity
from rpf_opt.nlp.plugin import InProcessIpopt
from rpf_opt.nlp.roles import Role, role_of
from rpf_opt.solving.engine.assembly import Assembly, Share
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.in_process import Effort, InProcess
from rpf_opt.solving.engine.iterate import TOLERANCE
from rpf_opt.solving.engine.rounds import Rounds
from rpf_opt.solving.engine.screening import USUAL_WIDTH, widths
from rpf_opt.solving.engine.security import Security
from rpf_opt.solving.engine.steps import Step
from rpf_opt.solving.engine.study import Settings, Study

RHO_WEIGHT = 1e3  # keeps a small rho above IPOPT's barrier terms
_CLEAR = 1e-4  # a share that a rough solve can tell from none
_LAST_RESORT = 100.0  # the weight of a law's miss
_PULL, _PULL_PER_COPY = 1e-2, 4.0  # on one variable, and on all of a copy's, per width
_FINE = {"max_iter": 300, "mu_init": 1e-3, "mumps_pivot_order": 6, "min_refinement_steps": 0}
_FINE |= {"bound_mult_init_val": 1e-2}
_ROUGH = _FINE | {"tol": 1e-5, "constr_viol_tol": 1e-6, "acceptable_constr_viol_tol": 1e-4}
_ROUGH |= {"acceptable_tol": 1e-2, "acceptable_compl_inf_tol": 1e-5, "acceptable_iter": 3}


class Stage(Enum):
    """What gives way. A battery's ratings never do, nor the bounds of a user's variables."""

    BLOCKS = auto()  # Kirchhoff's laws in plain blocks, for the least rho
    PERIODS = auto()  # all of a period's limits by one share of their widths, and each user's row
    OUTAGES = auto()  # the same for each outage, with the users' rows that read it


class ElasticRounds(Rounds):
    """With `is_last_try`, the laws give way as well. The model's objective must be switched off."""

    most = 12

    def __init__(
        self,
        study: Study,
        defaults: Mapping[str, Any],
        stage: Stage,
        is_last_try: bool,
        securities: list[Security],
    ) -> None:
        super().__init__(study, defaults, {})
        self.stage, self._is_last_try, self.securities = stage, is_last_try, securities
        self.elastic = [each.grid for each in securities] or list(study.periods.values())
        self.grids = [] if stage == Stage.BLOCKS else [*study.intact, *(s.grid for s in securities)]
        self.options: Mapping[str, Any] = _ROUGH
        if stage == Stage.BLOCKS:
            self.options = {"mu_strategy": "monotone" if is_last_try else "adaptive"}
        self.needs = np.zeros(0)  # how far each group gave way: the copies, then single rows
        self._pull, self._last_total = 1.0, np.inf

    def run(self) -> routes.Outcome:
        self.study.leave_networks()
        for grid in self.elastic:
            grid.is_elastic = True
            grid.iterate.used[grid.iterate.in_full_space], grid.iterate.duals[:] = False, 0.0
        try:
            return super().run()
        finally:
            for grid in self.elastic:
                grid.is_elastic = False

    @property
    def floor(self) -> float:
        return _CLEAR if self.options is _ROUGH else TOLERANCE

    @property
    def largest(self) -> float:
        return float(np.abs(self.needs).max(initial=0.0))

    def needs_of(self, grid: GridModel) -> np.ndarray:
        sizes = [len(each.iterate) for each in self.elastic[: self.elastic.index(grid)]]
        return self.needs[sum(sizes) :][: len(grid.iterate)]

    def missed(self, grid: GridModel) -> np.ndarray:
        return grid.iterate.numbers[self.needs_of(grid) > self.floor]

    @cached_property
    def _in_process(self) -> InProcess:
        tee = self.study.settings.tee and bool(self.grids)
        return InProcess(self.study.model, Settings(InProcessIpopt(), {}, tee, "auto"))

    def _solve(self) -> routes.Outcome:
        self._linearise()
        effort = Effort(self.defaults, self.control.radius, 1.0, 0.1 * self.floor, True, self)
        return self._in_process.solve(self.grids, effort)

    def relax(self, assembly: Assembly) -> tuple[Elastic, np.ndarray]:
        program, data, self.assembly = assembly.program, assembly.data, assembly
        self.roles = np.array([role_of(each) for each in assembly.problem.constraints], dtype=int)
        self.group, pulls = np.full(program.count + program.size, -1), np.zeros(program.size)
        if self.stage == Stage.BLOCKS:
            balances = np.flatnonzero(self.roles == Role.BALANCE)
            self.group[balances], self.give = np.arange(len(balances)), np.ones(len(self.group))
            weights = np.full(len(balances), RHO_WEIGHT)
        else:
            self.give = widths(np.r_[data.row_lower, data.lower], np.r_[data.row_upper, data.upper])
            weights = self._group_limits()
            pulls = self._pulls(len(weights))
        elasticity = Elasticity(self.group, self.give, weights, self.stage == Stage.BLOCKS)
        self._elastic = Elastic(program, data, elasticity)
        return self._elastic, pulls

    def _pulls(self, groups: int) -> np.ndarray:
        """Toward the last point. On what the equations set, a pull could keep a limit broken."""
        program = self.assembly.program
        reach = np.full(program.size, np.inf)
        for share in self.assembly.shares:
            copy, column = share.places
            is_lost = share.iterate.has_no_flow[copy] | self._is_last_try
            own = share.numbers[is_lost | ~np.isin(column, share.grid.template.dependent)]
            reach[own] = self.give[program.count + own].clip(USUAL_WIDTH)
            decisions = share.column[:, share.grid.decided]
            ranges = np.broadcast_to(share.grid.scale, decisions.shape)[decisions >= 0]
            np.maximum.at(reach, decisions[decisions >= 0], ranges)
        pulled = max(np.isfinite(reach).sum(), 1)
        return self._pull * min(_PULL, _PULL_PER_COPY * groups / pulled) / reach**2

    def _group_limits(self) -> np.ndarray:
        """Returns the groups' weights."""
        assembly, roles, count = self.assembly, self.roles, 0
        owner = np.full(assembly.program.size, -1)  # each variable's copy, as a group
        for share, first in zip(assembly.shares, assembly.firsts, strict=False):
            if share.grid.is_elastic:
                owner[share.numbers] = count + share.places[0]
                self._group_share(share, first, count)
                count += len(share.iterate)
        rows, columns = assembly.program.jacobian_entries
        last_read, is_own = np.full(len(roles), -1), rows < len(roles)
        np.maximum.at(last_read, rows[is_own], owner[columns[is_own]])
        of_periods = self.stage == Stage.PERIODS
        may_tie = np.isin(roles, [Role.LIMIT] if of_periods else [Role.LIMIT, Role.USER])
        is_tied = may_tie & (last_read >= 0)  # such as a ramp, with its later period
        alone = np.flatnonzero(~is_tied & ((roles != Role.LAW) | self._is_last_try) & of_periods)
        self.group[np.flatnonzero(is_tied)] = last_read[is_tied]
        self.group[alone] = count + np.arange(len(alone))
        weights = np.append(np.ones(count), np.where(roles[alone] == Role.LAW, _LAST_RESORT, 1.0))
        if of_periods and self.largest > 0:  # small misses weigh more, to gather in few periods
            weights[:count] = 1.25 / (self.needs[:count] / self.largest + 0.25)
        return weights

    def _group_share(self, share: Share, first_row: int, first_group: int) -> None:
        """Kirchhoff's current law gives way where the load may be more than the grid can carry."""
        template, rows = share.grid.template, first_row + np.arange(len(share.row))
        is_current = share.row < template.rows["kcl_imag"].stop
        is_lost = share.iterate.has_no_flow[share.copy] | self._is_last_try
        gives = share.is_limit() | (is_current & is_lost)
        self.group[rows[gives]] = first_group + share.copy[gives]
        is_rating = np.isin(share.row, np.r_[template.rows["flow_limit"]])
        self.give[rows[is_rating]] = 2 * template.row_bounds[1, share.row[is_rating]]
        copy, column = share.places
        gives = ~share.has_row() & ~np.isin(column, np.r_[template.columns["injector_control"]])
        self.group[self.assembly.program.count + share.numbers[gives]] = first_group + copy[gives]

    def take(self, x: np.ndarray, duals: np.ndarray) -> None:
        self.x, self.duals, self.needs = x, duals, self._elastic.needs(x)

    def _allowance(self, grid: GridModel) -> tuple[np.ndarray, np.ndarray | None]:
        needs = self.needs_of(grid) if grid.is_elastic else np.zeros(len(grid.iterate))
        share = 0.02 if self.count <= 2 else 0.3  # at first, to find the very worst limits
        return USUAL_WIDTH * np.maximum(share * needs, self.floor), needs

    def _review(self, step: Step) -> str:
        """The weights change from round to round, so only the pull keeps the steps short."""
        if self.stage == Stage.BLOCKS:
            return ""
        violation, _, fault = self.verdict = step.follow(self.control, self._allowance, None)[0]
        largest, total = self.largest, self.needs.sum()
        # The pull toward the last point must not be what keeps the limits from holding.
        is_proven = self._pull <= 5 * largest and total > 0.8 * self._last_total
        self._last_total = total
        if largest > TOLERANCE:
            self._pull = min(self._pull, 2 * largest)
        if TOLERANCE < largest < _CLEAR and self.options is _ROUGH:
            self.options, is_proven = _FINE, False
        is_clear = largest > 100 * _CLEAR and self.count >= self.most // 2
        if is_proven and is_clear and violation < np.inf:
            return ""
        if violation < 0.1 * USUAL_WIDTH * max(1.0, largest) and self._add_outages():
            self._since_news, self._last_total = 0, np.inf
            return "an outage still violates a limit"
        is_over = not fault and (largest <= TOLERANCE or is_proven)
        return "" if is_over else "the least infeasible point still moves"

    def _finished(self, outcome: routes.Outcome) -> routes.Outcome:
        return outcome

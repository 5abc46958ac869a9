"""Rounds toward the least infeasible point, in which rows give way by their roles.

Those with a dual are then the ones that cannot hold together. The limits come in rounds, as ever:
if some of them cannot hold, then all of them cannot.
"""

from collections.abc import Mapping
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from rpf_opt.blocks.copies.periods import PeriodCopies
from rpf_opt.nlp import routes
from rpf_opt.nlp.elastic import Elastic, Elasticity
from rpf_opt.nlp.plugin import InProcessIpopt
from rpf_opt.nlp.roles import Role, role_of
from rpf_opt.solving.engine.assembly import Assembly, GridPart
from rpf_opt.solving.engine.backend import Backend, RoundRequest
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.in_process import InProcess
from rpf_opt.solving.engine.iterate import TOLERANCE
from rpf_opt.solving.engine.rounds import Rounds
from rpf_opt.solving.engine.screening import USUAL_WIDTH, widths
from rpf_opt.solving.engine.security import Security
from rpf_opt.solving.engine.settings import Settings
from rpf_opt.solving.engine.steps import Step
from rpf_opt.solving.engine.workspace import Workspace

RHO_WEIGHT = 1e3  # of rho in the objective, which keeps a small one above IPOPT's barrier terms
_WEIGHT_OF_A_LAW = 100.0  # beside a limit's weight of 1, so that a law gives way last
# The least miss that a rough solve can tell from none, as a share of a limit's width.
_ROUGH_RESOLUTION = 1e-4
# The weight of the proximal term, per squared width: at most this on one variable, and this on
# all of a copy's together.
_PROXIMAL_WEIGHT = 1e-2
_PROXIMAL_WEIGHT_OF_A_COPY = 4.0
# A copy gets another limit if it exceeds that by this share of its present miss. The first rounds
# are stricter, to find the very worst limits.
_EARLY_ROUNDS = 2
_EARLY_TOLERANCE = 0.02
_LATER_TOLERANCE = 0.3

_ACCURATE_OPTIONS = {
    "max_iter": 300,
    "mu_init": 1e-3,
    "bound_mult_init_val": 1e-2,
    "mumps_pivot_order": 6,
    "min_refinement_steps": 0,
}
_ROUGH_OPTIONS = _ACCURATE_OPTIONS | {
    "tol": 1e-5,
    "constr_viol_tol": 1e-6,
    "acceptable_tol": 1e-2,
    "acceptable_constr_viol_tol": 1e-4,
    "acceptable_compl_inf_tol": 1e-5,
    "acceptable_iter": 3,
}


class Stage(Enum):
    """What gives way. A battery's ratings never do, nor the bounds of a user's variables."""

    BLOCKS = auto()  # Kirchhoff's laws in plain blocks, for the least rho
    PERIODS = auto()  # all of a period's limits by one share of their widths, and each user's row
    OUTAGES = auto()  # the same for each outage, with the users' rows that read it


class ElasticRounds(Rounds):
    """With `is_last_try`, the laws give way as well. The model's objective must be switched off.

    Rows and bounds give way in groups: each copy's limits together, and each other row alone.

    Attributes:
        elastic: The grids whose limits give way.
        group: For each row and then each variable of the program, its group, or -1 if it must hold.
        give: For the same, how far it moves when its group gives way by 1.
        needs: How far each group has given way. The copies come first, and then the single rows.
    """

    most_rounds = 12

    def __init__(
        self,
        workspace: Workspace,
        defaults: Mapping[str, Any],
        stage: Stage,
        is_last_try: bool,
        securities: list[Security],
    ) -> None:
        super().__init__(workspace, defaults, {})
        self.stage, self._is_last_try, self.securities = stage, is_last_try, securities
        self.elastic = [each.grid for each in securities] or list(workspace.periods.values())
        self.grids = (
            [] if stage == Stage.BLOCKS else [*workspace.intact, *(s.grid for s in securities)]
        )
        self.options: Mapping[str, Any] = _ROUGH_OPTIONS
        if stage == Stage.BLOCKS:
            self.options = {"mu_strategy": "monotone" if is_last_try else "adaptive"}
        self.needs = np.zeros(0)
        self._proximal_factor, self._last_total = 1.0, np.inf

    def run(self) -> routes.Outcome:
        self.workspace.leave_networks()
        for grid in self.elastic:
            grid.method = replace(grid.method, limits_give_way=True)
            grid.iterate.used[grid.iterate.in_full_space], grid.iterate.duals[:] = False, 0.0
        try:
            return super().run()
        finally:
            for grid in self.elastic:
                grid.method = replace(grid.method, limits_give_way=False)

    @property
    def floor(self) -> float:
        return _ROUGH_RESOLUTION if self.options is _ROUGH_OPTIONS else TOLERANCE

    @property
    def largest(self) -> float:
        return float(np.abs(self.needs).max(initial=0.0))

    def needs_of(self, grid: GridModel) -> np.ndarray:
        sizes = [len(each.iterate) for each in self.elastic[: self.elastic.index(grid)]]
        return self.needs[sum(sizes) :][: len(grid.iterate)]

    def missed(self, grid: GridModel) -> np.ndarray:
        return grid.iterate.numbers[self.needs_of(grid) > self.floor]

    @cached_property
    def _backend(self) -> Backend:
        tee = self.workspace.settings.tee and bool(self.grids)
        return InProcess(self.workspace.model, Settings(InProcessIpopt(), {}, tee, "auto"))

    def _solve(self) -> routes.Outcome:
        self._linearise()
        request = RoundRequest(
            defaults=self.defaults,
            trust_radius=self.control.radius,
            barrier_parameter=1.0,
            qp_tolerance=0.1 * self.floor,
            tries_ipopt_after_qp=True,
            relaxation=self,
        )
        return self._backend.solve(self.grids, request)

    def relax(self, assembly: Assembly) -> tuple[Elastic, np.ndarray]:
        program, data, self.assembly = assembly.program, assembly.data, assembly
        self.roles = np.array([role_of(each) for each in assembly.problem.constraints], dtype=int)
        self.group, proximal_weights = (
            np.full(program.count + program.size, -1),
            np.zeros(program.size),
        )
        if self.stage == Stage.BLOCKS:
            balances = np.flatnonzero(self.roles == Role.BALANCE)
            self.group[balances], self.give = np.arange(len(balances)), np.ones(len(self.group))
            weights = np.full(len(balances), RHO_WEIGHT)
        else:
            self._scales = self._scales_of(assembly)
            lower, upper = np.r_[data.row_lower, data.lower], np.r_[data.row_upper, data.upper]
            self.give = widths(lower, upper, self._scales)
            weights = self._group_limits()
            proximal_weights = self._proximal_weights(len(weights))
        elasticity = Elasticity(self.group, self.give, weights, self.stage == Stage.BLOCKS)
        self._elastic = Elastic(program, data, elasticity)
        return self._elastic, proximal_weights

    def _scales_of(self, assembly: Assembly) -> np.ndarray:
        """What each row and variable is measured against. A user's row has no known unit."""
        count, parts = assembly.program.count, assembly.parts
        scales = np.full(len(self.group), min(part.grid.template.power_scale for part in parts))
        scales[np.flatnonzero(self.roles == Role.USER)] = 1.0
        for part, first in zip(parts, assembly.first_rows, strict=False):
            template = part.grid.template
            of_rows = np.r_[
                np.full(template.limits.start, template.power_scale), template.limit_scales
            ]
            scales[first : first + len(part.row)] = of_rows[part.row]
            scales[count + part.numbers] = template.column_scales[part.places[1]]
        return scales

    def _proximal_weights(self, groups: int) -> np.ndarray:
        """None lies on what the equations set, since there it could keep a limit broken."""
        program = self.assembly.program
        reach = np.full(program.size, np.inf)
        for part in self.assembly.parts:
            copy, column = part.places
            is_lost = part.iterate.has_no_flow[copy] | self._is_last_try
            own = part.numbers[is_lost | ~np.isin(column, part.grid.template.dependent)]
            least = USUAL_WIDTH * self._scales[program.count + own]
            reach[own] = self.give[program.count + own].clip(least)
            decisions = part.column[:, part.grid.decided]
            ranges = np.broadcast_to(part.grid.scale, decisions.shape)[decisions >= 0]
            np.maximum.at(reach, decisions[decisions >= 0], ranges)
        pulled = max(np.isfinite(reach).sum(), 1)
        return (
            self._proximal_factor
            * min(_PROXIMAL_WEIGHT, _PROXIMAL_WEIGHT_OF_A_COPY * groups / pulled)
            / reach**2
        )

    def _group_limits(self) -> np.ndarray:
        """Returns the groups' weights."""
        assembly, roles, count = self.assembly, self.roles, 0
        owner = np.full(assembly.program.size, -1)  # each variable's copy, as a group
        for part, first in zip(assembly.parts, assembly.first_rows, strict=False):
            if part.grid.method.limits_give_way:
                owner[part.numbers] = count + part.places[0]
                self._group_grid(part, first, count)
                count += len(part.iterate)
        rows, columns = assembly.program.jacobian_entries
        last_read, is_own = np.full(len(roles), -1), rows < len(roles)
        np.maximum.at(last_read, rows[is_own], owner[columns[is_own]])
        of_periods = self.stage == Stage.PERIODS
        may_tie = np.isin(roles, [Role.LIMIT] if of_periods else [Role.LIMIT, Role.USER])
        is_tied = may_tie & (last_read >= 0)  # such as a ramp, with its later period
        alone = np.flatnonzero(~is_tied & ((roles != Role.LAW) | self._is_last_try) & of_periods)
        self.group[np.flatnonzero(is_tied)] = last_read[is_tied]
        self.group[alone] = count + np.arange(len(alone))
        weights = np.append(
            np.ones(count), np.where(roles[alone] == Role.LAW, _WEIGHT_OF_A_LAW, 1.0)
        )
        if of_periods and self.largest > 0:  # small misses weigh more, to gather in few periods
            weights[:count] = 1.25 / (self.needs[:count] / self.largest + 0.25)
        return weights

    def _group_grid(self, part: GridPart, first_row: int, first_group: int) -> None:
        """Kirchhoff's current law gives way where the load may be more than the grid can carry."""
        template, rows = part.grid.template, first_row + np.arange(len(part.row))
        is_current = part.row < template.rows["kcl_imag"].stop
        is_lost = part.iterate.has_no_flow[part.copy] | self._is_last_try
        gives = part.is_limit() | (is_current & is_lost)
        is_given = self._what_is_given(part)
        stands_for = part.iterate.column_of(part.row)
        gives &= ~((stands_for >= 0) & is_given[part.copy, stands_for])
        self.group[rows[gives]] = first_group + part.copy[gives]
        is_rating = np.isin(part.row, np.r_[template.rows["flow_limit"]])
        squares = template.row_bounds[1, part.row[is_rating]] * part.row_scale[is_rating]
        self.give[rows[is_rating]] = 2 * squares
        copy, column = part.places
        gives = ~part.has_row() & ~np.isin(column, np.r_[template.columns["injector_control"]])
        gives &= ~is_given[copy, column]
        self.group[self.assembly.program.count + part.numbers[gives]] = first_group + copy[gives]

    def _what_is_given(self, part: GridPart) -> np.ndarray:
        """The variables whose bounds state a fact, and are no limit that could be eased.

        These are a switch, a corrective move, a voltage that is held at one value, and the power
        of a unit for which the table says what is available.
        """
        iterate, template = part.iterate, part.grid.template
        is_given = np.zeros(iterate.values.shape, dtype=bool)
        for name in ("closed", "move"):
            is_given[:, template.columns.get(name, slice(0))] = True
        if isinstance(iterate.copies, PeriodCopies):
            vm, power = template.columns["vm"], template.columns["gen_p"]
            is_given[:, vm] = ~iterate.movable[:, vm] & (not self._is_last_try)
            is_given[:, power] = ~np.isnan(iterate.copies.table.available)
        return is_given

    def take(self, x: np.ndarray, duals: np.ndarray) -> None:
        self.x, self.duals, self.needs = x, duals, self._elastic.needs(x)

    def _allowance(self, grid: GridModel) -> tuple[np.ndarray, np.ndarray | None]:
        needs = self.needs_of(grid) if grid in self.elastic else np.zeros(len(grid.iterate))
        share = _EARLY_TOLERANCE if self.count <= _EARLY_ROUNDS else _LATER_TOLERANCE
        return USUAL_WIDTH * np.maximum(share * needs, self.floor), needs

    def _review(self, step: Step) -> str:
        """The weights change from round to round, so only the proximal term keeps steps short."""
        if self.stage == Stage.BLOCKS:
            return ""
        violation, _, fault = self.verdict = step.follow(self.control, self._allowance, None)[0]
        largest, total = self.largest, self.needs.sum()
        # The proximal term must not be what keeps the limits from holding.
        is_proven = self._proximal_factor <= 5 * largest and total > 0.8 * self._last_total
        self._last_total = total
        if largest > TOLERANCE:
            self._proximal_factor = min(self._proximal_factor, 2 * largest)
        if TOLERANCE < largest < _ROUGH_RESOLUTION and self.options is _ROUGH_OPTIONS:
            self.options, is_proven = _ACCURATE_OPTIONS, False
        is_clear = largest > 100 * _ROUGH_RESOLUTION and self.count >= self.most_rounds // 2
        if is_proven and is_clear and violation < np.inf:
            return ""
        if violation < 0.1 * USUAL_WIDTH * max(1.0, largest) and self._add_outages():
            self._rounds_since_addition, self._last_total = 0, np.inf
            return "an outage still violates a limit"
        is_over = not fault and (largest <= TOLERANCE or is_proven)
        return "" if is_over else "the least infeasible point still moves"

    def _finished(self, outcome: routes.Outcome) -> routes.Outcome:
        return outcome

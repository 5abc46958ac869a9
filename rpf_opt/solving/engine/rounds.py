"""The one loop: solve, check the answer exactly, add what it lacks, and solve again."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.errors import listing
from rpf_opt.nlp import routes
from rpf_opt.nlp.progress import Progress
from rpf_opt.nlp.step_control import StepControl
from rpf_opt.nlp.structure import active
from rpf_opt.nlp.values import value_of
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.in_process import Effort, InProcess
from rpf_opt.solving.engine.iterate import TOLERANCE
from rpf_opt.solving.engine.other_solver import solve_written
from rpf_opt.solving.engine.steps import Step, Verdict
from rpf_opt.solving.engine.study import Study

_AIM = 1e-8  # p.u.: of every violation
_STILL = 1e-9  # of the objective: what the last step may be worth
_OTHERS = 50  # times those two, where a user has chosen the solver or its options
_NEAR, _ROUGH = 1e-2, 1e-4  # the same two, where a network's rounds end and outages are screened
_NETWORK_ROUNDS = 8
_DAMPING = 1e-8  # of the objective: no direction is left flat
_NUDGE = 1e-4  # p.u.
_UPSET = 3e-2  # IPOPT's barrier parameter after a violation of 1 p.u.
_OF_NEWS = 0.03  # the violation that a new outage or a battery's direction counts for


class Rounds:
    """Toward the optimum. The diagnosis runs the same loop toward the least infeasible point.

    `defaults` are IPOPT's, and `haste` joins them where it gets copies in this process.
    """

    most = 40  # rounds in a row, without a new outage or a battery's direction

    def __init__(self, study: Study, defaults: Mapping[str, Any], haste: Mapping[str, Any]) -> None:
        self.study, self.defaults, self._haste = study, defaults, haste
        self.grids, self.securities = study.grids, list(study.securities.values())
        self.count, self.verdict, self.control = 0, Verdict(), StepControl()
        self.intact_holds = False  # a round has met the limits of the intact grids
        self._objective = next(iter(active(study.model, pyo.Objective)), None)
        self._sense = 1.0 if self._objective is None else float(self._objective.sense)
        self._worth, self._since_news, self._is_assembled = 1.0, 0, True
        self._damping = _DAMPING
        self._looseness = 1 if study.settings.is_left_to_us else _OTHERS

    def run(self) -> routes.Outcome:
        limit = float(self.study.settings.options.get("max_wall_time", np.inf))
        deadline, fault = time.monotonic() + limit, "no step has a solution"
        for grid in self.grids:
            grid.start()
        self._guess_prices()
        with Progress(wanted=not self.study.settings.tee) as progress:
            while self._since_news < self.most:
                self.count, self._since_news = self.count + 1, self._since_news + 1
                step = Step(self.study.model, self.grids)
                if not (outcome := self._solve()).solved:
                    if not (self._leave_networks(step) or self.control.widen()):
                        return outcome
                elif not (fault := self._review(step)):
                    return self._finished(outcome)
                if self.is_reduced and time.monotonic() > deadline:
                    return replace(outcome, ending=Ending.maxTimeLimit, message="the time ran out")
                if progress.is_shown and progress.is_due():
                    progress.show(f"round {self.count}", f"violation {self.verdict.violation:.1e}")
        message = f"the rounds did not settle: after {self.count}, {fault}"
        return replace(outcome, ending=Ending.maxEvaluations, message=message)

    @property
    def is_reduced(self) -> bool:
        return any(len(grid.reduced) for grid in self.grids)

    @cached_property
    def _in_process(self) -> InProcess:
        return InProcess(self.study.model, self.study.settings)

    def _solve(self) -> routes.Outcome:
        model, (solver, options, tee, *_) = self.study.model, self.study.settings

        def as_it_stands() -> routes.Outcome:
            return routes.run(solver, model, options, tee, self.defaults)

        self._is_assembled = any(grid.iterate.on.any() for grid in self.grids)
        if not self._is_assembled:
            outcome = as_it_stands()
            for grid in self.grids if outcome.solved else ():
                grid.iterate.take(outcome.bound_dual, self._sense)
            return outcome
        if any(len(grid.iterate.contradictions()) for grid in self.grids):
            return routes.Outcome("rpf.solve", Ending.infeasible, "a variable's bounds cross")
        self._linearise()
        if not self.study.settings.is_in_process:
            return solve_written(model, self.grids, self.control.radius, as_it_stands)
        upset = float(np.clip(_UPSET * self.verdict.violation, 1e-6, 1.0))
        defaults, tolerance = {**self.defaults, **self._haste}, 0.01 * _STILL * self._worth
        effort = Effort(
            defaults, self.control.radius, upset, tolerance, not self._haste and self.count == 1
        )
        return self._in_process.solve(self.grids, effort)

    def _cost(self) -> float:
        """The minimised objective; infinite where it has no value."""
        cost = 0.0 if self._objective is None else value_of(self._objective)
        return self._sense * cost if np.isfinite(cost) else np.inf

    def _guess_prices(self) -> None:
        """The first Hessians need a price of the losses: what the generators ask on average."""
        for grid in (each for each in self.study.periods.values() if len(each.reduced)):
            iterate, template, costs = grid.iterate, grid.template, []
            if iterate.duals.any() or self._objective is None:
                continue
            powers = iterate.values[:, template.columns["gen_p"]]
            for values in (
                powers + _NUDGE * template.slack.shift[: powers.shape[1]],
                powers.copy(),
            ):
                powers[:] = values
                iterate.load()
                costs.append(self._cost())
            price = (costs[0] - costs[1]) / _NUDGE / iterate.duals[:, template.slack_rows].size
            iterate.duals[:, template.slack_rows] = -price if np.isfinite(price) else 0.0

    def _linearise(self) -> None:
        intact = [grid for grid in self.grids if grid.intact is None]
        if self.is_reduced and self._objective is not None:
            # Costs may cancel, so the load at its price counts as well.
            sizes = [abs(self._cost()), sum(grid.worth_of_load() for grid in intact), 1.0]
            self._worth = float(max(filter(np.isfinite, sizes)))
        for grid in self.grids:
            grid.linearise()
        for grid in intact:
            grid.convexify(
                [each for each in self.grids if each.intact is grid], self._damping * self._worth
            )

    def _review(self, step: Step) -> str:
        """Mend the model for the next round, and say what is still wrong, if anything."""
        change = step.size()[1] / self._worth
        is_still = change <= self._looseness * _STILL
        cost = None if is_still else self._cost
        self.verdict, is_held = step.follow(self.control, self._allowance, cost)
        moves = f"the last step was still worth {change:.1g} of the objective"
        fault = self.verdict.fault or moves * (is_held or not is_still) or self._check_readers()
        if is_still and not is_held:  # only a drift along ties can now keep a limit from holding
            self._damping = min(100 * self._damping, 1e-2)
        elif change > 1e3 * _STILL:
            self._damping = _DAMPING
        is_rough = is_held or change > _ROUGH or self.verdict.violation > _NEAR
        if any(grid.sensitivities is not grid.exact for grid in self.grids):
            if not is_rough or self.count >= _NETWORK_ROUNDS:
                self._leave_networks()
            return "the answer rests on the surrogate"
        if fault and is_rough:
            return fault
        self.intact_holds |= not fault and not any(len(each.needed) for each in self.securities)
        news = self._add_outages()
        if not (news or fault) and self.study.directions.close():
            news = "a battery still charges and discharges at once"
        if news:
            self._since_news, self.verdict = 0, self.verdict._replace(violation=_OF_NEWS)
            self._damping = _DAMPING
            self.control.forget()
        return news or fault

    def _allowance(self, grid: GridModel) -> tuple[np.ndarray, np.ndarray | None]:
        return np.where(grid.iterate.in_full_space, TOLERANCE, self._looseness * _AIM), None

    def _leave_networks(self, failed: Step | None = None) -> bool:
        """False if the rounds were exact already."""
        if (learned := self.study.leave_networks()) and failed is not None:
            failed.undo()
        for grid in learned:
            self.control, self._damping = StepControl(), _DAMPING
            grid.start()
        return bool(learned)

    def _add_outages(self) -> str:
        lost = [k for each in self.securities for k in each.branches(each.add_violated())]
        return f"the loss of branch {listing(lost)} still violates a limit" * bool(lost)

    def _check_readers(self) -> str:
        """A constraint that reads voltages may turn a small change of theirs into a large one."""
        for constraint in self.study.readers if self.is_reduced else ():
            low, _, high = constraint.to_bounded_expression()
            size = max([1.0, *(abs(value_of(end)) for end in (low, high) if end is not None)])
            # Absolute, but for a bound so large that a solver's last digits would decide.
            if not (excess := routes.violation(constraint) * min(size, 100.0)) <= 0.5 * TOLERANCE:
                return f"the exact power flow violates {constraint.name} by {excess:.2g}"
        return ""

    def _finished(self, outcome: routes.Outcome) -> routes.Outcome:
        if not self._is_assembled:
            return outcome
        if not (worst := max(grid.largest_residual() for grid in self.grids)) <= TOLERANCE:
            message = f"its point violates the grid's equations by {worst:.2g}"
            return replace(outcome, ending=Ending.other, message=message)
        for grid in self.grids:
            grid.complete_duals()
        if self.study.settings.is_in_process:
            self._in_process.fill_suffixes()
        objective = None if self._objective is None else self._sense * self._cost()
        return replace(outcome, objective=objective)

"""The one loop for periods and outages: solve, check exactly, add what is missing, solve again."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.nlp import deadline, routes
from rpf_opt.nlp.progress import Progress
from rpf_opt.nlp.step_control import StepControl
from rpf_opt.nlp.structure import active
from rpf_opt.nlp.values import value_of
from rpf_opt.solving.engine.backend import Backend, RoundRequest
from rpf_opt.solving.engine.barrier import Barrier
from rpf_opt.solving.engine.duals import complete_duals
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.in_process import InProcess
from rpf_opt.solving.engine.iterate import TOLERANCE
from rpf_opt.solving.engine.steps import Step, Verdict
from rpf_opt.solving.engine.through_pyomo import ThroughPyomo
from rpf_opt.solving.engine.workspace import Workspace

# The rounds have converged when no limit is exceeded by more than the first of these, in p.u., and
# the last step changed the objective by no more than the second, as a share of its size.
_VIOLATION_TOLERANCE = 1e-8
_STEP_TOLERANCE = 1e-9
# Both are this many times wider where the user has chosen the solver or its options, whose own
# tolerances would not reach them.
_WIDENING_FOR_OTHER_SOLVERS = 50
# The same two, for a rough solution. A surrogate is then left, and outages are screened.
_ROUGH_VIOLATION = 1e-2
_ROUGH_STEP = 1e-4
_MOST_ROUNDS_ON_A_NETWORK = 8

# The weight of a proximal term, as a share of the objective's size. It starts small, and grows
# when only a drift between equally cheap points keeps a limit from holding.
_LEAST_DAMPING = 1e-8
_MOST_DAMPING = 1e-2
_DAMPING_GROWTH = 100
_STEP_THAT_RESETS_DAMPING = 1e3 * _STEP_TOLERANCE

# A warm start's barrier parameter follows the last violation: this much for each p.u. of it.
_BARRIER_PER_VIOLATION = 3e-2
_BARRIER_RANGE = (1e-6, 1.0)
# In p.u.: the violation that a new outage or a device's restriction counts as, for that purpose.
_VIOLATION_OF_AN_ADDITION = 0.03

# An objective that is over this many times what varies in it is mostly a constant.
_MOST_COST_PER_VARIATION = 10.0
_PRICE_PERTURBATION = 1e-4  # p.u.: of the finite difference that gives the first prices
# A user's constraint holds absolutely up to a bound of this size, and relatively beyond it.
_LARGEST_ABSOLUTE_BOUND = 100.0

OUT_OF_TIME = routes.Outcome("rpf.solve", Ending.maxTimeLimit, "the time limit was reached")


class Rounds:
    """Toward the optimum. The diagnosis runs the same loop toward the least infeasible point.

    `defaults` are IPOPT's options. `early_exit_options` join them where it gets copies as arrays.
    """

    most_rounds = 40  # in a row, without a new outage or a device's restriction

    def __init__(
        self,
        workspace: Workspace,
        defaults: Mapping[str, Any],
        early_exit_options: Mapping[str, Any],
    ) -> None:
        self.workspace, self.defaults = workspace, defaults
        self.grids = workspace.grids
        self.securities = list(workspace.securities.values())
        self.count = 0
        self.verdict = Verdict()
        self.control = StepControl()
        self.intact_holds = False  # a round has met the limits of the intact grids
        self._early_exit_options = early_exit_options
        self._objective = next(iter(active(workspace.model, pyo.Objective)), None)
        self._sense = 1.0 if self._objective is None else float(self._objective.sense)
        self._objective_size = 1.0
        self._first_cost: float | None = None
        self._rounds_since_addition = 0
        self._has_rows_in_arrays = True
        self._damping = _LEAST_DAMPING
        self._barrier: Barrier | None = None
        self._widening = 1 if workspace.settings.may_use_qp_solver else _WIDENING_FOR_OTHER_SOLVERS

    def run(self) -> routes.Outcome:
        settings = self.workspace.settings
        fault = "no step has a solution"
        for grid in self.grids:
            grid.start()
        self._guess_prices()
        if self.grids and all(grid.is_costly for grid in self.grids):
            self._barrier = Barrier(self.grids)
        with Progress(wanted=not settings.tee) as progress:
            while self._rounds_since_addition < self.most_rounds:
                if deadline.has_passed():
                    return OUT_OF_TIME
                self.count += 1
                progress.stage = f"round {self.count}"
                self._rounds_since_addition += 1
                step = Step(self.workspace.model, self.grids)
                outcome = self._solve()
                if outcome.solved:
                    fault = self._review(step)
                    if not fault:
                        return self._finished(outcome)
                elif not (self._leave_networks(step) or self.control.widen()):
                    return outcome
                if progress.is_shown and progress.is_due():
                    progress.show(f"round {self.count}", f"violation {self.verdict.violation:.1e}")
        message = f"the rounds did not settle: after {self.count}, {fault}"
        return replace(outcome, ending=Ending.maxEvaluations, message=message)

    @property
    def is_reduced(self) -> bool:
        return any(len(grid.reduced) for grid in self.grids)

    @cached_property
    def _backend(self) -> Backend:
        model, settings = self.workspace.model, self.workspace.settings
        return (
            InProcess(model, settings) if settings.takes_arrays else ThroughPyomo(model, settings)
        )

    def _solve(self) -> routes.Outcome:
        self._has_rows_in_arrays = any(grid.iterate.on.any() for grid in self.grids)
        if not self._has_rows_in_arrays:
            return self._solve_as_it_stands()
        if any(len(grid.iterate.contradictions()) for grid in self.grids):
            return routes.Outcome("rpf.solve", Ending.infeasible, "a variable's bounds cross")
        self._linearise()
        barrier = np.clip(_BARRIER_PER_VIOLATION * self.verdict.violation, *_BARRIER_RANGE)
        if self._barrier is not None and not self.verdict.fault:
            barrier = 0.0  # it goes on as planned
        request = RoundRequest(
            defaults=self.defaults,
            trust_radius=self.control.radius,
            barrier_parameter=float(barrier),
            qp_tolerance=0.01 * _STEP_TOLERANCE * self._objective_size,
            tries_ipopt_after_qp=not self._early_exit_options and self.count == 1,
            early_exit_options=self._early_exit_options,
            barrier=self._barrier,
        )
        return self._backend.solve(self.grids, request)

    def _solve_as_it_stands(self) -> routes.Outcome:
        """A secure OPF has only Pyomo's own rows, until its first outage is put to use."""
        model, settings = self.workspace.model, self.workspace.settings
        outcome = routes.run(
            settings.solver, model, settings.options_for_a_run, settings.tee, self.defaults
        )
        if outcome.solved:
            for grid in self.grids:
                grid.iterate.take(outcome.bound_dual, self._sense)
        return outcome

    def _cost(self) -> float:
        """The minimised objective. It is infinite where it has no value."""
        cost = 0.0 if self._objective is None else value_of(self._objective)
        return self._sense * cost if np.isfinite(cost) else np.inf

    def _guess_prices(self) -> None:
        """The first Hessians need a price of the losses: what the generators ask on average."""
        for grid in self.workspace.periods.values():
            iterate, template = grid.iterate, grid.template
            if not len(grid.reduced) or iterate.duals.any() or self._objective is None:
                continue
            powers = iterate.values[:, template.columns["gen_p"]]
            raised = powers + _PRICE_PERTURBATION * template.slack.shift[: powers.shape[1]]
            costs = []
            for values in (raised, powers.copy()):
                powers[:] = values
                iterate.load()
                costs.append(self._cost())
            balances = iterate.duals[:, template.slack_rows].size
            price = (costs[0] - costs[1]) / _PRICE_PERTURBATION / balances
            iterate.duals[:, template.slack_rows] = -price if np.isfinite(price) else 0.0

    def _linearise(self) -> None:
        intact = [grid for grid in self.grids if grid.intact is None]
        if self.is_reduced and self._objective is not None:
            self._objective_size = self._size_of_the_objective(intact)
        for grid in self.grids:
            grid.linearise()
        for grid in intact:
            outages = [each for each in self.grids if each.intact is grid]
            grid.convexify(outages, self._damping * self._objective_size)

    def _size_of_the_objective(self, intact: list[GridModel]) -> float:
        """Costs may cancel, and a constant may swamp them, so the load at its price counts too."""
        cost, load = self._cost(), sum(grid.value_of_load() for grid in intact)
        if not np.isfinite(cost + load):
            return max(1.0, load) if np.isfinite(load) else 1.0
        if self._first_cost is None:
            self._first_cost = cost
        what_varies = max(load, abs(cost - self._first_cost))
        return max(1.0, load, min(abs(cost), _MOST_COST_PER_VARIATION * what_varies))

    def _review(self, step: Step) -> str:
        """Mend the model for the next round, and say what is still wrong, if anything."""
        if self._barrier is not None and self._barrier.is_rough:
            return self._review_rough(step, self._barrier)
        fault = self._review_solution(step)
        if fault and self._barrier is not None:
            self._barrier.go_back()
        return fault

    def _review_solution(self, step: Step) -> str:
        change = step.predicted_change() / self._objective_size
        has_converged = change <= self._widening * _STEP_TOLERANCE
        if any(grid.local.lacked_a_hessian(grid.iterate) for grid in self.grids):
            has_converged = False
        cost = None if has_converged else self._cost
        self.verdict, was_held_back = step.follow(self.control, self._allowance, cost)
        is_stationary = has_converged and not was_held_back
        if self.verdict.fault:
            fault = self.verdict.fault
        elif not is_stationary:
            fault = f"the last step was still worth {change:.1g} of the objective"
        else:
            fault = self._check_readers()

        if is_stationary:
            self._damping = min(_DAMPING_GROWTH * self._damping, _MOST_DAMPING)
        elif change > _STEP_THAT_RESETS_DAMPING:
            self._damping = _LEAST_DAMPING

        is_far = was_held_back or change > _ROUGH_STEP or self.verdict.violation > _ROUGH_VIOLATION
        if any(grid.is_on_network for grid in self.grids):
            if not is_far or self.count >= _MOST_ROUNDS_ON_A_NETWORK:
                self._leave_networks()
            return "the answer rests on the surrogate"
        if fault and is_far:
            return fault
        if not fault and not any(len(each.needed) for each in self.securities):
            self.intact_holds = True
        return self._add_what_is_missing(is_otherwise_done=not fault) or fault

    def _review_rough(self, step: Step, barrier: Barrier) -> str:
        """Add all that looks as if it will be missing, so that one more round may be enough."""
        rows_before = sum(grid.iterate.used.sum() for grid in self.grids)
        self.verdict = step.follow(self.control, self._allowance, None)[0]
        for grid in self.grids:
            grid.use_near_ratings()
        # A rough solution may miss a limit that it was given by a little, and that is no fault.
        if sum(grid.iterate.used.sum() for grid in self.grids) == rows_before:
            self.verdict = self.verdict._replace(fault="")
        if self.verdict.fault:
            barrier.repeat()
            return self.verdict.fault
        if (blur := barrier.blur()) is not None:
            self.workspace.review_devices(blur)
        barrier.go_on(was_reviewed=blur is not None)
        return "the solution is still rough"

    def _add_what_is_missing(self, is_otherwise_done: bool) -> str:
        """Outages that are violated, or else a device's restriction. Returns what was added for."""
        reason = self._add_outages()
        if not reason and is_otherwise_done:
            reason = self.workspace.review_devices()
        if reason:
            self._rounds_since_addition = 0
            self.verdict = self.verdict._replace(violation=_VIOLATION_OF_AN_ADDITION)
            self._damping = _LEAST_DAMPING
            self.control.forget()
        return reason

    def _allowance(self, grid: GridModel) -> tuple[np.ndarray, np.ndarray | None]:
        in_reduced_space = self._widening * _VIOLATION_TOLERANCE
        return np.where(grid.iterate.in_full_space, TOLERANCE, in_reduced_space), None

    def _leave_networks(self, failed: Step | None = None) -> bool:
        """Returns False if the rounds were exact already."""
        learned = self.workspace.leave_networks()
        if not learned:
            return False
        if failed is not None:
            failed.undo()
        self.control, self._damping = StepControl(), _LEAST_DAMPING
        for grid in learned:
            grid.start()
        return True

    def _add_outages(self) -> str:
        lost = [each.copies.in_words(each.add_violated()) for each in self.securities]
        return f"the loss of {max(lost, key=len)} still violates a limit" if any(lost) else ""

    def _check_readers(self) -> str:
        """A constraint that reads voltages may turn a small change of theirs into a large one."""
        if not self.is_reduced:
            return ""
        for constraint in self.workspace.readers:
            low, _, high = constraint.to_bounded_expression()
            size = max([1.0, *(abs(value_of(end)) for end in (low, high) if end is not None)])
            excess = routes.violation(constraint) * min(size, _LARGEST_ABSOLUTE_BOUND)
            if not excess <= 0.5 * TOLERANCE:
                return f"the exact power flow violates {constraint.name} by {excess:.2g}"
        return ""

    def _finished(self, outcome: routes.Outcome) -> routes.Outcome:
        if not self._has_rows_in_arrays:
            return outcome
        worst = max(grid.largest_residual() for grid in self.grids)
        if not worst <= TOLERANCE:
            message = f"its point violates the grid's equations by {worst:.2g}"
            return replace(outcome, ending=Ending.other, message=message)
        for grid in self.grids:
            complete_duals(grid)
        self._backend.fill_suffixes()
        objective = None if self._objective is None else self._sense * self._cost()
        return replace(outcome, objective=objective)

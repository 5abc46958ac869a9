"""One solve of a model with schedules, as a result."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.blocks.horizon import horizon_of
from rpf_opt.blocks.opf import tighten_costs
from rpf_opt.blocks.template import CONSTRAINTS, split
from rpf_opt.nlp import routes
from rpf_opt.nlp.plugin import InProcessIpopt, load_suffixes
from rpf_opt.nlp.problem import current_problem
from rpf_opt.solving import remarks
from rpf_opt.solving.attempt import Attempt, Compiled
from rpf_opt.solving.presolve import start_from_flows
from rpf_opt.solving.result import Result
from rpf_opt.solving.schedules import messages
from rpf_opt.solving.schedules.assembly import Assembly
from rpf_opt.solving.schedules.conflicts import Conflict
from rpf_opt.solving.schedules.draft import Draft
from rpf_opt.solving.schedules.plan import Plan, take_plan
from rpf_opt.solving.schedules.result import ScheduleResult, with_plans
from rpf_opt.solving.schedules.rounds import TOLERANCE, Rounds
from rpf_opt.solving.tolerances import default_options
from rpf_opt.solving.weights import cost_weights

# If a round fails although the limits can hold, the rounds start again from a point that keeps
# them, and then within these shares of the surrogate's range from it.
_TRUSTED = (None, None, 0.1, 0.02)


class ScheduleAttempt(Attempt):
    def __init__(
        self,
        model: Any,
        blocks: list[Any],
        schedules: list[Any],
        solver: Any,
        options: Mapping[str, Any],
        tee: bool,
    ) -> None:
        super().__init__(model, blocks, solver, options, tee)
        self.schedules = schedules
        self.drafts = [Draft(block) for block in schedules]
        self.conflict: Conflict | None = None

    def result(self, checked: Sequence[Any]) -> Result:
        for block in self.schedules:
            horizon_of(block).suffixes = {}
        with ExitStack() as self._stack:
            result = super().result(checked)
        splits = remarks.splits(draft.case for draft in self.drafts)
        return replace(result, message="; ".join([result.message, *splits]))

    def program(self) -> Compiled:
        """On a surrogate, with the corrections and the limits of the last round."""
        problem = current_problem(self.model)
        assembly = Assembly(problem, self.drafts, self.rounds.correctors)
        compiled = self._compiled(*assembly.program(), problem.free)
        for share in assembly.shares:
            columns = share.column[:, share.draft.template.columns["vm"]]
            compiled.magnitudes.extend(columns[columns >= 0].tolist())
        return compiled

    def _first_run(self) -> routes.Outcome:
        start_from_flows(self.blocks)
        return self._run()

    def _run(self) -> routes.Outcome:
        self.conflict, in_process = None, isinstance(self.solver, InProcessIpopt)
        if contradiction := messages.contradictions(self.drafts):
            return routes.Outcome("rpf.solve", Ending.infeasible, contradiction)
        defaults = default_options([*self.blocks, *(each.template.block for each in self.drafts)])

        def hand_over() -> routes.Outcome:
            return routes.run(self.solver, self.model, self.options, self.tee, defaults)

        options = {**self.solver.options, **self.options} if in_process else {}
        self.rounds = rounds = Rounds(
            self.model,
            self.drafts,
            None if in_process else hand_over,
            (defaults, options, self.tee),
            self._stack,
        )
        for share in _TRUSTED if rounds.correctors else (None, None):
            for corrector in rounds.correctors.values() if share else ():
                corrector.narrow(share or 0.0)
            outcome = rounds.optimise()
            # In process, only values that contradict each other end a round as infeasible.
            is_final = outcome.ending == Ending.infeasible and in_process
            is_final |= outcome.ending in (Ending.optimal, Ending.maxEvaluations)
            if is_final or self._cut_short(outcome):
                return outcome
            conflict = rounds.conflict()
            if conflict is not None and conflict.largest > TOLERANCE:
                self.conflict = conflict
                break
            if conflict is None and not in_process:
                return replace(outcome, ending=Ending.other) if rounds.correctors else outcome
        return replace(outcome, ending=Ending.other)

    def _restore(self) -> None:
        for draft in self.drafts:
            draft.restore()
        super()._restore()

    def _solved(self, outcome: routes.Outcome, checked: Sequence[Any]) -> Result:
        result = super()._solved(outcome, checked)
        objective = next(iter(self.rounds.objectives), None)
        plans: dict[str, Plan | None] = {}
        checks, notes = dict(result._checks), []
        for draft in self.drafts:
            draft.keep()
            self._note_suffixes(draft)
            costs, corrector = (
                list(draft.block.period_cost.values()),
                self.rounds.correctors.get(draft),
            )
            weights = cost_weights(self.model, objective, costs, outcome.dual)
            if None in weights:
                tighten_costs(draft.block, draft.case)
            sense = np.nan if objective is None else float(objective.sense)
            scale = sense / np.array([weight or 1.0 for weight in weights])
            plans[draft.block.name] = plan = take_plan(draft, corrector, scale)
            if corrector is not None:
                checks[draft.block.name] = check = messages.check(plan, corrector, self.rounds)
                notes += [check.message] * bool(check.message)
        message = "; ".join([messages.success(result.message, self.rounds), *notes])
        return with_plans(replace(result, message=message, _checks=checks), plans)

    def _note_suffixes(self, draft: Draft) -> None:
        """For the entries made so far. Those that are made later fetch their own."""
        horizon, template = draft.horizon, draft.template
        at_bounds = draft.at_bounds()
        sense = float(self.rounds.objectives[0].sense) if self.rounds.objectives else 1.0
        for name, side in (("dual", 0), ("ipopt_zL_out", sense), ("ipopt_zU_out", -sense)):
            suffix = self.model.component(name)
            if not (isinstance(suffix, pyo.Suffix) and suffix.active and suffix.import_enabled()):
                continue
            if side:
                values = np.where(side * at_bounds <= 0, 0.0, at_bounds)
                entries = list(zip(*horizon.made_at, horizon.made, strict=True))
            else:
                values = np.where(draft.on, draft.duals, np.nan)
                entries = [
                    (split(index)[0], template.places(kind)[split(index)[1]], entry)
                    for kind in CONSTRAINTS
                    for index, entry in horizon.components[kind].made().items()
                ]
            horizon.suffixes[name] = suffix, values
            for period, place, entry in entries:
                horizon.note(name, period, place, entry)

    def _unsolved(self, outcome: routes.Outcome, checked: Sequence[Any]) -> ScheduleResult:
        plans: dict[str, Plan | None] = dict.fromkeys(block.name for block in self.schedules)
        status = "infeasible" if outcome.ending == Ending.infeasible else "failed"
        message, clashes = outcome.message, []
        if self.conflict is not None:
            message = messages.conflict(self.conflict)
            if self.rounds.overlaps.closed:
                message = f"with each battery held to one direction in a period, {message}"
            elif self.conflict.beyond_reach:
                message = f"within the surrogate's reach, {message}"
            else:
                status, clashes = "infeasible", self.conflict.clashes
                for draft, misses in self.conflict.misses.items():
                    plan = take_plan(draft, self.rounds.correctors.get(draft), None)
                    plans[draft.block.name] = replace(plan, misses=misses)
        if status == "failed" and any(draft.is_learned for draft in self.drafts):
            message += "; polish=True goes on to the exact model"
        self._restore()
        load_suffixes(self.model, None)
        points = dict.fromkeys(block.name for block in self.blocks)
        return with_plans(Result(status, message, outcome.solver, _points=points), plans, clashes)

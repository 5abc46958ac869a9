"""One round on the in-process IPOPT, warm from the round before."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.nlp import routes
from rpf_opt.nlp.components import write
from rpf_opt.nlp.ipopt import Answer
from rpf_opt.nlp.options import with_defaults
from rpf_opt.nlp.plugin import load_suffixes
from rpf_opt.nlp.problem import Problem, problem_of
from rpf_opt.nlp.programs import Multipliers, run_program
from rpf_opt.nlp.stack import Stack
from rpf_opt.solving.schedules.assembly import Assembly
from rpf_opt.solving.schedules.correction import Corrector
from rpf_opt.solving.schedules.draft import Draft

TUNE: dict[str, Any] = {"all": {}, "cold": {}, "rough": {}, "warm": {}, "fine": {}}


class InProcess:
    def __init__(
        self,
        model: Any,
        drafts: Sequence[Draft],
        correctors: dict[Draft, Corrector],
        defaults: Mapping[str, Any],
        options: Mapping[str, Any],
        tee: bool,
    ) -> None:
        problem = problem_of(model)
        if problem.has_a_term_switched_off(problem.data()):
            problem = Problem(problem.structure, folded=True)
        self.model, self.assembly = model, Assembly(problem, drafts, correctors)
        self.defaults, self.options, self.tee = defaults, options, tee
        self.last: Answer | None = None
        self.is_patient = False

    def solve(self, rough: bool) -> routes.Outcome:
        program, data = self.assembly.program()
        low, high = self.assembly.reach()
        data = replace(data, lower=np.maximum(data.lower, low), upper=np.minimum(data.upper, high))
        settings = TUNE["all"] | (TUNE["rough"] if rough else {})
        settings |= TUNE["cold"] if self.last is None else TUNE["warm"] if rough else TUNE["fine"]
        settings = with_defaults(self.defaults, settings, self.options)
        answer = run_program(program, data, settings, self.tee, self._multipliers(program))
        print("round", rough, answer.message, answer.iterations, program.size, program.count)
        if answer.ending != Ending.optimal:
            self.last = None
            return routes.Outcome(routes.IN_PROCESS, answer.ending, answer.message)
        if (worst := answer.violations.max(initial=0.0)) > routes.ACCEPTED_VIOLATION and not rough:
            message = f"its point violates a constraint by {worst:.2g}"
            return routes.Outcome(routes.IN_PROCESS, Ending.other, message)
        self.last, sign = answer, self.assembly.problem.sign
        own = self.take(program, answer.x, sign * answer.duals, sign * answer.bound_duals)
        problem, size = self.assembly.problem, len(self.assembly.problem.free)
        part = replace(
            answer, problem=problem, duals=own, bound_duals=sign * answer.bound_duals[:size]
        )
        self._own = part
        return routes.Outcome(routes.IN_PROCESS, answer.ending, answer.message, part.dual)

    def take(
        self, program: Stack, x: np.ndarray, duals: np.ndarray, bound_duals: np.ndarray
    ) -> np.ndarray:
        """Load a point into the model and the drafts. Returns the duals of the model's own rows."""
        problem, (own, *others) = self.assembly.problem, program.split(duals)
        program.move(x)
        write(problem.free, x[: len(problem.free)])
        for embedding in problem.structure.embeddings:
            embedding.forward_pass()
        for share, each in zip(self.assembly.shares, others, strict=True):
            share.take(x, each, bound_duals)
        return own

    def finish(self) -> None:
        load_suffixes(self.model, self._own)

    def _multipliers(self, program: Stack) -> Multipliers | None:
        if self.last is None:
            return None
        sign, own = self.assembly.problem.sign, len(self.assembly.problem.constraints)
        shares = (sign * each.draft.duals[each.period, each.row] for each in self.assembly.shares)
        rows = np.concatenate([self.last.duals[:own], *shares])
        return {"rows": -rows, "bounds": -self.last.bound_duals}

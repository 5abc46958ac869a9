"""One round on the in-process IPOPT, warm from the round before."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.nlp import routes
from rpf_opt.nlp.components import write
from rpf_opt.nlp.ipopt import Answer
from rpf_opt.nlp.options import library_options, with_defaults
from rpf_opt.nlp.plugin import load_suffixes
from rpf_opt.nlp.problem import current_problem
from rpf_opt.nlp.programs import Multipliers, run_program
from rpf_opt.nlp.stack import Stack
from rpf_opt.solving.schedules.assembly import Assembly
from rpf_opt.solving.schedules.correction import Corrector
from rpf_opt.solving.schedules.draft import Draft
from rpf_opt.solving.tolerances import COLD_DISPATCH

_COLD_BARRIER = 0.1  # IPOPT's first barrier parameter
# IPOPT takes hundreds of iterations to prove infeasibility, which `conflicts` finds in one solve.
_IMPATIENT = {"max_resto_iter": 0, "expect_infeasible_problem": "yes"}
_IMPATIENT |= {"expect_infeasible_problem_ytol": 1e6}
_SMALL_AND_DENSE = {"mumps_pivot_order": 6, "min_refinement_steps": 0, "max_iter": 300}


class Effort(NamedTuple):
    tolerance: float | None  # of a rough round; None is the solver's own
    upset: float  # the barrier parameter that suits the changes since the last round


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
        self.model, self.assembly = model, Assembly(current_problem(model), drafts, correctors)
        self.defaults, self.options, self.tee = defaults, options, tee
        self.last: Answer | None = None
        self.is_patient = False

    def solve(self, effort: Effort) -> routes.Outcome:
        program, data = self.assembly.program()
        options = self.options
        if effort.tolerance is not None:  # the user's tolerances are for the answer
            options = {name: value for name, value in options.items() if not name.endswith("tol")}
        settings = library_options(with_defaults(self.defaults, self._settings(effort), options))
        answer = run_program(program, data, settings, self.tee, self._multipliers(program))
        if answer.ending != Ending.optimal:
            self.last, ending = None, answer.ending
            gave_up = ending == Ending.maxIterations and answer.iterations < settings["max_iter"]
            if gave_up or (ending == Ending.infeasible and not data.conflicts):
                return routes.Outcome(routes.IN_PROCESS, Ending.other, "it found no feasible point")
            return routes.Outcome(routes.IN_PROCESS, ending, answer.message)
        worst = answer.violations.max(initial=0.0)
        if effort.tolerance is None and not worst <= routes.ACCEPTED_VIOLATION:
            message = f"its point violates a constraint by {worst:.2g}"
            return routes.Outcome(routes.IN_PROCESS, Ending.other, message)
        self._barrier = 0.1 * (effort.tolerance or settings.get("tol", 1e-8))
        self.last, sign = answer, self.assembly.problem.sign
        own = self.take(program, answer.x, sign * answer.duals, sign * answer.bound_duals)
        problem, size = self.assembly.problem, len(self.assembly.problem.free)
        part = replace(
            answer, problem=problem, duals=own, bound_duals=sign * answer.bound_duals[:size]
        )
        self._own = part
        return routes.Outcome(routes.IN_PROCESS, answer.ending, answer.message, part.dual)

    def _settings(self, effort: Effort) -> dict[str, Any]:
        settings: dict[str, Any] = {} if self.is_patient else dict(_IMPATIENT)
        if any(share.corrector for share in self.assembly.shares):
            settings |= _SMALL_AND_DENSE
        elif self.last is None:
            settings |= COLD_DISPATCH
        if effort.tolerance is not None:
            settings |= {"tol": effort.tolerance, "constr_viol_tol": effort.tolerance}
            settings |= {"compl_inf_tol": 1e9, "dual_inf_tol": 1e9}
        if self.last is None or (barrier := max(self._barrier, effort.upset)) >= _COLD_BARRIER:
            return settings | {"warm_start_init_point": "no"}
        pushes = ("bound_push", "slack_bound_push", "mult_bound_push")
        settings |= {f"warm_start_{name}": 0.01 * barrier for name in pushes}
        return settings | {"warm_start_init_point": "yes", "mu_init": barrier}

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

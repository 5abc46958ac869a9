"""One round in this process: by PIQP if its program is quadratic, and otherwise by IPOPT."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyomo.opt import TerminationCondition as Ending
from scipy import sparse

from rpf_opt.errors import listing
from rpf_opt.nlp import qp, routes
from rpf_opt.nlp.elastic import Elastic
from rpf_opt.nlp.ipopt import Answer
from rpf_opt.nlp.options import library_options, with_defaults
from rpf_opt.nlp.plugin import load_suffixes
from rpf_opt.nlp.problem import Data, current_problem
from rpf_opt.nlp.programs import Multipliers, run_program
from rpf_opt.nlp.stack import Program, WithQuadraticTerm
from rpf_opt.solving.engine.assembly import Assembly
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.study import Settings
from rpf_opt.solving.tolerances import COLD_DISPATCH

_COLD_BARRIER = 0.1  # IPOPT's first barrier parameter
_DENSE = {"mumps_pivot_order": 6, "min_refinement_steps": 0, "max_iter": 300}
# Matching and iterative refinement each take as long as the rest, where copies are coupled.
_LEAN = {"mumps_permuting_scaling": 0, "min_refinement_steps": 0, "mumps_pivot_order": 0}


class Relaxation(Protocol):
    """Lets limits give way, and puts the sum of their misses in the objective's place."""

    options: Mapping[str, Any]

    def relax(self, assembly: Assembly) -> tuple[Elastic, np.ndarray]:
        """With a weak pull of each variable toward its start."""

    def take(self, x: np.ndarray, duals: np.ndarray) -> None: ...


class Effort(NamedTuple):
    defaults: Mapping[str, Any]  # IPOPT's
    radius: float  # of the trust region
    upset: float  # the barrier parameter that suits the changes since the last round
    tolerance: float  # of a QP's objective
    is_patient: bool  # the limits are known to hold, so IPOPT tries where PIQP has failed
    relaxation: Relaxation | None = None


class InProcess:
    def __init__(self, model: Any, settings: Settings) -> None:
        self._model, self._problem, self._settings = model, current_problem(model), settings
        self._is_quadratic = settings.is_left_to_us
        self._last: Answer | None = None  # for the model's own variables and rows
        self._wholes: list[int] = []  # how many whole copies each grid then had

    def solve(self, grids: Sequence[GridModel], effort: Effort) -> routes.Outcome:
        assembly, relaxation = Assembly(self._problem, grids), effort.relaxation
        program: Program = assembly.program
        data, curvature = assembly.data, assembly.curvature()
        size, count = program.size, program.count
        if relaxation is not None:
            elastic, pulls = relaxation.relax(assembly)
            program, data = elastic, elastic.data
            curvature = sparse.coo_array(curvature + sparse.diags_array(pulls))
        if curvature.nnz:
            program = WithQuadraticTerm(program, curvature, assembly.data.start)
        data, name = assembly.within(data, effort.radius), qp.NAME
        if (answer := self._by_qp(assembly, program, data, effort)) is None:
            answer, name = self._by_ipopt(assembly, program, data, effort), routes.IN_PROCESS
        if answer.ending != Ending.optimal:
            self._last = None
            return routes.Outcome(name, answer.ending, answer.message)
        x, duals, bound_duals = answer.x[:size], answer.duals, answer.bound_duals[:size]
        if relaxation is not None:
            both = elastic.gathered(duals) + np.pad(bound_duals, (count, 0))
            relaxation.take(x, both)
            duals, bound_duals = np.split(both, [count])
        elif not (worst := answer.violations.max(initial=0.0)) <= routes.ACCEPTED_VIOLATION:
            return routes.Outcome(name, Ending.other, f"its point violates a row by {worst:.2g}")
        elif not (worst := answer.bound_violations.max(initial=0.0)) <= routes.ACCEPTED_VIOLATION:
            return routes.Outcome(name, Ending.other, f"its point violates a bound by {worst:.2g}")
        assembly.take(x, duals, bound_duals)
        problem, free = self._problem, len(self._problem.free)
        own = replace(
            answer, problem=problem, x=x[:free], duals=problem.sign * duals[: assembly.firsts[0]]
        )
        self._last = own = replace(own, bound_duals=problem.sign * bound_duals[:free])
        own.load()
        return routes.Outcome(name, own.ending, own.message, own.dual, None, own.bound_dual)

    def fill_suffixes(self) -> None:
        load_suffixes(self._model, self._last)

    def _by_qp(
        self, assembly: Assembly, program: Program, data: Data, effort: Effort
    ) -> Answer | None:
        has_slopes = any(share.grid.is_steered for share in assembly.shares)
        has_equations = any(share.part.count for share in assembly.shares)
        if not (self._is_quadratic and has_slopes) or has_equations or data.conflicts:
            return None
        answer, stages = None, assembly.stages(program.size)
        if qp.is_convex(assembly.program, assembly.data.start):
            answer = qp.solve_quadratic(program, data, stages, effort.tolerance, self._settings.tee)
        self._is_quadratic = answer is not None
        has_failed = answer is not None and answer.ending != Ending.optimal
        return None if has_failed and effort.is_patient else answer

    def _by_ipopt(self, assembly: Assembly, program: Program, data: Data, effort: Effort) -> Answer:
        grids, multipliers = [share.grid for share in assembly.shares], None
        own: dict[str, Any] = dict(_DENSE) if any(grid.is_steered for grid in grids) else {}
        if any(grid.is_screened and grid.iterate.in_full_space.any() for grid in grids):
            own = _LEAN | own
        wholes, self._wholes = self._wholes, [grid.iterate.in_full_space.sum() for grid in grids]
        if effort.relaxation is not None:
            own |= effort.relaxation.options
        elif self._last is None:
            own |= COLD_DISPATCH
        elif wholes == self._wholes and effort.upset < _COLD_BARRIER:
            pushes = ("bound_push", "slack_bound_push", "mult_bound_push")
            own |= {f"warm_start_{name}": 0.01 * effort.upset for name in pushes}
            own |= {"warm_start_init_point": "yes", "mu_init": effort.upset}
            multipliers = self._multipliers(assembly, self._last)
        options = library_options(with_defaults(effort.defaults, own, self._settings.all_options))
        answer = run_program(program, data, options, self._settings.tee, multipliers)
        is_unproven = answer.ending == Ending.infeasible and not data.conflicts
        if is_unproven and not grids:
            worst = [k for k in np.argsort(-answer.violations) if answer.violations[k] > 1e-6]
            names = listing((self._problem.constraints[k].name for k in worst), 4)
            return replace(answer, message=f"these constraints cannot all hold: {names}")
        gave_up = answer.ending == Ending.maxIterations and answer.iterations < options["max_iter"]
        if gave_up or (is_unproven and effort.relaxation is None):
            return replace(answer, ending=Ending.other, message="it found no feasible point")
        return answer

    def _multipliers(self, assembly: Assembly, last: Answer) -> Multipliers:
        sign = self._problem.sign
        bounds = np.pad(sign * last.bound_duals, (0, assembly.program.size - len(last.x)))
        rows = [sign * last.duals]
        for share in assembly.shares:
            rows.append(share.iterate.duals[share.copy, share.row])
            bounds[share.numbers] = share.iterate.bound_duals[share.places]
        return {"rows": -np.concatenate(rows), "bounds": -bounds}

"""One round in this process: by PIQP if its program is quadratic, and otherwise by IPOPT."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition as Ending
from scipy import sparse

from rpf_opt.blocks.task import COLD_START_OF_A_COST
from rpf_opt.errors import listing
from rpf_opt.nlp import qp, routes
from rpf_opt.nlp.definitions import run_without_definitions
from rpf_opt.nlp.ipopt import Answer
from rpf_opt.nlp.options import library_options, with_defaults
from rpf_opt.nlp.plugin import load_suffixes
from rpf_opt.nlp.problem import Data, current_problem
from rpf_opt.nlp.programs import Multipliers, run_program
from rpf_opt.nlp.stack import Program, WithQuadraticTerm
from rpf_opt.solving.engine.assembly import Assembly
from rpf_opt.solving.engine.backend import RoundRequest
from rpf_opt.solving.engine.convex_losses import ConvexLosses
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.settings import Settings

_COLD_BARRIER_PARAMETER = 0.1  # IPOPT's own default for mu_init
# A warm start lies this far inside its bounds, as a share of the barrier parameter.
_WARM_PUSH = 0.01
# A step in the reduced space has dense blocks, which MUMPS orders best by QAMD.
_REDUCED_SPACE_OPTIONS = {"mumps_pivot_order": 6, "min_refinement_steps": 0, "max_iter": 300}
# Where copies are coupled, MUMPS's matching and IPOPT's iterative refinement each take as long as
# the rest of an iteration.
_LARGE_FULL_SPACE_OPTIONS = {
    "mumps_permuting_scaling": 0,
    "min_refinement_steps": 0,
    "mumps_pivot_order": 0,
}

# In a costly solve, nearly all the time is MUMPS's. Its scaling, IPOPT's check of each step and the
# first estimate of the multipliers gain nothing there. With less spare memory than IPOPT's default
# of tenfold, the C library need not fetch it from the system anew for each factorisation.
_COSTLY_OPTIONS = {
    "mumps_scaling": 0,
    "mumps_pivot_order": 2,
    "mumps_mem_percent": 10,
    "fast_step_computation": "yes",
    "constr_mult_init_max": 0.0,
    "acceptable_iter": 3,  # rounding often keeps so large a problem just short of `tol`
}
# Up to this many variables, a costly solve gains about 5% if MUMPS pairs its pivots by a matching
# of the pattern. With a million, it loses as much.
_MOST_VARIABLES_TO_MATCH = 200_000


class InProcess:
    """The back end of the bundled solvers. The copies reach them as arrays."""

    def __init__(self, model: Any, settings: Settings) -> None:
        self._model, self._problem, self._settings = model, current_problem(model), settings
        self._may_be_quadratic = settings.may_use_qp_solver
        self._last: Answer | None = None  # for the model's own variables and rows
        self._full_space_counts: list[int] = []  # of each grid's copies, in IPOPT's last run

    def solve(self, grids: Sequence[GridModel], request: RoundRequest) -> routes.Outcome:
        assembly, relaxation = Assembly(self._problem, grids), request.relaxation
        program: Program = assembly.program
        data, hessian = assembly.data, assembly.local_hessian()
        variables, rows = program.size, program.count
        if relaxation is not None:
            elastic, proximal_weights = relaxation.relax(assembly)
            program, data = elastic, elastic.data
            hessian = sparse.coo_array(hessian + sparse.diags_array(proximal_weights))
        if hessian.nnz:
            program = WithQuadraticTerm(program, hessian, assembly.data.start)
        data = assembly.within_trust_region(data, request.trust_radius)

        answer, solver = self._by_qp(assembly, program, data, request), qp.NAME
        if answer is None:
            answer, solver = self._by_ipopt(assembly, program, data, request), routes.IN_PROCESS
        if answer.ending != Ending.optimal:
            self._last = None
            return routes.Outcome(solver, answer.ending, answer.message)

        x, duals, bound_duals = answer.x[:variables], answer.duals, answer.bound_duals[:variables]
        if relaxation is not None:
            all_duals = elastic.gathered(duals) + np.pad(bound_duals, (rows, 0))
            relaxation.take(x, all_duals)
            duals, bound_duals = np.split(all_duals, [rows])
        elif not request.is_rough and (fault := _violation_in(answer)):
            return routes.Outcome(solver, Ending.other, fault)
        assembly.take(x, duals, bound_duals)
        own = self._load(replace(answer, x=x, duals=duals, bound_duals=bound_duals), assembly)
        return routes.Outcome(solver, own.ending, own.message, own.dual, None, own.bound_dual)

    def fill_suffixes(self) -> None:
        load_suffixes(self._model, self._last)

    def _load(self, answer: Answer, assembly: Assembly) -> Answer:
        """Put the model's own part of the answer into the model, and return that part."""
        problem, variables = self._problem, len(self._problem.free)
        self._last = replace(
            answer,
            problem=problem,
            x=answer.x[:variables],
            duals=problem.sign * answer.duals[: assembly.first_rows[0]],
            bound_duals=problem.sign * answer.bound_duals[:variables],
        )
        self._last.load()
        return self._last

    def _by_qp(
        self, assembly: Assembly, program: Program, data: Data, request: RoundRequest
    ) -> Answer | None:
        """None if IPOPT has to take this round."""
        has_local_model = any(part.grid.local.is_used for part in assembly.parts)
        has_equations = any(part.nonlinear_rows.count for part in assembly.parts)
        if not (self._may_be_quadratic and has_local_model) or has_equations or data.conflicts:
            return None
        answer = None
        if qp.is_convex(assembly.program, assembly.data.start):
            stages, tee = assembly.stages(program.size), self._settings.tee
            answer = qp.solve_quadratic(program, data, stages, request.qp_tolerance, tee)
        self._may_be_quadratic = answer is not None
        has_failed = answer is not None and answer.ending != Ending.optimal
        return None if has_failed and request.tries_ipopt_after_qp else answer

    def _by_ipopt(
        self, assembly: Assembly, program: Program, data: Data, request: RoundRequest
    ) -> Answer:
        grids = [part.grid for part in assembly.parts]
        start_options, multipliers = self._start(assembly, request)
        own_options = _linear_solver_options(grids) | start_options
        users_options, convex = dict(self._settings.all_options), None
        if (barrier := request.barrier) is not None:
            end = barrier.end_options(program, data)
            own_options |= _COSTLY_OPTIONS | end
            own_options["mumps_permuting_scaling"] = int(program.size <= _MOST_VARIABLES_TO_MATCH)
            if barrier.is_rough:  # The user's tolerances are meant for the answer.
                users_options = with_defaults(users_options, end)
            if barrier.needs_convex_losses:
                program = convex = ConvexLosses(program, assembly.parts)
        defaults = {**request.defaults, **request.early_exit_options}
        options = library_options(with_defaults(defaults, own_options, users_options))
        run = program, data, options, self._settings.tee, multipliers
        answer = run_without_definitions(*run, assembly.program) if barrier else run_program(*run)
        if barrier is not None and barrier.is_rough and convex is not None:
            barrier.is_concave = convex.is_concave

        # IPOPT's verdict is local, so it proves nothing that the diagnosis could still refute.
        is_unproven = answer.ending == Ending.infeasible and not data.conflicts
        if is_unproven and not grids:
            violated = np.flatnonzero(answer.violations > routes.ACCEPTED_VIOLATION)
            worst_first = violated[np.argsort(-answer.violations[violated])]
            names = listing((self._problem.constraints[k].name for k in worst_first), 4)
            return replace(answer, message=f"these constraints cannot all hold: {names}")
        gave_up = answer.ending == Ending.maxIterations and answer.iterations < options["max_iter"]
        if gave_up or (is_unproven and request.relaxation is None):
            return replace(answer, ending=Ending.other, message="it found no feasible point")
        return answer

    def _start(
        self, assembly: Assembly, request: RoundRequest
    ) -> tuple[dict[str, Any], Multipliers | None]:
        """IPOPT starts warm if the last round had the same equations, and little has changed."""
        earlier_counts = self._full_space_counts
        self._full_space_counts = [part.iterate.in_full_space.sum() for part in assembly.parts]
        if request.relaxation is not None:
            return dict(request.relaxation.options), None
        if self._last is None:
            lower = {} if request.barrier is None else request.barrier.cold_options()
            return COLD_START_OF_A_COST | lower, None
        barrier = request.barrier_parameter
        if earlier_counts != self._full_space_counts or barrier >= _COLD_BARRIER_PARAMETER:
            return {}, None
        multipliers = self._multipliers(assembly, self._last)
        if request.barrier is not None:
            return request.barrier.warm_options(barrier), multipliers
        options: dict[str, Any] = {"warm_start_init_point": "yes", "mu_init": barrier}
        for name in ("bound_push", "slack_bound_push", "mult_bound_push"):
            options[f"warm_start_{name}"] = _WARM_PUSH * barrier
        return options, multipliers

    def _multipliers(self, assembly: Assembly, last: Answer) -> Multipliers:
        """The last round's, in IPOPT's signs and in this round's order."""
        sign = self._problem.sign
        of_bounds = np.pad(sign * last.bound_duals, (0, assembly.program.size - len(last.x)))
        of_rows = [sign * last.duals]
        for part in assembly.parts:
            of_rows.append(part.iterate.duals[part.copy, part.row] / part.row_scale)
            of_bounds[part.numbers] = part.iterate.bound_duals[part.places]
        return {"rows": -np.concatenate(of_rows), "bounds": -of_bounds}


def _linear_solver_options(grids: Sequence[GridModel]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if any(grid.method.screens_ratings and grid.iterate.in_full_space.any() for grid in grids):
        options |= _LARGE_FULL_SPACE_OPTIONS
    if any(grid.local.is_used for grid in grids):
        options |= _REDUCED_SPACE_OPTIONS
    return options


def _violation_in(answer: Answer) -> str:
    for kind, violations in (("row", answer.violations), ("bound", answer.bound_violations)):
        if not (worst := violations.max(initial=0.0)) <= routes.ACCEPTED_VIOLATION:
            return f"its point violates a {kind} by {worst:.2g}"
    return ""

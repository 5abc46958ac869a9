"""Solve a model, check a surrogate's answer, polish it, or say why there is none."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from rpf_opt.blocks.horizon import is_on_surrogate, schedules, without_surrogates
from rpf_opt.blocks.layout import grid_blocks, is_learned, on_exact_physics
from rpf_opt.blocks.lazy import sparse_view
from rpf_opt.blocks.secure import security_of
from rpf_opt.errors import InputError, require_positive
from rpf_opt.nlp import routes
from rpf_opt.nlp.components import read
from rpf_opt.nlp.embedding import leaving_networks_unbuilt
from rpf_opt.nlp.executable import is_ipopt
from rpf_opt.nlp.handover import free_integers
from rpf_opt.nlp.plugin import require_model
from rpf_opt.nlp.problem import memory_of
from rpf_opt.nlp.structure import active, require_one_objective
from rpf_opt.solving.attempt import Attempt
from rpf_opt.solving.integers import BONMIN, HIGHS, IntegerSolve
from rpf_opt.solving.outages.attempt import SecureAttempt
from rpf_opt.solving.result import Result
from rpf_opt.solving.schedules.attempt import ScheduleAttempt

_SEARCHES = ("auto", BONMIN, HIGHS)  # the solvers that take integers


def solve(
    model: Any,
    solver: Any = "auto",
    polish: bool = False,
    tee: bool = False,
    options: Mapping[str, Any] | None = None,
    *,
    time_limit: float | None = None,
) -> Result:
    """Solve a Pyomo model, which may have integer variables, and load the solution into it.

    `solver` is "auto", "rpf_ipopt" (in process), "rpf_bonmin" or "rpf_highs" (for integers), or
    any Pyomo solver or its name; `options` go to it. `polish=True` follows a surrogate's solve
    with one of the same model on the exact equations. `time_limit`, in seconds, ends a search for
    integers at the best point so far, or else each run of IPOPT. After a failure the model has
    the values that it had before.
    """
    require_model(model)
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"options must be a dict, not {type(options).__name__}")
    options = dict(options or {})
    if time_limit is not None:
        if not (solver in (*_SEARCHES, routes.IN_PROCESS, "ipopt") or is_ipopt(solver)):
            raise InputError("time_limit is for our own solvers; give another's in its options")
        options["max_wall_time"] = require_positive("time_limit", time_limit)
    with sparse_view(), leaving_networks_unbuilt():
        return _solve(model, solver, polish, tee, options)


def _solve(model: Any, solver: Any, polish: bool, tee: bool, options: Mapping[str, Any]) -> Result:
    require_one_objective(active(model, pyo.Objective))
    blocks, plans = grid_blocks(model), schedules(model)
    if (is_secure := any(map(security_of, blocks))) and plans:
        raise InputError("a Schedule and a SecureOptimalPowerFlow cannot be in one model")
    # No executable can take a schedule's derivatives once for all periods, or start a round warm.
    integers = free_integers(model) if solver in _SEARCHES else []
    in_rounds = solver in _SEARCHES and (plans or is_secure or integers or solver != "auto")
    chosen = routes.choose(routes.IN_PROCESS if in_rounds else solver, model)
    learned = [block for block in blocks if is_learned(block)]
    _leave_infeasible_point(model)
    memory_of(model).solves += 1

    def new_attempt(settings: Mapping[str, Any]) -> Attempt:
        if plans:
            return ScheduleAttempt(model, blocks, plans, chosen, settings, tee)
        return (SecureAttempt if is_secure else Attempt)(model, blocks, chosen, settings, tee)

    def attempt(earlier: Result | None = None) -> Result:
        if not integers:
            return new_attempt(options).result(learned)
        first = read(integers) if earlier is not None and earlier.status == "solved" else None
        return IntegerSolve(model, integers, new_attempt, learned, options).result(solver, first)

    result = attempt()
    # A schedule is found infeasible on its surrogate, any other block on the exact equations.
    is_settled = result.status == "infeasible" and not integers
    open_ended = any(map(is_on_surrogate, plans)) or (learned and not is_settled)
    if not (polish and open_ended):
        return result
    with on_exact_physics(learned), without_surrogates(plans):
        return replace(attempt(result), unpolished=result)


def _leave_infeasible_point(model: Any) -> None:
    """A collapsed voltage would lead the next solve to the low branch of the nose curve."""
    memory = memory_of(model)
    for variable, left, earlier in memory.restart:
        if not variable.fixed and variable.value == left:
            variable.set_value(earlier, True)
    memory.restart = []

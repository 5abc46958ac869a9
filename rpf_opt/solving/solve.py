"""Solve a model, check a surrogate's answer, polish it, or say why there is none."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from rpf_opt.blocks.horizon import is_on_surrogate, schedules, without_surrogates
from rpf_opt.blocks.layout import grid_blocks, is_learned, on_exact_physics
from rpf_opt.blocks.lazy import sparse_view
from rpf_opt.blocks.secure import security_of
from rpf_opt.errors import InputError
from rpf_opt.nlp import routes
from rpf_opt.nlp.embedding import leaving_networks_unbuilt
from rpf_opt.nlp.plugin import require_model
from rpf_opt.nlp.problem import memory_of
from rpf_opt.nlp.structure import active, require_one_objective
from rpf_opt.solving.attempt import Attempt
from rpf_opt.solving.outages.attempt import SecureAttempt
from rpf_opt.solving.result import Result
from rpf_opt.solving.schedules.attempt import ScheduleAttempt


def solve(
    model: Any,
    solver: Any = "auto",
    polish: bool = False,
    tee: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve a Pyomo model and load the solution into it.

    `solver` is "auto", "rpf_ipopt" (in process), or any Pyomo solver or its name; `options` go to
    it. `polish=True` follows a surrogate's solve with one of the same model on the exact
    equations. After a failure the model has the values that it had before.
    """
    require_model(model)
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"options must be a dict, not {type(options).__name__}")
    with sparse_view(), leaving_networks_unbuilt():
        return _solve(model, solver, polish, tee, options or {})


def _solve(model: Any, solver: Any, polish: bool, tee: bool, options: Mapping[str, Any]) -> Result:
    require_one_objective(active(model, pyo.Objective))
    blocks, plans = grid_blocks(model), schedules(model)
    if (is_secure := any(map(security_of, blocks))) and plans:
        raise InputError("a Schedule and a SecureOptimalPowerFlow cannot be in one model")
    # No executable can take a schedule's derivatives once for all periods, or start a round warm.
    in_rounds = solver == "auto" and (plans or is_secure)
    chosen = routes.choose(routes.IN_PROCESS if in_rounds else solver, model)
    learned = [block for block in blocks if is_learned(block)]
    _leave_infeasible_point(model)
    memory_of(model).solves += 1

    def attempt() -> Result:
        if plans:
            return ScheduleAttempt(model, blocks, plans, chosen, options, tee).result(learned)
        kind = SecureAttempt if is_secure else Attempt
        return kind(model, blocks, chosen, options, tee).result(learned)

    result = attempt()
    # A schedule is found infeasible on its surrogate, any other block on the exact equations.
    open_ended = any(map(is_on_surrogate, plans)) or (learned and result.status != "infeasible")
    if not (polish and open_ended):
        return result
    with on_exact_physics(learned), without_surrogates(plans):
        return replace(attempt(), unpolished=result)


def _leave_infeasible_point(model: Any) -> None:
    """A collapsed voltage would lead the next solve to the low branch of the nose curve."""
    memory = memory_of(model)
    for variable, left, earlier in memory.restart:
        if not variable.fixed and variable.value == left:
            variable.set_value(earlier, True)
    memory.restart = []

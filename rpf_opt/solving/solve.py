"""Solve a model, check a surrogate's answer, polish it, or say why there is none."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from rpf_opt.blocks.copies.contingencies import outages_of
from rpf_opt.blocks.copies.periods import periods_of, schedules
from rpf_opt.blocks.edits import refuse_edits
from rpf_opt.blocks.layout import grid_blocks, is_learned, on_exact_physics
from rpf_opt.errors import InputError, require_choice, require_positive
from rpf_opt.nlp import deadline, routes
from rpf_opt.nlp.components import read
from rpf_opt.nlp.executable import is_ipopt
from rpf_opt.nlp.handover import free_integers
from rpf_opt.nlp.plugin import require_model
from rpf_opt.nlp.problem import memory_of, networks_through_omlt
from rpf_opt.nlp.pyomo_private import leaving_networks_unbuilt, sparse_view
from rpf_opt.nlp.roles import Role, constraints
from rpf_opt.nlp.structure import active, require_one_objective
from rpf_opt.results.result import Result
from rpf_opt.solving.attempt import Attempt
from rpf_opt.solving.choices import is_worth_a_search, search_for_choices
from rpf_opt.solving.disjuncts import chosen_grids, on_their_own_rows
from rpf_opt.solving.engine.methods import METHODS
from rpf_opt.solving.engine.settings import Settings
from rpf_opt.solving.integers import BONMIN, HIGHS, IntegerSolve
from rpf_opt.solving.switching.grids import switched_grids
from rpf_opt.solving.switching.solve import SwitchSolve
from rpf_opt.solving.trials import Trials, as_best_found, fixed_integers

_SEARCHES = ("auto", BONMIN, HIGHS)  # the solvers that take integers


def solve(
    model: Any,
    solver: Any = "auto",
    polish: bool = False,
    tee: bool = False,
    options: Mapping[str, Any] | None = None,
    *,
    time_limit: float | None = None,
    method: str = "auto",
    omlt: bool = False,
) -> Result:
    """Solve a Pyomo model, check the answer, and load it into the model.

    IPOPT's own defaults accept a violation of 1e-4, so ours are `constr_viol_tol=1e-9`,
    `acceptable_constr_viol_tol=1e-7`, `bound_relax_factor=1e-10` and `max_iter=1000`. The first
    three shrink for a grid or a rating that is small in per unit, and `compl_inf_tol` shrinks for a
    load below 100 MVA. A branch of nearly zero impedance raises the first two to what rounding
    allows, up to 1e-6. A `ResidualPowerFlow` adds `tol=1e-10`. An exact OPF's first solve adds
    `mu_init=1` and `bound_mult_init_val=10`, which suit the scale of a cost. Whatever the solver, a
    point that violates a constraint or a bound by more than 1e-6 is not called solved.

    From 500 buses on, a lone power flow or quasi-steady state is first tried by Newton's method. A
    solve of over two seconds shows its round and iteration on a terminal or in a notebook, and
    Ctrl-C stops it. If your own `max_iter` ends the first run, nothing is retried or diagnosed.

    Args:
        model: A model, or one block. It may have integer variables.
        solver: "auto", "rpf_ipopt" (IPOPT in process), "ipopt" (an executable), "rpf_bonmin" or
            "rpf_highs" (for integers), or any other Pyomo solver or its name.
        polish: After a solve on a surrogate, solves the same model on the exact equations.
        tee: Shows the solver's own log.
        options: Go to the solver. With them, IPOPT takes every step of the reduced method.
        time_limit: In seconds, for the whole solve with its retries, diagnosis and polish. If it
            ends the work, the result has `timed_out`. A search for integers then returns the best
            point so far, whose check may take somewhat longer; its polish has the same time again.
        method: What the solver sees of periods and outages: with "full" all their equations, and
            with "reduced" only their sensitivities to the decisions. "auto" chooses by size.
        omlt: Gives the solver a surrogate as OMLT's own constraints. By default the in-process
            IPOPT evaluates the same network as matrices, which is far quicker. Any other solver
            always gets OMLT's constraints. The result's message says which route ran.

    Returns:
        A `Result`. Read its `status` first. After a failure the model keeps its earlier values.

    Examples:
        >>> opf = rpf.OptimalPowerFlow(rpf.load_case("case9"), surrogate="case9")
        >>> result = rpf.solve(opf, polish=True)
        >>> result.status, round(result.cost, 2), result.unpolished.check.ok
        ('solved', 5296.69, True)
    """
    require_model(model)
    require_choice("method", method, METHODS)
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"options must be a dict, not {type(options).__name__}")
    options = dict(options or {})
    if time_limit is not None:
        if not (solver in (*_SEARCHES, routes.IN_PROCESS, "ipopt") or is_ipopt(solver)):
            raise InputError("time_limit is for our own solvers; give another's in its options")
        options["max_wall_time"] = require_positive("time_limit", time_limit)
    route = networks_through_omlt(model) if omlt else nullcontext()
    settings = Settings(solver, options, tee, method, omlt=bool(omlt))
    with leaving_networks_unbuilt(), route:
        with sparse_view():
            result = _solve(model, settings, polish)
            chosen = chosen_grids(model) if result.status == "solved" else []
        if not chosen:
            return result
        return _with_chosen_grids(model, settings, polish, chosen, result)


def _with_chosen_grids(
    model: Any, settings: Settings, polish: bool, chosen: list[Any], search: Result
) -> Result:
    """Solve once more with the disjuncts' choice held, which gives their grids' tables."""
    with sparse_view():
        integers = free_integers(model)
    with on_their_own_rows(chosen), sparse_view(), fixed_integers(integers):
        result = _solve(model, settings, polish)
    if not integers or result.status != "solved":
        return result
    found = as_best_found(result, search.timed_out)
    return replace(found, solver=search.solver, relaxation=search.relaxation)


def _solve(model: Any, settings: Settings, polish: bool) -> Result:
    require_one_objective(active(model, pyo.Objective))
    blocks, plans, solver = grid_blocks(model), schedules(model), settings.solver
    refuse_edits(model, blocks, plans, polish)
    copies = [*map(periods_of, plans), *filter(None, map(outages_of, blocks + plans))]
    learned = [block for block in blocks if is_learned(block)]
    with ExitStack() as stack:
        integers = []
        if solver in _SEARCHES:
            stack.enter_context(_showing_integers(model, copies))
            integers = free_integers(model)
        settings = _with_chosen_solver(settings, model, bool(copies), bool(integers))
        if not integers:  # a search for integers keeps its own time
            stack.enter_context(deadline.within(_time_limit(settings.options)))
        _leave_infeasible_point(model)
        memory_of(model).solves += 1

        def attempt(earlier: Result | None = None) -> Result:
            omlt = settings.omlt and any(map(is_learned, plans))  # not while polishing
            job = _Job(model, blocks, plans, learned, settings._replace(omlt=omlt))
            if not integers:
                return job.solve(may_add_binaries=solver == "auto")
            is_solved = earlier is not None and earlier.status == "solved"
            return job.search(integers, read(integers) if is_solved else None, solver)

        result = attempt()
        # Without integers, a block is found infeasible on the exact equations.
        is_settled = result.status == "infeasible" and not integers
        needs_polish = any(map(is_learned, plans)) or (learned and not is_settled)
        if not (polish and needs_polish):
            return result
        with on_exact_physics(learned + plans):
            return replace(attempt(result), unpolished=result)


class _Job(NamedTuple):
    """A model on its present physics. `checked` are the blocks that have a surrogate."""

    model: Any
    blocks: list[Any]
    schedules: list[Any]
    checked: list[Any]
    settings: Settings

    def attempt(self, options: Mapping[str, Any]) -> Attempt:
        settings = self.settings._replace(options=options)
        return Attempt(self.model, self.blocks, self.schedules, settings)

    def solve(self, may_add_binaries: bool) -> Result:
        attempt = self.attempt(self.settings.options)
        result = attempt.result(self.checked)
        if not (may_add_binaries and is_worth_a_search(result, attempt.workspace)):
            return result
        settings = self.settings._replace(
            options=self.settings.options_for_a_run, has_integers=True, reviews_devices=False
        )
        search = self._replace(settings=settings).search
        if (found := search_for_choices(result, attempt.workspace, search)) is not None:
            return found
        # The search has moved the model away from the first answer.
        return self.solve(may_add_binaries=False) if result.status == "solved" else result

    def search(self, integers: list[Any], first: np.ndarray | None, method: str = "auto") -> Result:
        trials = Trials(self.model, self.attempt, self.checked, self.settings.options)
        grids = switched_grids(self.blocks, self.schedules, integers) if method == "auto" else []
        if grids:
            return SwitchSolve(trials, grids, integers).result(first)
        return IntegerSolve(trials, integers).result(method, first)


def _with_chosen_solver(
    settings: Settings, model: Any, has_copies: bool, has_integers: bool
) -> Settings:
    """No executable can take the copies' derivatives once for all, or start a round warm."""
    name = settings.solver
    if name in _SEARCHES and (has_copies or has_integers or name != "auto"):
        name = routes.IN_PROCESS
    solver = routes.choose(name, model)
    options = routes.users_options(solver, settings.options)
    return settings._replace(solver=solver, options=options, has_integers=has_integers)


def _time_limit(options: Mapping[str, Any]) -> float:
    """In seconds. A value that is no number is left for the solver to refuse."""
    limit = options.get("max_wall_time")
    return float(limit) if isinstance(limit, int | float) and limit > 0 else math.inf


@contextmanager
def _showing_integers(model: Any, copies: list[Any]) -> Iterator[None]:
    """The search finds integers in the model's own rows, and only a grid may read some of them."""
    hidden = [v for each in copies for v in each.made if not (v.fixed or v.is_continuous())]
    name = unique_component_name(model, "integers")
    if hidden:
        model.add_component(
            name, constraints(Role.LAW, {k: (-1e20, v, 1e20) for k, v in enumerate(hidden)})
        )
    try:
        yield
    finally:
        model.del_component(name)


def _leave_infeasible_point(model: Any) -> None:
    """A collapsed voltage would lead the next solve to the low branch of the nose curve."""
    memory = memory_of(model)
    for variable, left, earlier in memory.restart:
        if not variable.fixed and variable.value == left:
            variable.set_value(earlier, True)
    memory.restart = []

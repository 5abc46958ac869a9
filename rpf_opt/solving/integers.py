"""Solve a model with integers: first its relaxation, then a search, and last with them fixed."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.errors import InputError
from rpf_opt.nlp.components import read_bounds, write
from rpf_opt.nlp.integers.bonmin import branch
from rpf_opt.nlp.integers.decomposition import Decomposition, count_parts
from rpf_opt.nlp.integers.exhaustive import try_every_choice
from rpf_opt.nlp.integers.relaxed import Relaxed
from rpf_opt.nlp.integers.search import MANY_INTEGERS, Search, Trial
from rpf_opt.nlp.plugin import load_suffixes
from rpf_opt.nlp.problem import current_problem, problem_of
from rpf_opt.nlp.structure import active
from rpf_opt.results.result import Result
from rpf_opt.solving.attempt import Attempt
from rpf_opt.solving.compiled import compiled
from rpf_opt.solving.trials import (
    Trials,
    as_best_found,
    fixed_integers,
    none_found,
    relaxed_integers,
)

BONMIN = "rpf_bonmin"
HIGHS = "rpf_highs"
# Bonmin solves the nonlinear model at every node, so it is accurate, but slow on large models.
# "auto" runs it first on a model with at most this many integers and this many variables.
_BONMIN_FIRST_INTEGERS = 40
_BONMIN_FIRST_VARIABLES = 1000
# Up to this many variables, "auto" runs Bonmin after rounds of HiGHS that have not converged.
_BONMIN_MAX_VARIABLES = 3000
# "auto" stops Bonmin when its nodes times the model's variables reach this number.
_BONMIN_WORK = 300_000
# With more variables than this, HiGHS is too slow on the whole model, also with fewer integers.
_LARGE_VARIABLES = 3000
# How far a voltage magnitude may move, in p.u., before a linearised grid is no longer trusted.
_VM_TRUST_RADIUS = 0.02


class IntegerSolve:
    """One solve of a model with integers."""

    def __init__(self, trials: Trials, integers: list[Any]) -> None:
        self._trials, self._model, self._integers = trials, trials.model, integers
        self._latest: Trial | None = None
        self._outages: dict[Any, np.ndarray] = {}
        # For each trial, by its id: its result, and the values of the model's variables.
        self._solutions: dict[int, tuple[Result, list[Any]]] = {}

    def result(self, method: str, first: np.ndarray | None = None) -> Result:
        """`first` are values of the integers that are to be tried before any others."""
        self._variables = active(self._model, pyo.Var) + self._integers
        start = [variable.value for variable in self._variables]
        try:
            with relaxed_integers(self._integers):
                result = self._solve(method, first)
        except BaseException:
            write(self._variables, start)
            raise
        if result.status == "solved":
            write(self._integers, [round(variable.value) for variable in self._integers])
        else:
            write(self._variables, start)
            load_suffixes(self._model, None)
        return result

    def _solve(self, method: str, first: np.ndarray | None) -> Result:
        attempt, relaxation = self._trials.solve(self._trials.seconds_left)
        if relaxation.status != "solved":
            return self._trials.without_a_relaxation(relaxation)
        return self._search(attempt, relaxation, method, first)

    def _search(
        self, attempt: Attempt, relaxation: Result, method: str, first: np.ndarray | None
    ) -> Result:
        """Search for the integers, from the relaxation that `attempt` has solved."""
        relaxed = self._as_relaxed(attempt)
        search = Search(relaxed, self._solve_fixed, self._trials.deadline, attempt.tee)
        methods = _choose_methods(method, attempt, relaxed)
        search.start(first)
        names = self._run_methods(search, methods, is_unlimited=method == BONMIN)
        is_infeasible = False
        if search.best is None and not self._trials.is_late:
            is_infeasible = try_every_choice(search, current_problem(self._model))
        is_late = not is_infeasible and (self._trials.is_late or search.ran_out_of_time)
        if search.best is None:
            found = none_found(relaxation, len(search.tried), is_infeasible, is_late)
        else:
            found = self._load_best(search.best, is_late)
        bound = relaxation.objective
        sign = self._trials.sign
        if bound is not None and found.objective is not None:
            bound = sign * search.relaxation_below(sign * bound, sign * found.objective)
        return replace(found, solver=" and ".join(names), relaxation=bound, timed_out=is_late)

    def _run_methods(self, search: Search, methods: list[str], is_unlimited: bool) -> list[str]:
        """Run each method in turn, until one has converged at a point. Returns those that ran."""
        for count, method in enumerate(methods, start=1):
            if method == HIGHS:
                _run_highs(search)
            else:
                nodes = None if is_unlimited else _BONMIN_WORK // search.relaxed.program.size
                branch(search, problem_of(self._model), nodes)
            if (search.has_converged and search.best is not None) or self._trials.is_late:
                return methods[:count]
        return methods

    def _as_relaxed(self, attempt: Attempt) -> Relaxed:
        """The model as one program in arrays, which starts where this attempt has ended."""
        model = compiled(attempt.workspace, attempt.outcome, self._outages)
        program, data, self._free = model.program, model.data, model.variables
        column = {id(variable): k for k, variable in enumerate(self._free)}
        integers = np.array([column[id(variable)] for variable in self._integers])
        data.lower[integers], data.upper[integers] = read_bounds(self._integers)
        radius = np.full(program.size, np.inf)
        radius[model.magnitudes] = _VM_TRUST_RADIUS
        own_shape = model.own_rows, len(self._free)
        return Relaxed(program, data, integers, radius, own_shape, model.duals, model.followers)

    def _solve_fixed(self, x: np.ndarray, is_thorough: bool) -> Trial:
        """Solve the model from the point `x`, with the integers fixed at their values there."""
        write(self._free, x[: len(self._free)])
        seconds = self._trials.seconds_left
        has_a_solution = any(result.status == "solved" for result, _ in self._solutions.values())
        if self._trials.is_late or not has_a_solution:
            seconds = max(seconds, self._trials.overtime)
        with fixed_integers(self._integers):
            attempt, result = self._trials.solve(seconds, is_thorough)
        is_solved = result.status == "solved"
        objective = self._trials.sign * (result.objective or 0.0) if is_solved else None
        is_infeasible = is_thorough and result.status == "infeasible" and not self._trials.is_late
        self._latest = trial = Trial(objective, self._as_relaxed(attempt), is_infeasible)
        self._solutions[id(trial)] = result, [variable.value for variable in self._variables]
        return trial

    def _load_best(self, best: Trial, is_late: bool) -> Result:
        """Put the best point into the model. After other trials, a solve restores its duals."""
        result, values = self._solutions[id(best)]
        if best is not self._latest:
            write(self._variables, values)
            write(self._integers, best.assignment)
            with fixed_integers(self._integers):
                _, result = self._trials.solve(seconds=np.inf)
        return as_best_found(result, is_late)


def _run_highs(search: Search) -> None:
    """Decompose the model if that suits it. Otherwise, or if that fails, linearise it whole."""
    count, size = len(search.relaxed.integers), search.relaxed.program.size
    is_large = count > MANY_INTEGERS or (count > _BONMIN_FIRST_INTEGERS and size > _LARGE_VARIABLES)
    if count_parts(search.relaxed) >= (1 if is_large or search.relaxed.followers else 2):
        Decomposition(search).run()
        if search.best is not None:
            return
    search.run()


def _choose_methods(method: str, attempt: Attempt, relaxed: Relaxed) -> list[str]:
    """The searches to run, in their order."""
    if method == BONMIN:
        if attempt.has_copies:
            raise InputError(f'{BONMIN} takes no Schedule or secure OPF; use solver="auto"')
        return [BONMIN, HIGHS]
    if method != "auto":
        return [method]
    size = relaxed.program.size
    is_linear = not len(relaxed.program.hessian_entries[0])
    if attempt.has_copies or is_linear or size > _BONMIN_MAX_VARIABLES:
        return [HIGHS]
    if len(relaxed.integers) <= _BONMIN_FIRST_INTEGERS and size <= _BONMIN_FIRST_VARIABLES:
        return [BONMIN, HIGHS]
    return [HIGHS, BONMIN]

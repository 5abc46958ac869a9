"""Solve a model with integers: first its relaxation, then a search, and last with them fixed."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.errors import InputError, require_positive
from rpf_opt.nlp import deadline
from rpf_opt.nlp.components import read, read_bounds, write
from rpf_opt.nlp.integers.bonmin import branch
from rpf_opt.nlp.integers.exhaustive import try_every_choice
from rpf_opt.nlp.integers.linearised import Relaxed
from rpf_opt.nlp.integers.search import Search, Trial
from rpf_opt.nlp.options import library_options
from rpf_opt.nlp.plugin import load_suffixes
from rpf_opt.nlp.problem import current_problem, problem_of
from rpf_opt.nlp.structure import active
from rpf_opt.results.result import Result
from rpf_opt.solving.attempt import Attempt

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
# How far a voltage magnitude may move, in p.u., before a linearised grid is no longer trusted.
_VM_TRUST_RADIUS = 0.02
# A point that Bonmin returns at the deadline has still to be checked. That may take this share of
# the time limit, or this many seconds if that is longer.
_OVERTIME_SHARE = 0.1
_OVERTIME_SECONDS = 5.0
_TIME_LIMITS = ("max_wall_time", "max_cpu_time")


class IntegerSolve:
    """One solve of a model with integers.

    `new_attempt(options)` prepares one continuous solve of the model as it then stands. `checked`
    are the blocks whose surrogate's answer is checked against the exact equations.
    """

    def __init__(
        self,
        model: Any,
        integers: list[Any],
        new_attempt: Callable[[Mapping[str, Any]], Attempt],
        checked: Sequence[Any],
        options: Mapping[str, Any],
    ) -> None:
        self._model = model
        self._integers = integers
        self._new_attempt = new_attempt
        self._checked = checked
        self._options = library_options(options)
        given = [name for name in _TIME_LIMITS if name in self._options]
        limits = [require_positive(name, self._options.pop(name)) for name in given]
        time_limit = min(limits, default=np.inf)
        self._deadline = time.monotonic() + time_limit
        self._overtime = max(_OVERTIME_SHARE * time_limit, _OVERTIME_SECONDS)
        self._latest: Trial | None = None
        # For each trial, by its id: its result, and the values of the model's variables.
        self._solutions: dict[int, tuple[Result, list[Any]]] = {}
        objectives = active(model, pyo.Objective)
        self._sign = float(objectives[0].sense) if objectives else 1.0

    def result(self, method: str, first: np.ndarray | None = None) -> Result:
        """`first` are values of the integers that are to be tried before any others."""
        self._variables = active(self._model, pyo.Var) + self._integers
        start = [variable.value for variable in self._variables]
        try:
            with _relaxed(self._integers):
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
        attempt, relaxation = self._solve_continuous(self._seconds_left())
        if relaxation.status != "solved":
            if self._is_late():  # A diagnosis that was cut short proves nothing.
                message = (
                    "the time limit ended the solve of the relaxation, before the search for "
                    "integers began; give a longer time_limit"
                )
                return replace(relaxation._emptied("failed", message), timed_out=True)
            message = f"even with the integers relaxed, {relaxation.message}"
            return replace(relaxation, message=message)
        return self._search(attempt, relaxation, method, first)

    def _search(
        self, attempt: Attempt, relaxation: Result, method: str, first: np.ndarray | None
    ) -> Result:
        """Search for the integers, from the relaxation that `attempt` has solved."""
        relaxed = self._as_relaxed(attempt)
        search = Search(relaxed, self._solve_fixed, self._deadline, attempt.tee)
        methods = _choose_methods(method, attempt, relaxed)
        search.start(first)
        names = self._run_methods(search, methods, is_unlimited=method == BONMIN)
        is_infeasible = False
        if search.best is None and not self._is_late():
            is_infeasible = try_every_choice(search, current_problem(self._model))
        is_late = not is_infeasible and (self._is_late() or search.ran_out_of_time)
        if search.best is None:
            found = _none_found(relaxation, search, is_infeasible, is_late)
        else:
            found = self._load_best(search.best, is_late)
        bound = relaxation.objective
        sign = self._sign
        if bound is not None and found.objective is not None:
            bound = sign * search.relaxation_below(sign * bound, sign * found.objective)
        return replace(found, solver=" and ".join(names), relaxation=bound, timed_out=is_late)

    def _run_methods(self, search: Search, methods: list[str], is_unlimited: bool) -> list[str]:
        """Run each method in turn, until one has converged at a point. Returns those that ran."""
        for count, method in enumerate(methods, start=1):
            if method == HIGHS:
                search.run()
            else:
                nodes = None if is_unlimited else _BONMIN_WORK // search.relaxed.program.size
                branch(search, problem_of(self._model), nodes)
            if (search.has_converged and search.best is not None) or self._is_late():
                return methods[:count]
        return methods

    def _seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def _is_late(self) -> bool:
        return self._seconds_left() <= 0

    def _solve_continuous(self, seconds: float, is_thorough: bool = True) -> tuple[Attempt, Result]:
        """Solve the model as it stands. Only a thorough solve retries and diagnoses a failure."""
        options = dict(self._options)
        if seconds < np.inf:
            options["max_wall_time"] = max(seconds, deadline.SHORTEST_LIMIT)
        with deadline.within(seconds):
            attempt = self._new_attempt(options)
            attempt.is_trial = not is_thorough
            return attempt, attempt.result(self._checked)

    def _as_relaxed(self, attempt: Attempt) -> Relaxed:
        """The model as one program in arrays, which starts where this attempt has ended."""
        program, data, self._free, magnitudes = attempt.program()
        column = {id(variable): k for k, variable in enumerate(self._free)}
        integers = np.array([column[id(variable)] for variable in self._integers])
        data.lower[integers], data.upper[integers] = read_bounds(self._integers)
        radius = np.full(program.size, np.inf)
        radius[magnitudes] = _VM_TRUST_RADIUS
        return Relaxed(program, data, integers, radius)

    def _solve_fixed(self, x: np.ndarray, is_thorough: bool) -> Trial:
        """Solve the model from the point `x`, with the integers fixed at their values there."""
        write(self._free, x[: len(self._free)])
        seconds = self._overtime if self._is_late() else self._seconds_left()
        with _fixed(self._integers):
            attempt, result = self._solve_continuous(seconds, is_thorough)
        is_solved = result.status == "solved"
        objective = self._sign * (result.objective or 0.0) if is_solved else None
        is_infeasible = is_thorough and result.status == "infeasible" and not self._is_late()
        self._latest = trial = Trial(objective, self._as_relaxed(attempt), is_infeasible)
        self._solutions[id(trial)] = result, [variable.value for variable in self._variables]
        return trial

    def _load_best(self, best: Trial, is_late: bool) -> Result:
        """Put the best point into the model. After other trials, a solve restores its duals."""
        result, values = self._solutions[id(best)]
        if best is not self._latest:
            write(self._variables, values)
            write(self._integers, best.assignment)
            with _fixed(self._integers):
                _, result = self._solve_continuous(seconds=np.inf)
        if is_late:
            remark = "the time limit ended the search, and this is the best integer point so far"
        else:
            remark = "this is the best integer point found, which need not be the global optimum"
        return replace(result, message=f"{result.message}; {remark}")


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


def _none_found(relaxation: Result, search: Search, is_infeasible: bool, is_late: bool) -> Result:
    if is_infeasible:
        message = "the relaxation has a solution, but no choice of the integers has one"
        return relaxation._emptied("infeasible", message)
    if is_late:
        message = (
            "the time limit ended the search before it found an integer point; "
            "give a longer time_limit, or fix some of the integers"
        )
    else:
        message = (
            f"none of the {len(search.tried)} choices of the integers that were tried has a "
            "solution, but another may; fix some of the integers, or narrow their bounds"
        )
    return relaxation._emptied("failed", message)


@contextmanager
def _relaxed(integers: Sequence[Any]) -> Iterator[None]:
    """Relax the domains, and leave the bounds alone, since they may depend on parameters."""
    with ExitStack() as stack:
        for variable in integers:
            if not variable.is_integer():
                raise InputError(
                    f"{variable.name} takes values from a set with gaps; write it with integers"
                )
            stack.callback(setattr, variable, "domain", variable.domain)
            variable.domain = _interval(*variable.domain.bounds())
        yield


@cache  # A compiled model is kept only while its domains are the same objects.
def _interval(low: float | None, high: float | None) -> Any:
    return pyo.Reals if low is None and high is None else pyo.RangeSet(low, high, 0)


@contextmanager
def _fixed(integers: Sequence[Any]) -> Iterator[None]:
    write(integers, read(integers).round() + 0.0)  # Adding 0.0 turns -0.0 into 0.0.
    for variable in integers:
        variable.fix()
    try:
        yield
    finally:
        for variable in integers:
            variable.unfix()

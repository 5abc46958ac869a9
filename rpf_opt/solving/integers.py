"""A model with integer variables: its relaxation, a search, and a last solve with them fixed."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.errors import InputError, require_positive
from rpf_opt.nlp.components import read, read_bounds, write
from rpf_opt.nlp.integers.bonmin import branch
from rpf_opt.nlp.integers.linearised import Relaxed
from rpf_opt.nlp.integers.search import Search, Trial
from rpf_opt.nlp.options import library_options
from rpf_opt.nlp.plugin import load_suffixes
from rpf_opt.nlp.problem import problem_of
from rpf_opt.nlp.structure import active
from rpf_opt.results.result import Result
from rpf_opt.solving.attempt import Attempt

BONMIN, HIGHS = "rpf_bonmin", "rpf_highs"
_FEW, _SMALL = 40, 1000  # integers and variables, up to which "auto" takes Bonmin first
_MIDDLING = 3000  # variables, up to which Bonmin follows rounds that have not settled
_BONMIN_WORK = 300_000  # its nodes times the variables, after which "auto" stops it
_VM_RADIUS = 0.02  # p.u.
_LIMITS = ("max_wall_time", "max_cpu_time")


class IntegerSolve:
    """`new_attempt(options)` prepares one continuous solve of the model as it then stands."""

    def __init__(
        self,
        model: Any,
        integers: list[Any],
        new_attempt: Callable[[Mapping[str, Any]], Attempt],
        checked: Sequence[Any],
        options: Mapping[str, Any],
    ) -> None:
        self._model, self._integers = model, integers
        self._new_attempt, self._checked = new_attempt, checked
        self._options = library_options(options)
        limits = [require_positive(k, self._options.pop(k)) for k in _LIMITS if k in self._options]
        self._deadline = time.monotonic() + min(limits, default=np.inf)
        self._latest: Trial | None = None
        objectives = active(model, pyo.Objective)
        self._sign = float(objectives[0].sense) if objectives else 1.0

    def result(self, method: str, first: np.ndarray | None = None) -> Result:
        """`first` are integers to try before any others."""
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
        attempt = self._attempt()
        relaxation = attempt.result(self._checked)
        if relaxation.status != "solved":
            message = f"even with the integers relaxed, {relaxation.message}"
            return replace(relaxation, message=message, timed_out=self._is_late())
        relaxed = self._as_relaxed(attempt)
        search = Search(relaxed, self._settle, self._deadline, attempt.tee)
        self._solutions: dict[int, tuple[Result, list[Any]]] = {}
        methods = _methods(method, attempt, relaxed)
        search.start(first)
        names = self._search(search, methods, method == BONMIN)
        is_late = self._is_late() or search.was_hurried
        found = self._best(search, is_late) or _none_found(relaxation, search, is_late)
        bound, sign = relaxation.objective, self._sign
        if bound is not None and found.objective is not None:
            bound = sign * search.relaxation_below(sign * bound, sign * found.objective)
        return replace(found, solver=" and ".join(names), relaxation=bound, timed_out=is_late)

    def _search(self, search: Search, methods: list[str], is_unlimited: bool) -> list[str]:
        """Each method in turn, until one has finished. Returns those that ran."""
        for count, method in enumerate(methods, start=1):
            if method == HIGHS:
                search.run()
            else:
                nodes = None if is_unlimited else _BONMIN_WORK // search.relaxed.program.size
                branch(search, problem_of(self._model), nodes)
            if (search.has_settled and search.best is not None) or self._is_late():
                return methods[:count]
        return methods

    def _is_late(self) -> bool:
        return time.monotonic() >= self._deadline

    def _attempt(self, is_timed: bool = True) -> Attempt:
        left = self._deadline - time.monotonic()
        limit = {"max_wall_time": max(left, 1e-3)} if is_timed and left < np.inf else {}
        return self._new_attempt(self._options | limit)

    def _as_relaxed(self, attempt: Attempt) -> Relaxed:
        program, data, self._free, magnitudes = attempt.program()
        column = {id(variable): k for k, variable in enumerate(self._free)}
        integers = np.array([column[id(variable)] for variable in self._integers])
        data.lower[integers], data.upper[integers] = read_bounds(self._integers)
        radius = np.full(program.size, np.inf)
        radius[magnitudes] = _VM_RADIUS
        return Relaxed(program, data, integers, radius)

    def _settle(self, x: np.ndarray) -> Trial:
        write(self._free, x[: len(self._free)])
        with _fixed(self._integers):
            # A point that a solver has returned as integer and feasible is worth some overtime.
            attempt = self._attempt(is_timed=not self._is_late())
            attempt.is_hasty = True
            result = attempt.result(self._checked)
        is_solved = result.status == "solved"
        objective = self._sign * (result.objective or 0.0) if is_solved else None
        self._latest = trial = Trial(objective, self._as_relaxed(attempt))
        self._solutions[id(trial)] = result, [variable.value for variable in self._variables]
        return trial

    def _best(self, search: Search, is_late: bool) -> Result | None:
        """Loaded into the model, with its duals."""
        if search.best is None:
            return None
        result, values = self._solutions[id(search.best)]
        if search.best is not self._latest:
            write(self._variables, values)
            write(self._integers, search.best.relaxed.data.start[search.best.relaxed.integers])
            with _fixed(self._integers):
                result = self._attempt(is_timed=False).result(self._checked)
        found = "the time limit ended the search, and this is the best integer point so far"
        found = (
            found
            if is_late
            else "the best integer point found, which need not be the global optimum"
        )
        return replace(result, message=f"{result.message}; {found}")


def _methods(method: str, attempt: Attempt, relaxed: Relaxed) -> list[str]:
    is_plain, size = not attempt.has_copies, relaxed.program.size
    if method == BONMIN and not is_plain:
        raise InputError(f'{BONMIN} takes no Schedule or secure OPF; use solver="auto"')
    if method != "auto":
        return [BONMIN, HIGHS] if method == BONMIN else [method]
    if not (is_plain and size <= _MIDDLING and len(relaxed.program.hessian_entries[0])):
        return [HIGHS]
    return [BONMIN, HIGHS] if len(relaxed.integers) <= _FEW and size <= _SMALL else [HIGHS, BONMIN]


def _none_found(relaxation: Result, search: Search, is_late: bool) -> Result:
    cause = (
        f"none of the {len(search.tried)} choices of the integers that were tried has a solution"
    )
    if search.is_exhausted:
        cause = "the relaxation has a solution, but no choice of the integers was found to have one"
    elif is_late:
        cause = "the time limit ended the search before it found an integer point"
    return relaxation._emptied("infeasible" if search.is_exhausted else "failed", cause)


@contextmanager
def _relaxed(integers: Sequence[Any]) -> Iterator[None]:
    """The bounds stay as they are, so that those with parameters still follow them."""
    with ExitStack() as stack:
        for variable in integers:
            if not variable.is_integer():
                raise InputError(
                    f"{variable.name} takes values from a set with gaps; write it with integers"
                )
            stack.callback(setattr, variable, "domain", variable.domain)
            variable.domain = _interval(*variable.domain.bounds())
        yield


@cache  # a compiled model is kept only while its domains are the same objects
def _interval(low: float | None, high: float | None) -> Any:
    return pyo.Reals if low is None and high is None else pyo.RangeSet(low, high, 0)


@contextmanager
def _fixed(integers: Sequence[Any]) -> Iterator[None]:
    write(integers, read(integers).round() + 0.0)
    for variable in integers:
        variable.fix()
    try:
        yield
    finally:
        for variable in integers:
            variable.unfix()

"""The continuous solves that a search for integers makes, within one time limit."""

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
from rpf_opt.nlp.components import read, write
from rpf_opt.nlp.options import library_options
from rpf_opt.nlp.structure import active
from rpf_opt.results.result import Result
from rpf_opt.solving.attempt import Attempt

# A point that a search returns at the deadline has still to be checked. That may take this share
# of the time limit, or this many seconds if that is longer.
_OVERTIME_SHARE = 0.1
_OVERTIME_SECONDS = 5.0
_TIME_LIMITS = ("max_wall_time", "max_cpu_time")


class Trials:
    """`new_attempt(options)` prepares one continuous solve of the model as it then stands.

    `checked` are the blocks whose surrogate's answer is checked against the exact equations.

    Attributes:
        sign: 1 if the objective is minimised, and -1 if it is maximised.
        deadline: On the clock `time.monotonic`.
    """

    def __init__(
        self,
        model: Any,
        new_attempt: Callable[[Mapping[str, Any]], Attempt],
        checked: Sequence[Any],
        options: Mapping[str, Any],
    ) -> None:
        self.model, self._new_attempt, self._checked = model, new_attempt, checked
        self._options = library_options(options)
        given = [name for name in _TIME_LIMITS if name in self._options]
        limits = [require_positive(name, self._options.pop(name)) for name in given]
        time_limit = min(limits, default=np.inf)
        self.deadline = time.monotonic() + time_limit
        self.overtime = max(_OVERTIME_SHARE * time_limit, _OVERTIME_SECONDS)
        objectives = active(model, pyo.Objective)
        self.sign = float(objectives[0].sense) if objectives else 1.0

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def is_late(self) -> bool:
        return self.seconds_left <= 0

    def solve(self, seconds: float, is_thorough: bool = True) -> tuple[Attempt, Result]:
        """Solve the model as it stands. Only a thorough solve retries and diagnoses a failure."""
        options = dict(self._options)
        if seconds < np.inf:
            options["max_wall_time"] = max(seconds, deadline.SHORTEST_LIMIT)
        with deadline.within(seconds):
            attempt = self._new_attempt(options)
            attempt.is_trial = not is_thorough
            return attempt, attempt.result(self._checked)

    def without_a_relaxation(self, relaxation: Result) -> Result:
        """The result of a search whose relaxation has no solution."""
        if self.is_late:  # A diagnosis that was cut short proves nothing.
            message = (
                "the time limit ended the solve of the relaxation, before the search for "
                "integers began; give a longer time_limit"
            )
            return replace(relaxation._emptied("failed", message), timed_out=True)
        return replace(relaxation, message=f"even with the integers relaxed, {relaxation.message}")


def as_best_found(result: Result, is_late: bool) -> Result:
    """Say in the message that a search is no proof."""
    if is_late:
        remark = "the time limit ended the search, and this is the best integer point so far"
    else:
        remark = "this is the best integer point found, which need not be the global optimum"
    return replace(result, message=f"{result.message}; {remark}", timed_out=is_late)


def none_found(relaxation: Result, tried: int, is_infeasible: bool, is_late: bool) -> Result:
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
            f"none of the {tried} choices of the integers that were tried has a "
            "solution, but another may; fix some of the integers, or narrow their bounds"
        )
    return replace(relaxation._emptied("failed", message), timed_out=is_late)


@contextmanager
def relaxed_integers(integers: Sequence[Any]) -> Iterator[None]:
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
def fixed_integers(integers: Sequence[Any]) -> Iterator[None]:
    write(integers, read(integers).round() + 0.0)  # Adding 0.0 turns -0.0 into 0.0.
    for variable in integers:
        variable.fix()
    try:
        yield
    finally:
        for variable in integers:
            variable.unfix()

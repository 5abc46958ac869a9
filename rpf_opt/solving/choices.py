"""Search with binaries for the choices that a device's review has only guessed.

A review costs a round or two, and its guess is nearly always as good as the unrestricted optimum.
Where it is not, and the choices are few, the search for integers makes them instead.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from rpf_opt.nlp import deadline
from rpf_opt.nlp.roles import Role, constraints
from rpf_opt.nlp.structure import active
from rpf_opt.results.result import Result
from rpf_opt.solving.engine.workspace import Workspace

_MOST_CHOICES = 100  # a day of four batteries; the search takes many times as long as the solve
_LOSS_WORTH_A_SEARCH = 0.01  # as a share of the unrestricted objective

# From the binaries, and their values to try first.
Search = Callable[[list[Any], np.ndarray | None], Result]


def is_worth_a_search(guess: Result, workspace: Workspace) -> bool:
    pairs = workspace.exclusive_pairs
    is_bounded = all(variable.has_ub() for pair in pairs for variable in pair)
    if not (0 < len(pairs) <= _MOST_CHOICES and is_bounded):
        return False
    if guess.status != "solved":
        return not guess.timed_out
    best = workspace.unrestricted_objective
    # Under a time limit, a search that was cut short would lose the answer that we have.
    if best is None or guess.objective is None or deadline.seconds_left() < math.inf:
        return False
    # After a rough round, `best` may even be the worse of the two.
    sense = float(active(workspace.model, pyo.Objective)[0].sense)
    return sense * (guess.objective - best) > _LOSS_WORTH_A_SEARCH * abs(best)


def search_for_choices(guess: Result, workspace: Workspace, search: Search) -> Result | None:
    """None if it finds no solution. It tries the guess first, so its answer is never worse."""
    pairs, guessed = workspace.exclusive_pairs, None
    if guess.status == "solved":
        guessed = np.array([float(first.value >= second.value) for first, second in pairs])
    with _binaries_for(workspace.model, pairs) as binaries:
        found = search(binaries, guessed)
    if found.status != "solved":
        return None
    return replace(found, message=f"{found.message}; {workspace.device_assumptions} by a binary")


@contextmanager
def _binaries_for(model: Any, pairs: list[tuple[Any, Any]]) -> Iterator[list[Any]]:
    name = unique_component_name(model, "choices")
    model.add_component(name, block := pyo.Block())
    try:
        block.is_first = pyo.Var(range(len(pairs)), within=pyo.Binary)
        rows = {}
        for k, (first, second) in enumerate(pairs):
            rows[k, "first"] = first - first.ub * block.is_first[k] <= 0
            rows[k, "second"] = second + second.ub * block.is_first[k] <= second.ub
        block.only_one = constraints(Role.LAW, rows)
        yield list(block.is_first.values())
    finally:
        model.del_component(name)

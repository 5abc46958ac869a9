"""Taps, shifters and shunts: their ranges, and an integer position where they move in steps."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.grid.case import Case
from rpf_opt.nlp.components import ComputedBound
from rpf_opt.nlp.roles import Role, constraints


def bound_while_free(variable: Any, low: float, high: float) -> None:
    """For a setting that is not decided. The file's own value may lie outside the range."""
    ends = ((low, -np.inf), (high, np.inf))
    variable.bounds = tuple(ComputedBound(_if_free, variable, *each) for each in ends)


def _if_free(variable: Any, end: float, otherwise: float) -> float:
    return otherwise if variable.fixed else float(end)


def add_steps(block: Any, case: Case, decided: Iterable[int], periods: Sequence[Any] = ()) -> None:
    """For the settings that are decided. A schedule's have the period as their first index."""
    names = case.control_names
    free = {names[k] for k in decided}
    stepped = [each for each in case.settings if each.step and each.name in free]
    if not stepped:
        return
    prefixes = [(t,) for t in periods] or [()]
    settings = {(*t, each.kind, each.number): each for t in prefixes for each in stepped}
    block.position = pyo.Var(list(settings), within=pyo.Integers)
    laws = {}
    for key, each in settings.items():
        *period, kind, number = key
        control, position = block.component(kind)[(*period, number)], block.position[key]
        position.bounds = (0, each.last_position)
        position.value = int(
            np.clip(round((control.value - each.low) / each.step), *position.bounds)
        )
        laws[key] = control - each.step * position == each.low
    block.stepping = constraints(Role.LAW, laws)

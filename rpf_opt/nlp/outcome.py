"""What every back end returns for a Pyomo model, and the check that its point is feasible."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.nlp.values import value_of

# The largest violation of a constraint or a bound at a point that we call solved. It is relative to
# the bound where that exceeds 1.
ACCEPTED_VIOLATION = 1e-6


@dataclass(frozen=True)
class Outcome:
    """How a run ended. If it is solved, the model holds the solution, and otherwise anything."""

    solver: str
    ending: Ending
    message: str
    dual: Callable[[Any], float | None] = lambda constraint: None
    objective: float | None = None
    bound_dual: Callable[[Any], float | None] = lambda variable: None

    @property
    def solved(self) -> bool:
        return self.ending == Ending.optimal


def violation(constraint: Any) -> float:
    """By how much a constraint is violated, relative to its bound where that exceeds 1."""
    try:
        low, body, high = constraint.to_bounded_expression()
    except AttributeError:  # A row of a matrix constraint keeps no expression.
        low, body, high = constraint.lower, constraint.body, constraint.upper
    value = value_of(body)
    lower = -np.inf if low is None else value_of(low)
    upper = np.inf if high is None else value_of(high)
    nearest = float(np.clip(value, lower, upper))
    miss = abs(value - nearest) / max(1.0, abs(nearest))
    return np.inf if np.isnan(miss) else miss


def constraint_failure(
    solver: str, constraints: list[Any], violations: np.ndarray
) -> Outcome | None:
    """A failure that names the worst row. Take no solver's word that its point is feasible."""
    if (violations <= ACCEPTED_VIOLATION).all():
        return None
    worst = int(violations.argmax())
    message = f"its point violates {constraints[worst].name} by {violations[worst]:.2g}"
    return Outcome(solver, Ending.other, message)


def bound_failure(solver: str, variables: list[Any], violations: np.ndarray) -> Outcome | None:
    """A failure that names the variable farthest outside its bounds, or None if all hold."""
    if (violations <= ACCEPTED_VIOLATION).all():
        return None
    worst = int(violations.argmax())
    message = f"its point violates a bound of {variables[worst].name} by {violations[worst]:.2g}"
    return Outcome(solver, Ending.other, message)

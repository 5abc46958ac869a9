"""Solve, check exactly, add what is violated, and solve again."""

from collections.abc import Callable
from dataclasses import replace

from pyomo.opt import TerminationCondition as Ending

from rpf_opt.nlp.routes import Outcome


def in_rounds(solve: Callable[[], Outcome], review: Callable[[], str], most: int) -> Outcome:
    """`review` mends the model for the next round, and says what is still wrong, if anything."""
    for _ in range(most):
        if not (outcome := solve()).solved or not (fault := review()):
            return outcome
    message = f"the rounds did not settle: after {most}, {fault}"
    return replace(outcome, ending=Ending.maxEvaluations, message=message)

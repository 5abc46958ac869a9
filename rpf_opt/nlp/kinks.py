"""Solve a model whose networks have ReLUs, although IPOPT needs smooth equations.

An optimum on such a network nearly always lies on some of its kinks, where IPOPT would zigzag. So
the model is solved several times, each from the solution before, with the kinks rounded off less
and less. For OMLT's complementarity conditions this is the relaxation of Scholtes (SIAM Journal
on Optimization 11, 2001).
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.nlp.embedding import SHARP_KINK, Embedding, embedding_of
from rpf_opt.nlp.problem import memory_of, networks_through_omlt
from rpf_opt.nlp.routes import IN_PROCESS, Outcome
from rpf_opt.nlp.structure import active

# The first rounding, in the unit of a ReLU's input, which training keeps near 1. From a tenth of
# it, OMLT's constraints led two of six networks on 30 buses to a dearer local optimum.
_WIDEST = 1.0
_NARROWING = 10**0.5  # from one solve to the next; by 10, IPOPT began to zigzag
_CLOSE_ENOUGH = 1e-7  # p.u. or radians, between the outputs and those of the true network
_FROM_NEARBY = {"max_iter": 150}  # from the last solution, a run that needs more is zigzagging
_MOST_FAILURES = 3
_STOPPED = (Ending.maxTimeLimit, Ending.userInterrupt)

Solve = Callable[[Mapping[str, Any]], Outcome]  # given further defaults for IPOPT


def solve_through_kinks(model: Any, solve: Solve) -> tuple[Outcome, bool]:
    """Also returns whether the matrices failed, so that OMLT's constraints took their place."""
    embeddings = filter(None, map(embedding_of, active(model, pyo.Block)))
    kinked = [each for each in embeddings if each.kink_width is not None]
    if not kinked:
        return solve({}), False
    try:
        return _narrow_down(model, kinked, solve)
    finally:
        for embedding in kinked:
            embedding.round_kinks(SHARP_KINK)


def _narrow_down(model: Any, kinked: list[Embedding], solve: Solve) -> tuple[Outcome, bool]:
    width, mismatch, failures, has_switched = _WIDEST, None, 0, False
    while width >= SHARP_KINK:
        for embedding in kinked:
            embedding.round_kinks(width)
        if not has_switched:
            outcome = solve({} if mismatch is None else _FROM_NEARBY)
            is_stuck = (
                mismatch is not None and not outcome.solved and outcome.ending not in _STOPPED
            )
            # Variables for the ReLUs are slower than matrices, but keep IPOPT from zigzagging.
            has_switched = (
                is_stuck and outcome.solver == IN_PROCESS and memory_of(model).as_matrices
            )
        if has_switched:
            with networks_through_omlt(model):
                outcome = solve({})
        if outcome.solved:
            mismatch = max(embedding.mismatch() for embedding in kinked)
            if mismatch <= _CLOSE_ENOUGH:
                return outcome, has_switched
        else:
            failures += 1
            if failures == _MOST_FAILURES or outcome.ending in _STOPPED:
                return outcome, has_switched
        # Without any solution so far, it may be the rounding that takes the model too far.
        width /= _NARROWING**3 if mismatch is None else _NARROWING
    if outcome.solved:
        message = f"its point is still {mismatch:.2g} from the network with its true ReLUs"
        outcome = replace(outcome, ending=Ending.other, message=message)
    return outcome, has_switched

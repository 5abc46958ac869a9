"""Solve a model whose networks have ReLUs, although IPOPT needs smooth equations.

An optimum on such a network nearly always lies on some of its kinks, where IPOPT would zigzag. So
the model is solved several times, each from the solution before, with the kinks rounded off less
and less. For OMLT's complementarity conditions this is the relaxation of Scholtes (SIAM Journal
on Optimization 11, 2001).
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.nlp.embedding import SHARP_KINK, Embedding, embedding_of
from rpf_opt.nlp.problem import memory_of, networks_through_omlt
from rpf_opt.nlp.structure import active

# The first rounding, in the unit of a ReLU's input, which training keeps near 1. From a tenth of
# it, OMLT's constraints led two of six networks on 30 buses to a dearer local optimum.
_WIDEST = 1.0
_NARROWING = 10**0.5  # from one solve to the next; by 10, IPOPT began to zigzag
_CLOSE_ENOUGH = 1e-7  # p.u. or radians, between the outputs and those of the true network
_FROM_NEARBY = {"max_iter": 150}  # from the last solution, a run that needs more is zigzagging
_MOST_FAILURES = 3
_STOPPED = (Ending.maxTimeLimit, Ending.userInterrupt)


class _Ended(Protocol):
    @property
    def ending(self) -> Ending: ...


Run = TypeVar("Run", bound=_Ended)  # a dataclass with an `ending` and a `message`


def kinked_networks(model: Any) -> list[Embedding]:
    embeddings = filter(None, map(embedding_of, active(model, pyo.Block)))
    return [each for each in embeddings if each.kink_width is not None]


def solve_through_kinks(
    model: Any, solve: Callable[[Mapping[str, Any]], Run], is_in_process: bool
) -> tuple[Run, bool]:
    """`solve` is given further defaults for IPOPT, and leaves any solution in the model.

    Also returns whether the matrices failed, so that OMLT's constraints took their place.
    """
    if not (kinked := kinked_networks(model)):
        return solve({}), False
    try:
        return _narrow_down(model, kinked, solve, is_in_process and memory_of(model).as_matrices)
    finally:
        for embedding in kinked:
            embedding.round_kinks(SHARP_KINK)


def _narrow_down(
    model: Any,
    kinked: list[Embedding],
    solve: Callable[[Mapping[str, Any]], Any],
    starts_on_matrices: bool,
) -> tuple[Any, bool]:
    width, mismatch, failures, has_switched = _WIDEST, None, 0, False
    while width >= SHARP_KINK:
        for embedding in kinked:
            embedding.round_kinks(width)
        if starts_on_matrices and mismatch is not None and not has_switched:
            run = solve(_FROM_NEARBY)
            # Variables for the ReLUs are slower than matrices, but keep IPOPT from zigzagging.
            has_switched = run.ending not in (Ending.optimal, *_STOPPED)
        elif not has_switched:
            run = solve({})
        if has_switched:
            with networks_through_omlt(model):
                run = solve({})
        if run.ending == Ending.optimal:
            mismatch = max(embedding.mismatch() for embedding in kinked)
            if mismatch <= _CLOSE_ENOUGH:
                return run, has_switched
        else:
            failures += 1
            if failures == _MOST_FAILURES or run.ending in _STOPPED:
                return run, has_switched
        # Without any solution so far, it may be the rounding that takes the model too far.
        width /= _NARROWING**3 if mismatch is None else _NARROWING
    if run.ending == Ending.optimal:
        message = f"its point is still {mismatch:.2g} from the network with its true ReLUs"
        run = replace(run, ending=Ending.other, message=message)
    return run, has_switched

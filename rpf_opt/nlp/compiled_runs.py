"""Run IPOPT on a compiled Pyomo model, in the first of three forms that suits it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rpf_opt.nlp.ipopt import ONE_AT_A_TIME, Answer, run_ipopt, within_time_limit
from rpf_opt.nlp.options import library_options
from rpf_opt.nlp.problem import Problem
from rpf_opt.nlp.shortcut import solve_again

# A parameter at 0 or 1 may leave a derivative without a value, or an equation without a variable.
_MENDED_BY_FOLDING = ("invalid number detected", "not enough degrees of freedom")


def run_compiled(problem: Problem, options: Mapping[str, Any], tee: bool) -> Answer:
    """By the shortcut for a network, as it is, or with its parameters folded in as numbers."""
    options = library_options(options)
    with ONE_AT_A_TIME, within_time_limit(options):
        data = problem.data()
        if not problem.has_a_term_switched_off(data):
            answer = solve_again(problem, data, options, tee)
            answer = answer or run_ipopt(problem, data, options, tee)
            if answer.message not in _MENDED_BY_FOLDING or not len(data.parameters):
                return replace(answer, problem=problem)
        folded = Problem(problem.structure, folded=True)
        return replace(run_ipopt(folded, folded.data(), options, tee), problem=folded)

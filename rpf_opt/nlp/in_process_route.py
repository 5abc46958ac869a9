"""The back end that solves a Pyomo model by the IPOPT library, in this process."""

from collections.abc import Mapping
from typing import Any

from pyomo.opt import TerminationCondition as Ending

from rpf_opt.nlp.compiled_runs import run_compiled
from rpf_opt.nlp.options import with_defaults
from rpf_opt.nlp.outcome import Outcome, bound_failure, constraint_failure
from rpf_opt.nlp.plugin import load_suffixes
from rpf_opt.nlp.problem import problem_of

IN_PROCESS = "rpf_ipopt"


def run(
    solver: Any, model: Any, options: Mapping[str, Any], tee: bool, defaults: Mapping[str, Any]
) -> Outcome:
    """Of `solver`, only its options are read."""
    settings = with_defaults(defaults, solver.options, options)
    answer = run_compiled(problem_of(model), settings, tee)
    if answer.ending != Ending.optimal:
        return Outcome(IN_PROCESS, answer.ending, answer.message)
    problem = answer.compiled
    if failure := constraint_failure(IN_PROCESS, problem.constraints, answer.violations):
        return failure
    if failure := bound_failure(IN_PROCESS, problem.free, answer.bound_violations):
        return failure
    answer.load()
    load_suffixes(model, answer)
    objective = answer.objective if problem.structure.objectives else None
    return Outcome(
        IN_PROCESS, answer.ending, answer.message, answer.dual, objective, answer.bound_dual
    )

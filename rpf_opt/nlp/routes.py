"""Choose a solver for a Pyomo model, and run it through its back end.

There are two back ends, `in_process_route.py` and `pyomo_route.py`. Each has a function
`run(solver, model, options, tee, defaults)` that returns an `Outcome`.
"""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.errors import InputError
from rpf_opt.nlp import in_process_route, pyomo_route
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.executable import Executable, idaes_executable, is_ipopt, path_executable
from rpf_opt.nlp.in_process_route import IN_PROCESS
from rpf_opt.nlp.interfaces import NoAnswer, is_missing, own_options
from rpf_opt.nlp.options_file import with_options_file
from rpf_opt.nlp.outcome import ACCEPTED_VIOLATION, Outcome, violation
from rpf_opt.nlp.plugin import InProcessIpopt
from rpf_opt.nlp.problem import memory_of
from rpf_opt.nlp.structure import active

__all__ = [
    "ACCEPTED_VIOLATION",
    "DEFAULT_OPTIONS",
    "IN_PROCESS",
    "Outcome",
    "choose",
    "run",
    "users_options",
    "violation",
]

# IPOPT's own defaults accept a violation of 1e-4, and widen every bound by 1e-8.
DEFAULT_OPTIONS: dict[str, Any] = {
    "constr_viol_tol": 1e-9,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-10,
    "max_iter": 1000,
}


def choose(solver: Any, model: Any) -> Any:
    """The Pyomo solver object for what a user has passed as `solver`."""
    if not isinstance(solver, str):
        if not callable(getattr(solver, "solve", None)):
            raise InputError(f"solver must be a name or a Pyomo solver, not {solver!r}")
        if is_missing(solver):
            name = pyomo_route.name_of(solver)
            raise InputError(f"The solver {name} is not available. Install it first.")
        return solver
    if solver in ("auto", "ipopt") and (path := idaes_executable() or path_executable()):
        if solver == "ipopt":
            return Executable(path)
        if _suits_an_executable(model):
            return Executable(path, optional=True)
    if solver in ("auto", IN_PROCESS):
        return InProcessIpopt()
    with LoggingIntercept(module="pyomo"):
        chosen = pyo.SolverFactory(solver)
        if chosen.available(exception_flag=False):
            return chosen
    raise InputError(f"the solver {solver} is not available; `rpf-opt doctor` lists the routes")


def _suits_an_executable(model: Any) -> bool:
    """Only an executable can call an external function's library.

    Otherwise the in-process IPOPT is better for a model that is solved again, as it stays built,
    and for one with a neural network, which it evaluates as matrices.
    """
    functions = model.component_objects(pyo.ExternalFunction)
    if any(isinstance(function, AMPLExternalFunction) for function in functions):
        return True
    return not memory_of(model).solves and not any(map(embedding_of, active(model, pyo.Block)))


def users_options(solver: Any, options: Mapping[str, Any]) -> Mapping[str, Any]:
    """For IPOPT, all that a user has set: in an options file, on the solver, and in `options`."""
    return with_options_file(own_options(solver), options) if is_ipopt(solver) else options


def run(
    solver: Any,
    model: Any,
    options: Mapping[str, Any],
    tee: bool,
    defaults: Mapping[str, Any] = DEFAULT_OPTIONS,
) -> Outcome:
    """Solve the model once. `defaults` are for IPOPT alone, and yield to the solver's options."""
    if isinstance(solver, InProcessIpopt) or (isinstance(solver, Executable) and solver.is_broken):
        return in_process_route.run(solver, model, options, tee, defaults)
    can_fall_back = isinstance(solver, Executable) and solver.optional
    try:
        # Pyomo logs a crash as an error, which it is not if the solve goes on.
        with LoggingIntercept(module="pyomo.opt") if can_fall_back else nullcontext():
            return pyomo_route.run(solver, model, options, tee, defaults)
    except NoAnswer as failure:
        if not can_fall_back:
            return Outcome(pyomo_route.description(solver), Ending.error, str(failure))
        message = f"{solver.path} gave no answer ({failure}), so IPOPT runs in process"
    solver.is_broken = True
    # Run before warning: if a bad option was the cause, this raises the error that says so.
    outcome = in_process_route.run(solver, model, options, tee, defaults)
    warnings.warn(f"{message}; `rpf-opt doctor` tries each route", RuntimeWarning, stacklevel=2)
    return outcome

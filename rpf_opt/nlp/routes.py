"""Choose between an IPOPT executable and the in-process library, and run either the same way."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, InfeasibleConstraintException, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.errors import InputError
from rpf_opt.nlp.components import excess, read, read_bounds
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.executable import Executable, idaes_executable, is_ipopt, path_executable
from rpf_opt.nlp.handover import free_variables, handed_over, in_use, require_smooth
from rpf_opt.nlp.interfaces import NoAnswer, call, is_missing, own_options
from rpf_opt.nlp.ipopt import run_ipopt
from rpf_opt.nlp.options import with_defaults
from rpf_opt.nlp.options_file import with_options_file
from rpf_opt.nlp.plugin import InProcessIpopt, load_suffixes
from rpf_opt.nlp.problem import memory_of, problem_of
from rpf_opt.nlp.structure import active
from rpf_opt.nlp.values import value_of

IN_PROCESS = "rpf_ipopt"
# IPOPT's own defaults accept a violation of 1e-4, and widen every bound by 1e-8.
DEFAULT_OPTIONS: dict[str, Any] = {
    "constr_viol_tol": 1e-9,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-10,
    "max_iter": 1000,
}
ACCEPTED_VIOLATION = 1e-6


@dataclass(frozen=True)
class Outcome:
    """If it is solved, the solution is in the model. If not, the model's values mean nothing."""

    solver: str
    ending: Ending
    message: str
    dual: Callable[[Any], float | None] = lambda constraint: None
    objective: float | None = None
    bound_dual: Callable[[Any], float | None] = lambda variable: None

    @property
    def solved(self) -> bool:
        return self.ending == Ending.optimal


def choose(solver: Any, model: Any) -> Any:
    """A Pyomo solver object."""
    if not isinstance(solver, str):
        if not callable(getattr(solver, "solve", None)):
            raise InputError(f"solver must be a name or a Pyomo solver, not {solver!r}")
        if is_missing(solver):
            raise InputError(f"The solver {_name(solver)} is not available. Install it first.")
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


def _name(solver: Any) -> str:
    return str(getattr(solver, "name", type(solver).__name__))


def _suits_an_executable(model: Any) -> bool:
    """In process, a model stays built and a network is matrices, but no library can be called."""
    if any(
        isinstance(f, AMPLExternalFunction) for f in model.component_objects(pyo.ExternalFunction)
    ):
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
    """`defaults` are for IPOPT alone, and yield to the solver's own options."""
    if isinstance(solver, InProcessIpopt) or (isinstance(solver, Executable) and solver.is_broken):
        return _run_in_process(model, with_defaults(defaults, solver.options, options), tee)
    name = _name(solver)
    if callable(getattr(solver, "executable", None)):
        name = f"{name} ({solver.executable()})"
    for block in filter(embedding_of, active(model, pyo.Block)):
        block.build()
    if is_ipopt(solver):
        require_smooth(model)
        settings = with_defaults(defaults, own_options(solver), options)
    else:
        settings = {**own_options(solver), **options}
    optional = isinstance(solver, Executable) and solver.optional
    try:
        # Pyomo logs a crash as an error, which it is not if the solve goes on.
        with LoggingIntercept(module="pyomo.opt") if optional else nullcontext():
            return _run_other(name, solver, model, settings, tee)
    except NoAnswer as failure:
        if not optional:
            return Outcome(name, Ending.error, str(failure))
        message = f"{solver.path} gave no answer ({failure}), so IPOPT runs in process"
    solver.is_broken = True
    outcome = run(solver, model, options, tee, defaults)  # first, as a bad option may be the cause
    warnings.warn(f"{message}; `rpf-opt doctor` tries each route", RuntimeWarning, stacklevel=2)
    return outcome


def _run_in_process(model: Any, options: Mapping[str, Any], tee: bool) -> Outcome:
    answer = run_ipopt(problem_of(model), options, tee)
    if answer.ending != Ending.optimal:
        return Outcome(IN_PROCESS, answer.ending, answer.message)
    if refusal := _refusal(IN_PROCESS, answer.problem.constraints, answer.violations):
        return refusal
    if refusal := _bound_refusal(IN_PROCESS, answer.problem.free, answer.bound_violations):
        return refusal
    answer.load()
    load_suffixes(model, answer)
    objective = answer.objective if answer.problem.structure.objectives else None
    return Outcome(
        IN_PROCESS, answer.ending, answer.message, answer.dual, objective, answer.bound_dual
    )


def _run_other(
    name: str, solver: Any, model: Any, options: Mapping[str, Any], tee: bool
) -> Outcome:
    for embedding in filter(None, map(embedding_of, active(model, pyo.Block))):
        embedding.forward_pass()
    objectives = active(model, pyo.Objective)
    with handed_over(model):
        try:
            reply = call(solver, model, options, tee)
        except InfeasibleConstraintException as error:
            return Outcome(name, Ending.infeasible, str(error))
        except (PyomoException, NotImplementedError) as error:
            raise InputError(f"{name} cannot take this model: {error}") from None
        except (ApplicationError, OSError) as error:
            raise NoAnswer(str(error)) from None
    if reply.ending != Ending.optimal:
        return Outcome(name, reply.ending, reply.message)
    constraints = _rows_to_check(model)
    if refusal := _refusal(name, constraints, np.array([violation(c) for c in constraints])):
        return refusal
    if refusal := _bound_refusal(name, *_outside_their_bounds(model)):
        return refusal
    objective = value_of(objectives[0]) if objectives else None
    if objective is not None and not np.isfinite(objective):
        return Outcome(name, Ending.other, f"{objectives[0].name} has no value at its point")
    duals, at_bounds = reply.duals, reply.bound_duals
    return Outcome(
        name,
        Ending.optimal,
        "solve succeeded",
        lambda constraint: duals.get(id(constraint)),
        objective,
        lambda variable: None if at_bounds is None else at_bounds.get(id(variable), 0.0),
    )


def _rows_to_check(model: Any) -> list[Any]:
    """A smooth network's own rows are made to hold, so that those on its outputs show any error.

    Pyomo evaluates a shared expression once for each use, which in OMLT's reduced space takes
    time that grows exponentially with the number of layers.
    """
    inner: set[int] = set()
    for block in active(model, pyo.Block):
        embedding = embedding_of(block)
        if embedding and embedding.kink_width is None and embedding.is_untouched(block):
            embedding.forward_pass()
            inner.update(map(id, block.omlt.component_data_objects(pyo.Constraint)))
    return [row for row in active(model, pyo.Constraint) if id(row) not in inner]


def violation(constraint: Any) -> float:
    """Relative to the bound, where that exceeds 1."""
    try:
        low, body, high = constraint.to_bounded_expression()
    except AttributeError:  # a row of a matrix constraint keeps no expression
        low, body, high = constraint.lower, constraint.body, constraint.upper
    value = value_of(body)
    lower = -np.inf if low is None else value_of(low)
    upper = np.inf if high is None else value_of(high)
    nearest = float(np.clip(value, lower, upper))
    miss = abs(value - nearest) / max(1.0, abs(nearest))
    return np.inf if np.isnan(miss) else miss


def _outside_their_bounds(model: Any) -> tuple[list[Any], np.ndarray]:
    """The solver's variables that lie outside their bounds, and by how much."""
    variables = free_variables(model)
    misses = excess(read(variables), *read_bounds(variables))
    outside = in_use(model, [variables[k] for k in np.flatnonzero(misses > ACCEPTED_VIOLATION)])
    return outside, excess(read(outside), *read_bounds(outside))


def _bound_refusal(solver: str, variables: list[Any], violations: np.ndarray) -> Outcome | None:
    if (violations <= ACCEPTED_VIOLATION).all():
        return None
    worst = int(violations.argmax())
    message = f"its point violates a bound of {variables[worst].name} by {violations[worst]:.2g}"
    return Outcome(solver, Ending.other, message)


def _refusal(solver: str, constraints: list[Any], violations: np.ndarray) -> Outcome | None:
    """Take no solver's word that its point is feasible."""
    if (violations <= ACCEPTED_VIOLATION).all():
        return None
    worst = int(violations.argmax())
    message = f"its point violates {constraints[worst].name} by {violations[worst]:.2g}"
    return Outcome(solver, Ending.other, message)

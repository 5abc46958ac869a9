"""The back end that hands a model to any other Pyomo solver, such as an IPOPT executable."""

import io
import sys
from collections.abc import Mapping
from contextlib import nullcontext, redirect_stdout
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, InfeasibleConstraintException, PyomoException
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.errors import InputError
from rpf_opt.nlp.components import excess, read, read_bounds
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.executable import is_ipopt
from rpf_opt.nlp.handover import free_variables, handed_over, in_use, require_smooth
from rpf_opt.nlp.interfaces import NoAnswer, Reply, call, own_options
from rpf_opt.nlp.options import with_defaults
from rpf_opt.nlp.outcome import (
    ACCEPTED_VIOLATION,
    Outcome,
    bound_failure,
    constraint_failure,
    violation,
)
from rpf_opt.nlp.structure import active
from rpf_opt.nlp.values import value_of


def run(
    solver: Any, model: Any, options: Mapping[str, Any], tee: bool, defaults: Mapping[str, Any]
) -> Outcome:
    """Raises `NoAnswer` if the solver's program does not start, or dies."""
    name = description(solver)
    for block in filter(embedding_of, active(model, pyo.Block)):
        block.build()
    if is_ipopt(solver):
        require_smooth(model)
        settings = with_defaults(defaults, own_options(solver), options)
    else:
        settings = {**own_options(solver), **options}
    for embedding in filter(None, map(embedding_of, active(model, pyo.Block))):
        embedding.forward_pass()
    # Pyomo flushes the standard output before it starts an executable, even where there is none.
    output = redirect_stdout(io.StringIO()) if sys.stdout is None else nullcontext()
    with handed_over(model), output:
        try:
            reply = call(solver, model, settings, tee)
        except InfeasibleConstraintException as error:
            return Outcome(name, Ending.infeasible, str(error))
        except (PyomoException, NotImplementedError) as error:
            raise InputError(f"{name} cannot take this model: {error}") from None
        except (ApplicationError, OSError) as error:
            raise NoAnswer(str(error)) from None
    if reply.ending != Ending.optimal:
        return Outcome(name, reply.ending, reply.message)
    return _checked(name, model, reply)


def name_of(solver: Any) -> str:
    return str(getattr(solver, "name", type(solver).__name__))


def description(solver: Any) -> str:
    """The solver's name, with the path of its executable if it has one."""
    if callable(getattr(solver, "executable", None)):
        return f"{name_of(solver)} ({solver.executable()})"
    return name_of(solver)


def _checked(name: str, model: Any, reply: Reply) -> Outcome:
    """The outcome of a run that the solver calls optimal, and whose point is in the model."""
    constraints = _constraints_to_check(model)
    violations = np.array([violation(constraint) for constraint in constraints])
    if failure := constraint_failure(name, constraints, violations):
        return failure
    if failure := bound_failure(name, *_outside_their_bounds(model)):
        return failure
    objectives = active(model, pyo.Objective)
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


def _constraints_to_check(model: Any) -> list[Any]:
    """All active constraints but those inside a smooth network, which a forward pass makes hold.

    Any error of the solver's then shows in the constraints on the network's outputs. Checking the
    inner ones would be too slow: Pyomo evaluates a shared expression once for each use, which in
    OMLT's reduced space takes time that grows exponentially with the number of layers.
    """
    inner: set[int] = set()
    for block in active(model, pyo.Block):
        embedding = embedding_of(block)
        if embedding and embedding.kink_width is None and embedding.is_untouched(block):
            embedding.forward_pass()
            inner.update(map(id, block.omlt.component_data_objects(pyo.Constraint)))
    return [row for row in active(model, pyo.Constraint) if id(row) not in inner]


def _outside_their_bounds(model: Any) -> tuple[list[Any], np.ndarray]:
    """The solver's variables that lie outside their bounds, and by how much."""
    variables = free_variables(model)
    misses = excess(read(variables), *read_bounds(variables))
    outside = in_use(model, [variables[k] for k in np.flatnonzero(misses > ACCEPTED_VIOLATION)])
    return outside, excess(read(outside), *read_bounds(outside))

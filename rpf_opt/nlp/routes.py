"""Choose between an IPOPT executable and the in-process library, and run either the same way."""

import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr import identify_variables
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.errors import InputError
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.ipopt import run_ipopt
from rpf_opt.nlp.plugin import InProcessIpopt, load_suffixes
from rpf_opt.nlp.problem import memory_of, problem_of
from rpf_opt.nlp.structure import read_structure, refuse_integers

IN_PROCESS = "rpf_ipopt"
# IPOPT's own defaults accept a violation of 1e-4, and widen every bound by 1e-8.
DEFAULT_OPTIONS: dict[str, Any] = {
    "constr_viol_tol": 1e-9,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-10,
    "max_iter": 1000,
}
ACCEPTED_VIOLATION = 1e-6
_OPTIMAL = (Ending.optimal, Ending.locallyOptimal, Ending.globallyOptimal)


@dataclass(frozen=True)
class Outcome:
    """If it is solved, the solution is in the model. If not, the model's values mean nothing."""

    solver: str
    ending: Ending
    message: str
    dual: Callable[[Any], float | None] = lambda constraint: None
    objective: float | None = None

    @property
    def solved(self) -> bool:
        return self.ending == Ending.optimal


def idaes_executable() -> Path | None:
    """Where `idaes get-extensions` puts IPOPT. Importing idaes to ask would take seconds."""
    folder = os.environ.get("IDAES_DATA")
    if not folder:
        windows = os.name == "nt"
        folder = os.path.expandvars(r"%LOCALAPPDATA%\idaes") if windows else "~/.idaes"
    found = shutil.which("ipopt", path=Path(folder).expanduser() / "bin")
    return Path(found) if found else None


def path_executable() -> Path | None:
    found = shutil.which("ipopt")
    return Path(found) if found else None


def choose(solver: Any, model: Any) -> Any:
    """A Pyomo solver object. "auto" goes in process from a model's second solve on."""
    if not isinstance(solver, str):
        if not callable(getattr(solver, "solve", None)):
            raise InputError(f"solver must be a name or a Pyomo solver, not {solver!r}")
        return solver
    if solver == IN_PROCESS or (solver == "auto" and memory_of(model).solves):
        return InProcessIpopt()
    if solver in ("auto", "ipopt") and (executable := idaes_executable() or path_executable()):
        return pyo.SolverFactory("ipopt", executable=str(executable))
    if solver == "auto":
        return InProcessIpopt()
    with LoggingIntercept(module="pyomo"):
        chosen = pyo.SolverFactory(solver)
        if chosen.available(exception_flag=False):
            return chosen
    raise InputError(f"the solver {solver} is not available; `rpf-opt doctor` lists the routes")


def run(
    solver: Any,
    model: Any,
    options: Mapping[str, Any],
    tee: bool,
    defaults: Mapping[str, Any] = DEFAULT_OPTIONS,
) -> Outcome:
    """`defaults` are for IPOPT alone, and yield to the solver's own options."""
    if isinstance(solver, InProcessIpopt):
        return _run_in_process(model, {**defaults, **solver.options, **options}, tee)
    name = str(getattr(solver, "name", type(solver).__name__))
    if "ipopt" in name.lower():
        own = getattr(solver, "options", {})
        options = {**{k: v for k, v in defaults.items() if k not in own}, **options}
    if callable(getattr(solver, "executable", None)):
        name = f"{name} ({solver.executable()})"
    return _run_other(name, solver, model, options, tee)


def _run_in_process(model: Any, options: Mapping[str, Any], tee: bool) -> Outcome:
    answer = run_ipopt(problem_of(model), options, tee)
    if answer.ending != Ending.optimal:
        return Outcome(IN_PROCESS, answer.ending, answer.message)
    if refusal := _refusal(IN_PROCESS, answer.problem.constraints, answer.violations):
        return refusal
    answer.load()
    load_suffixes(model, answer)
    objective = answer.objective if answer.problem.structure.objectives else None
    return Outcome(IN_PROCESS, answer.ending, answer.message, answer.dual, objective)


def _run_other(
    name: str, solver: Any, model: Any, options: Mapping[str, Any], tee: bool
) -> Outcome:
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if "ipopt" in name.lower():
        _require_continuous(model)
    for embedding in filter(None, map(embedding_of, model.block_data_objects(active=True))):
        embedding.forward_pass()
    with _dual_suffix(model) as suffix:
        try:
            extra = {"options": dict(options)} if options else {}
            results = solver.solve(model, tee=tee, load_solutions=False, **extra)
        except InfeasibleConstraintException as error:
            return Outcome(name, Ending.infeasible, str(error))
        except ApplicationError as error:
            return Outcome(name, Ending.error, str(error))
        ending = results.solver.termination_condition
        if ending not in _OPTIMAL:
            return Outcome(name, ending, str(ending))
        model.solutions.load_from(results)
        duals = {id(constraint): value for constraint, value in suffix.items()}
    if refusal := _refusal(name, constraints, np.array([violation(c) for c in constraints])):
        return refusal
    objective = float(pyo.value(objectives[0])) if objectives else None
    return Outcome(name, Ending.optimal, "solve succeeded", lambda c: duals.get(id(c)), objective)


def violation(constraint: Any) -> float:
    """Relative to the bound, where that exceeds 1."""
    low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
    value = pyo.value(body, exception=False)
    if value is None:
        return np.inf
    nearest = np.clip(value, -np.inf if low is None else low, np.inf if high is None else high)
    return float(abs(value - nearest) / max(1.0, abs(nearest)))


def _refusal(solver: str, constraints: list[Any], violations: np.ndarray) -> Outcome | None:
    """Take no solver's word that its point is feasible."""
    if (violations <= ACCEPTED_VIOLATION).all():
        return None
    worst = int(violations.argmax())
    message = f"its point violates {constraints[worst].name} by {violations[worst]:.2g}"
    return Outcome(solver, Ending.other, message)


def _require_continuous(model: Any) -> None:
    """IPOPT's executable would relax integers without a word."""
    variables = model.component_data_objects(pyo.Var)
    if all(variable.fixed or variable.is_continuous() for variable in variables):
        return
    structure = read_structure(model, as_matrices=False)
    used = (
        v
        for each in structure.constraints + structure.objectives
        for v in identify_variables(each.expr, False)
    )
    refuse_integers(sorted({variable.name for variable in used if not variable.is_continuous()}))


@contextmanager
def _dual_suffix(model: Any) -> Iterator[Any]:
    """The model's own `dual` suffix, or one lent for this solve, since prices need it."""
    if hasattr(model, "dual"):
        yield model.dual if isinstance(model.dual, pyo.Suffix) else {}
        return
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    try:
        yield model.dual
    finally:
        model.del_component("dual")

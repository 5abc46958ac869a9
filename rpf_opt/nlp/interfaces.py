"""Call a solver through any of Pyomo's three interfaces: classic, APPSI and `contrib.solver`."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import legacy_termination_condition_map
from pyomo.opt import OptSolver
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.nlp.executable import is_ipopt, takes_wall_time
from rpf_opt.nlp.handover import (
    fill_suffixes,
    free_integers,
    importing_suffixes,
    with_plain_bounds,
    with_plain_objective,
)
from rpf_opt.nlp.options import FOR_THE_OPTIONS_FILE, library_name, with_cpu_time_limit
from rpf_opt.nlp.options_file import write_options_file

_OPTIMAL = (Ending.optimal, Ending.locallyOptimal, Ending.globallyOptimal)
_APPSI_SOLVERS = ("ipopt", "highs", "gurobi", "cplex", "cbc", "maingo")  # each has `NAME_options`


@dataclass(frozen=True)
class Reply:
    """If the ending is optimal, the point is in the model. The duals are by component id."""

    ending: Ending
    message: str = ""
    duals: dict[int, float] = field(default_factory=dict)
    bound_duals: dict[int, float] | None = None  # None if the solver gives none


class NoAnswer(Exception):
    """The solver's program did not start, or died."""


def is_missing(solver: Any) -> bool:
    """Whether one of the newer interfaces lacks its solver. A classic one says so when it runs."""
    if isinstance(solver, LegacySolverWrapper | appsi.LegacySolverInterface):
        return not solver.available(exception_flag=False)
    return isinstance(solver, SolverBase | appsi.Solver) and not solver.available()


def own_options(solver: Any) -> Any:
    """The options that the solver object holds."""
    if isinstance(solver, SolverBase):
        return solver.config.solver_options
    if isinstance(solver, appsi.Solver):
        for name in _APPSI_SOLVERS:
            if hasattr(solver, f"{name}_options"):
                return getattr(solver, f"{name}_options")
    return getattr(solver, "options", {})


def call(solver: Any, model: Any, options: Mapping[str, Any], tee: bool) -> Reply:
    """`options` include the solver's own. The solver object is left as it was."""
    if is_ipopt(solver) and any(library_name(name) == "max_wall_time" for name in options):
        # APPSI does not recognise the message with which IPOPT ends at its wall time.
        is_known = not isinstance(solver, appsi.Solver) and takes_wall_time(solver)
        options = options if is_known else with_cpu_time_limit(options)
    if isinstance(solver, SolverBase | appsi.Solver):
        return _call_newer(solver, model, options, tee)
    return _call_classic(solver, model, options, tee)


def _call_classic(solver: Any, model: Any, options: Mapping[str, Any], tee: bool) -> Reply:
    with ExitStack() as stack:
        suffixes = stack.enter_context(importing_suffixes(model, solver))
        if isinstance(solver, OptSolver) and is_ipopt(solver):
            options = stack.enter_context(_for_command_line(options))
            name = {key: value for key, value in solver.options.items() if key == "solver"}
            stack.enter_context(_with_options(solver.options, name))
        keywords = {"options": dict(options)} if options else {}
        results = solver.solve(model, tee=tee, load_solutions=False, **keywords)
        ending = results.solver.termination_condition
        message = results.solver.message if isinstance(results.solver.message, str) else ""
        if ending == Ending.other and not message and not len(results.solution):
            raise NoAnswer("it wrote no solution")
        if ending not in _OPTIMAL:
            return _failure(ending, message)
        if not len(results.solution):
            return Reply(Ending.other, "it returned no point")
        model.solutions.load_from(results)
        duals = _by_id(suffixes.pop("dual", {}))
        bound_duals: dict[int, float] = {}
        for suffix in suffixes.values():
            for variable, value in suffix.items():
                bound_duals[id(variable)] = bound_duals.get(id(variable), 0.0) + value
    return Reply(Ending.optimal, "", duals, bound_duals or None)


def _call_newer(solver: Any, model: Any, options: Mapping[str, Any], tee: bool) -> Reply:
    """Call a solver of APPSI or `contrib.solver`.

    The wrappers that `pyo.SolverFactory` puts round them lose messages and points, and are skipped.
    """
    with ExitStack() as stack:
        if is_ipopt(solver):
            options = _in_library_names(solver, options)
            stack.enter_context(with_plain_objective(model))
        stack.enter_context(_with_options(own_options(solver), options))
        try:
            if isinstance(solver, SolverBase):
                results, ending, message = _solve_by_contrib(solver, model, tee)
            else:
                results, ending, message = _solve_by_appsi(solver, model, tee)
        except ValueError as error:  # how they refuse an expression or an option
            raise NotImplementedError(str(error)) from None
        if ending not in _OPTIMAL:
            return _failure(ending, message)
        loader = results.solution_loader
        loader.load_vars()
        found = {}
        if not free_integers(model):
            found = {"dual": _ask(loader, "get_duals"), "rc": _ask(loader, "get_reduced_costs")}
        if isinstance(model.component("slack"), pyo.Suffix):
            found["slack"] = _ask(loader, "get_slacks")
    fill_suffixes(model, found)
    duals, bound_duals = _by_id(found.get("dual", {})), _by_id(found.get("rc", {}))
    return Reply(Ending.optimal, "", duals, bound_duals or None)


def _solve_by_contrib(solver: Any, model: Any, tee: bool) -> tuple[Any, Ending, str]:
    solve = solver.solve
    if isinstance(solver, LegacySolverWrapper):
        solve = super(LegacySolverWrapper, solver).solve
    with ExitStack() as stack:
        writer = solver.config.get("writer_config")
        if writer is not None and "linear_presolve" in writer:
            # The writer's presolve removes rows and moves bounds, and their duals are then lost.
            stack.callback(setattr, writer, "linear_presolve", writer.linear_presolve)
            writer.linear_presolve = False
        results = solve(
            model, tee=tee, load_solutions=False, raise_exception_on_nonoptimal_result=False
        )
    ending = legacy_termination_condition_map.get(results.termination_condition, Ending.other)
    return results, ending, getattr(results.extra_info, "solver_message", None) or ""


def _solve_by_appsi(solver: Any, model: Any, tee: bool) -> tuple[Any, Ending, str]:
    solve = solver.solve
    if isinstance(solver, appsi.LegacySolverInterface):
        solve = super(appsi.LegacySolverInterface, solver).solve
    with ExitStack() as stack:
        stack.enter_context(with_plain_bounds(model))
        for name, value in (("load_solution", False), ("stream_solver", tee)):
            stack.callback(setattr, solver.config, name, getattr(solver.config, name))
            setattr(solver.config, name, value)
        try:
            results = solve(model)
        except (AssertionError, IndexError):  # it reads IPOPT's file by line numbers
            raise NoAnswer("Pyomo's APPSI interface could not read its solution") from None
        except KeyError as error:  # it looks up each part of an expression by its class
            raise NotImplementedError(f"Pyomo's APPSI interface does not know {error}") from None
    return results, appsi.legacy_termination_condition_map[results.termination_condition], ""


def _failure(ending: Ending, message: str) -> Reply:
    # Pyomo takes every limit of a solver that reads .nl files for one on iterations.
    ran_out_of_time = ending == Ending.maxIterations and "time" in message.lower()
    if ending == Ending.maxTimeLimit or ran_out_of_time:
        return Reply(Ending.maxTimeLimit, "the time limit was reached")
    if ending == Ending.error:
        return Reply(ending, "the solver ended with an error, which tee=True shows")
    return Reply(ending, message if message and ending == Ending.other else str(ending))


def _ask(loader: Any, method: str) -> Any:
    """What this method of the solution loader returns, or nothing if the solver lacks it."""
    try:
        return getattr(loader, method)() if hasattr(loader, method) else {}
    except (PyomoException, RuntimeError):
        return {}


def _by_id(values: Any) -> dict[int, float]:
    return {id(component): value for component, value in values.items()}


@contextmanager
def _for_command_line(options: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Move the `OF_` options to a file. Only one of Pyomo's classic interfaces would do that."""
    in_file = {library_name(k): v for k, v in options.items() if k.startswith(FOR_THE_OPTIONS_FILE)}
    others = {k: v for k, v in options.items() if not k.startswith(FOR_THE_OPTIONS_FILE)}
    if not in_file and others.get("option_file_name") != "":
        yield others
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ipopt.opt")
        write_options_file(path, in_file)
        yield others | {"option_file_name": str(path)}


def _in_library_names(solver: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """The newer interfaces write their own options file, and refuse the name of another."""
    named = {library_name(name): value for name, value in options.items()}
    if named.pop("option_file_name", None) == "" and isinstance(solver, SolverBase):
        # IPOPT would read ipopt.opt again, unless an option such as this makes Pyomo write a file.
        named.setdefault("sb", "no")
    return named


@contextmanager
def _with_options(store: Any, options: Mapping[str, Any]) -> Iterator[None]:
    """Put these options in place of those in a solver's own store, for one solve."""

    def replace_by(wanted: Mapping[str, Any]) -> None:
        for name in list(store):
            del store[name]
        for name, value in wanted.items():
            store[name] = value

    before = dict(store.items())
    try:
        replace_by(options)
        yield
    finally:
        replace_by(before)

"""`SolverFactory("rpf_ipopt")`: the in-process IPOPT as a Pyomo solver."""

import contextlib
import io
import re
import time
from collections.abc import Iterator, Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any

import casadi
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.errors import InputError, listing, require_positive
from rpf_opt.nlp.compiled_runs import run_compiled
from rpf_opt.nlp.embedding import UnbuiltLink
from rpf_opt.nlp.ipopt import Answer
from rpf_opt.nlp.kinks import kinked_networks, solve_through_kinks
from rpf_opt.nlp.options import library_options
from rpf_opt.nlp.options_file import with_options_file
from rpf_opt.nlp.problem import problem_of
from rpf_opt.nlp.pyomo_private import SmoothSolver, insert_solution, leaving_networks_unbuilt

# Keywords of other solvers that we accept and ignore. Most are about files that we never write.
_WITHOUT_EFFECT = {
    *("keepfiles", "solnfile", "report_timing", "warmstart", "suffixes", "select", "available"),
    *("use_signal_handling", "symbolic_solver_labels", "show_section_timing", "file_determinism"),
    *("skip_trivial_constraints", "scale_model", "linear_presolve", "row_order", "column_order"),
    *("export_nonlinear_variables", "export_defined_variables"),
}
_WARNINGS = (Ending.infeasible, Ending.unbounded, Ending.maxIterations, Ending.maxTimeLimit)


class InProcessIpopt(SmoothSolver):
    """Solves any smooth Pyomo model, and keeps it built while only its numbers change."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"type": "rpf_ipopt", **keywords})
        # IDAES sets up the writer of .nl files through this attribute. We write no such file.
        self.config = SimpleNamespace(writer_config={})

    def available(self, exception_flag: bool = True) -> bool:
        return bool(casadi.has_nlpsol("ipopt"))

    def version(self) -> tuple[int, ...]:
        return ipopt_version()

    @leaving_networks_unbuilt()
    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        load_solutions: bool = True,
        logfile: str | None = None,
        **others: Any,
    ) -> SolverResults:
        """Only an optimal point is loaded. `load_solutions=False` returns the last one."""
        if unknown := set(others) - _WITHOUT_EFFECT:
            raise InputError(f"rpf_ipopt takes no keyword {listing(sorted(unknown))}")
        require_model(model)
        settings = library_options(
            with_options_file(self.options, options or {}, self.parse_options(options_string))
        )
        if timelimit is not None:
            settings["max_wall_time"] = require_positive("timelimit", timelimit)
        if logfile is not None:
            settings = {"file_print_level": 5, **settings, "output_file": logfile}
        began = time.perf_counter()
        answer = _answer(model, settings, tee)
        results = _results(model, answer)
        results.solver.time = time.perf_counter() - began
        if not load_solutions:
            _attach_solution(results, answer)
        elif answer.ending == Ending.optimal and hasattr(model, "solutions"):
            _attach_solution(results, answer)
            model.solutions.load_from(results)  # which `store_to` and `select` then find
            results.solution.clear()
        elif answer.ending == Ending.optimal:
            answer.load()
            load_suffixes(model, answer)
        return results


def _answer(model: Any, settings: Mapping[str, Any], tee: bool) -> Answer:
    """Solve, and leave the model's values alone. ReLUs take several runs, each from the last."""
    if not kinked_networks(model):
        return run_compiled(problem_of(model), settings, tee)
    earlier: dict[int, tuple[Any, Any]] = {}

    def run(defaults: Mapping[str, Any]) -> Answer:
        problem = problem_of(model)
        inner = [variable for each in problem.structure.embeddings for variable in each.inner]
        for variable in problem.free + inner:
            earlier.setdefault(id(variable), (variable, variable.value))
        answer = run_compiled(problem, {**defaults, **settings}, tee)
        if answer.ending == Ending.optimal:
            answer.load()
        return answer

    try:
        return solve_through_kinks(model, run, is_in_process=True)[0]
    finally:
        for variable, value in earlier.values():
            variable.set_value(value, True)


def require_model(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise InputError(f"expected a Pyomo model, not {type(model).__name__}")
    if not model.is_constructed():
        raise InputError("the model is abstract; call create_instance() first")
    if not model.active:
        raise InputError(f"{model.name} is deactivated; call its activate() first")


def load_suffixes(model: Any, answer: Answer | None) -> None:
    """Fill the suffixes that IPOPT's executable would fill. Without an answer, empty them."""
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        suffix = model.component(name)
        if isinstance(suffix, pyo.Suffix) and suffix.active and suffix.import_enabled():
            suffix.clear()
            if answer is not None:
                suffix.update(_suffix(name, answer))


@cache
def ipopt_version() -> tuple[int, ...]:
    """casadi does not expose it, but IPOPT prints it."""
    x, log = casadi.SX.sym("x"), io.StringIO()
    with contextlib.redirect_stdout(log):
        casadi.nlpsol("probe", "ipopt", {"x": x, "f": x**2}, {"ipopt": {"sb": "yes"}})()
    found = re.search(r"Ipopt version ([\d.]+\d)", log.getvalue())
    return tuple(map(int, found[1].split("."))) if found else ()


def _suffix(name: str, answer: Answer) -> Iterator[tuple[Any, float]]:
    """The components and values of the suffix `dual`, `ipopt_zL_out` or `ipopt_zU_out`."""
    problem = answer.compiled
    if name == "dual":
        links = [link for each in problem.structure.embeddings for link in each.links]
        links = [link for link in links if not isinstance(link, UnbuiltLink)]
        yield from ((c, answer.dual(c)) for c in problem.structure.constraints + links)
        return
    is_lower = name == "ipopt_zL_out"
    side = problem.sign if is_lower else -problem.sign
    for variable, dual in zip(problem.free, answer.bound_duals.tolist(), strict=True):
        has_bound = variable.has_lb() if is_lower else variable.has_ub()
        if has_bound:
            yield variable, dual if side * dual > 0 else 0.0


def _results(model: Any, answer: Answer) -> SolverResults:
    results = SolverResults()
    problem = answer.compiled
    results.problem.name = model.name
    results.problem.number_of_variables = len(problem.free)
    results.problem.number_of_constraints = len(problem.constraints)
    results.problem.number_of_objectives = len(problem.structure.objectives)
    results.problem.sense = pyo.minimize if problem.sign > 0 else pyo.maximize
    solver = results.solver
    solver.name = "rpf_ipopt"
    solver.message = answer.message
    solver.iterations = answer.iterations
    solver.termination_condition = answer.ending
    solver.status = SolverStatus.warning if answer.ending in _WARNINGS else SolverStatus.error
    if answer.ending == Ending.optimal:
        solver.status = SolverStatus.ok
        bound = "upper_bound" if problem.sign > 0 else "lower_bound"
        setattr(results.problem, bound, answer.objective)
    return results


def _attach_solution(results: SolverResults, answer: Answer) -> None:
    """Add the answer to the results, in the form that `model.solutions.load_from` reads."""
    problem = answer.compiled
    solution = Solution()
    symbols = SymbolMap()
    variables = problem.free + [v for each in problem.structure.embeddings for v in each.inner]
    values = answer.x.tolist()
    point = dict(zip(map(id, problem.free), values, strict=True))
    for each in problem.structure.embeddings:
        values += each.inner_values([point.get(id(v), v.value) for v in each.inputs])

    def entry(table: Any, component: Any) -> dict[str, Any]:
        label = f"n{id(component)}"
        if label not in table:
            symbols.addSymbol(component, label)
            table[label] = {}
        return table[label]

    for variable, value in zip(variables, values, strict=True):
        entry(solution.variable, variable)["Value"] = value
    for name in ("ipopt_zL_out", "ipopt_zU_out"):
        for variable, dual in _suffix(name, answer):
            entry(solution.variable, variable)[name] = dual
    for constraint, dual in _suffix("dual", answer):
        entry(solution.constraint, constraint)["Dual"] = dual
    for objective in problem.structure.objectives:
        entry(solution.objective, objective)["Value"] = answer.objective
    optimal = answer.ending == Ending.optimal
    solution.status = SolutionStatus.optimal if optimal else SolutionStatus.other
    insert_solution(results, solution, symbols)

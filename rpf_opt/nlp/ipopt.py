"""Run the IPOPT library of the casadi wheel on a compiled problem."""

import contextlib
import io
import re
import signal
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.errors import InputError, listing
from rpf_opt.nlp.components import write
from rpf_opt.nlp.problem import Data, Problem

_ENDINGS = {
    "Solve_Succeeded": Ending.optimal,
    "Solved_To_Acceptable_Level": Ending.optimal,
    "Feasible_Point_Found": Ending.optimal,  # of a square problem
    "Infeasible_Problem_Detected": Ending.infeasible,
    "Diverging_Iterates": Ending.unbounded,
    "Maximum_Iterations_Exceeded": Ending.maxIterations,
    "Maximum_CpuTime_Exceeded": Ending.maxTimeLimit,
    "Maximum_WallTime_Exceeded": Ending.maxTimeLimit,
    "Search_Direction_Becomes_Too_Small": Ending.minStepLength,
    "User_Requested_Stop": Ending.userInterrupt,
    "Not_Enough_Degrees_Of_Freedom": Ending.invalidProblem,
}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-4,
    "warm_start_bound_push": 1e-4,
    "warm_start_slack_bound_push": 1e-4,
    "warm_start_mult_bound_push": 1e-4,
}
_WARM_ITERATIONS = 100  # then a cold start is the better bet
_SOLVERS_KEPT = 6
_ONE_AT_A_TIME = threading.RLock()  # MUMPS keeps global state


@dataclass(frozen=True, eq=False)
class Answer:
    """Where IPOPT stopped. Multipliers have Pyomo's signs: the objective's gain per bound."""

    problem: Problem
    ending: Ending
    message: str
    iterations: int
    x: np.ndarray
    objective: float
    duals: np.ndarray
    bound_duals: np.ndarray
    violations: np.ndarray  # of each constraint, relative to its bound where that exceeds 1

    def load(self) -> None:
        write(self.problem.free, self.x)
        for embedding in self.problem.structure.embeddings:
            embedding.forward_pass()

    def dual(self, constraint: Any) -> float:
        return self._duals.get(id(constraint), 0.0)

    @cached_property
    def _duals(self) -> dict[int, float]:
        return dict(zip(map(id, self.problem.constraints), self.duals.tolist(), strict=True))


def run_ipopt(problem: Problem, options: Mapping[str, Any], tee: bool) -> Answer:
    """Start from the model's values, and from the last solution's multipliers if there is one."""
    data = problem.data()
    if data.conflicts or not problem.free:
        return _without_solver(problem, data)
    with _ONE_AT_A_TIME:
        return _run(problem, data, options, tee)


def _run(problem: Problem, data: Data, options: Mapping[str, Any], tee: bool) -> Answer:
    settings = {"print_level": 5 if tee else 0, "sb": "no" if tee else "yes", **options}
    if problem.multipliers is not None and "warm_start_init_point" not in options:
        limit = (
            {}
            if "max_iter" in options and int(options["max_iter"]) < 1000
            else {"max_iter": _WARM_ITERATIONS}
        )
        answer = _attempt(problem, data, _WARM | settings | limit, problem.multipliers)
        if answer.ending in (Ending.optimal, Ending.maxTimeLimit):
            return answer
    return _attempt(problem, data, settings, problem.multipliers or {})


def _attempt(
    problem: Problem, data: Data, settings: dict[str, Any], multipliers: Mapping[str, Any]
) -> Answer:
    solver = _solver(problem, settings)
    bounds = {"lbx": data.lower, "ubx": data.upper, "lbg": data.row_lower, "ubg": data.row_upper}
    # casadi warns of more equations than variables, which the ending says as well.
    with _interruptible(), contextlib.redirect_stderr(io.StringIO()):
        found = solver(x0=data.start, p=data.parameters, **bounds, **multipliers)
    stats = solver.stats()
    ending = _ENDINGS.get(stats["return_status"], Ending.error)
    x, g, duals, bound_duals = (found[name].full().ravel() for name in ("x", "g", "lam_g", "lam_x"))
    solved = ending == Ending.optimal
    problem.multipliers = {"lam_g0": found["lam_g"], "lam_x0": found["lam_x"]} if solved else None
    nearest = np.clip(g, data.row_lower, data.row_upper)
    return Answer(
        problem,
        ending,
        stats["return_status"].replace("_", " ").lower(),
        stats.get("iter_count", 0),
        x,
        problem.sign * float(found["f"]),
        -problem.sign * duals,
        -problem.sign * bound_duals,
        np.abs(g - nearest) / np.maximum(1, np.abs(nearest)),
    )


def _without_solver(problem: Problem, data: Data) -> Answer:
    ending, message = Ending.optimal, "nothing is free, and the constraints hold"
    if data.conflicts:
        ending = Ending.infeasible
        message = f"the fixed values or bounds contradict {listing(data.conflicts)}"
    objective = problem.sign * float(problem.functions["nlp_f"](data.start, data.parameters))
    rows, free = np.zeros(len(problem.constraints)), np.zeros(len(problem.free))
    return Answer(problem, ending, message, 0, data.start, objective, rows, free, rows)


def _solver(problem: Problem, settings: dict[str, Any]) -> Any:
    key = repr(sorted(settings.items()))
    if key not in problem.solvers:
        functions = problem.functions
        x, p = (casadi.MX.sym(name, functions["nlp_f"].numel_in(name)) for name in "xp")
        f, g = (casadi.densify(functions[name](x, p)) for name in ("nlp_f", "nlp_g"))
        options = {
            "ipopt": {name: _plain(value) for name, value in settings.items()},
            "cache": functions,
            "no_nlp_grad": True,
            **dict.fromkeys(("print_time", "calc_lam_p", "show_eval_warnings"), False),
        }
        if len(problem.solvers) >= _SOLVERS_KEPT:
            problem.solvers.clear()
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                problem.solvers[key] = casadi.nlpsol(
                    "solver", "ipopt", {"x": x, "p": p, "f": f, "g": g}, options
                )
        except (RuntimeError, NotImplementedError) as error:
            reason = re.sub(r".*\.cpp:\d+: ", "", str(error).strip().splitlines()[-1])
            raise InputError(f"IPOPT refuses an option: {reason}") from None
    return problem.solvers[key]


def _plain(value: Any) -> Any:
    """Pyomo's users write numbers as text or as NumPy scalars too."""
    if isinstance(value, str):
        for number in (int, float):
            with contextlib.suppress(ValueError):
                return number(value)
    return value.item() if isinstance(value, np.generic) else value


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """casadi stops IPOPT on Ctrl-C but swallows the exception, so note it and raise it again."""
    previous, raised = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return

    def note(number: int, frame: Any) -> None:
        try:
            previous(number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if raised:
            raise raised[0] from None

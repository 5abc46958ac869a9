"""Run the IPOPT library of the casadi wheel, on a compiled Pyomo model or a program in arrays."""

import contextlib
import io
import re
import signal
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import casadi
import numpy as np
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.errors import InputError, listing
from rpf_opt.nlp import deadline
from rpf_opt.nlp.components import excess, write
from rpf_opt.nlp.options import library_options, uses_files, uses_scaling_factors
from rpf_opt.nlp.problem import Data, Problem
from rpf_opt.nlp.progress import Progress, Watcher
from rpf_opt.nlp.redundancy import Reduction
from rpf_opt.nlp.scaling import Scaling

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
# After these endings there is no reason to try again.
_FINAL_ENDINGS = (Ending.optimal, Ending.maxTimeLimit, Ending.userInterrupt)
_WARM_START = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-4,
    "warm_start_bound_push": 1e-4,
    "warm_start_slack_bound_push": 1e-4,
    "warm_start_mult_bound_push": 1e-4,
}
# If a warm start has not converged after this many iterations, a cold start is the better bet.
_WARM_START_ITERATIONS = 100
# How many casadi solvers a problem keeps, one for each set of options. It trades memory for time.
_SOLVERS_KEPT = 6
# An equation that was left out as redundant contradicts the others if it is violated by more.
_CONTRADICTION = 1e-6
# Only one thread may run IPOPT at a time, because its linear solver MUMPS keeps global state.
ONE_AT_A_TIME = threading.RLock()


class IpoptProblem(Protocol):
    """What IPOPT needs of a problem. A compiled Pyomo model has it, and so has a program."""

    sign: float  # -1 if the functions hold the negative of an objective that is maximised
    functions: dict[str, Any]  # casadi's, under the names of `derivatives.py`
    solvers: dict[Any, Any]  # casadi's, which are kept here between runs
    multipliers: Mapping[str, Any] | None  # for a warm start; each run replaces them

    def user_scaling(self) -> Scaling: ...


@dataclass(frozen=True, eq=False)
class Answer:
    """Where a solver stopped. A dual has Pyomo's sign: it is the objective's change per bound."""

    problem: Problem | None  # None for a program in arrays
    ending: Ending
    message: str
    iterations: int
    x: np.ndarray
    objective: float
    duals: np.ndarray
    bound_duals: np.ndarray
    violations: np.ndarray  # of each constraint, relative to its bound where that exceeds 1
    # The same of each variable. IPOPT widens its bounds by `bound_relax_factor`.
    bound_violations: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def compiled(self) -> Problem:
        """The compiled Pyomo model that this answer belongs to."""
        if self.problem is None:
            raise ValueError("this answer belongs to a program in arrays, and not to a Pyomo model")
        return self.problem

    def load(self) -> None:
        """Write the point into the model. As after any Pyomo solve, other variables are `stale`."""
        StaleFlagManager.mark_all_as_stale()
        write(self.compiled.free, self.x)
        for embedding in self.compiled.structure.embeddings:
            embedding.forward_pass()
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def dual(self, constraint: Any) -> float:
        return self._duals.get(id(constraint), 0.0)

    def bound_dual(self, variable: Any) -> float:
        return self._bound_duals.get(id(variable), 0.0)

    @cached_property
    def _bound_duals(self) -> dict[int, float]:
        return dict(zip(map(id, self.compiled.free), self.bound_duals.tolist(), strict=True))

    @cached_property
    def _duals(self) -> dict[int, float]:
        return dict(zip(map(id, self.compiled.constraints), self.duals.tolist(), strict=True))


def run_ipopt(problem: IpoptProblem, data: Data, options: Mapping[str, Any], tee: bool) -> Answer:
    """Start from `data.start`, and from the last solution's multipliers if there are any."""
    with _running(problem, data, options, tee) as run:
        return run.answer()


def run_warm(problem: IpoptProblem, data: Data, options: Mapping[str, Any], tee: bool) -> Answer:
    """Only the warm start, without a presolve. It is for a caller that has another way left."""
    with _running(problem, data, options, tee) as run:
        return run.warm_attempt()


@contextlib.contextmanager
def _running(
    problem: IpoptProblem, data: Data, options: Mapping[str, Any], tee: bool
) -> Iterator["_Run"]:
    options = library_options(options)
    with ONE_AT_A_TIME, Progress(wanted=not tee) as progress, within_time_limit(options):
        yield _Run(problem, data, options, tee, progress)


def within_time_limit(options: Mapping[str, Any]) -> contextlib.AbstractContextManager[Any]:
    """All runs in this block share the time that the library's options allow."""
    limit = options.get("max_wall_time")
    is_limited = isinstance(limit, int | float) and limit > 0  # IPOPT refuses a bad value.
    return deadline.within(options["max_wall_time"] if is_limited else np.inf)


class _Run:
    """One call of `run_ipopt`, which may start IPOPT several times."""

    def __init__(
        self,
        problem: IpoptProblem,
        data: Data,
        options: dict[str, Any],
        tee: bool,
        progress: Progress,
    ) -> None:
        self.problem = problem
        self.data = data
        self.progress = progress
        self.reduction = Reduction(problem.functions, data)
        log = {"print_level": 5 if tee else 0, "sb": "no" if tee else "yes"}
        # IPOPT must not read ipopt.opt. If that is meant for this run, it is in `options` already.
        self.settings: dict[str, Any] = {**log, "option_file_name": "", **options}
        self.scaling = Scaling()
        if uses_scaling_factors(options):
            self.scaling = problem.user_scaling()
            self.settings = self.scaling.settings(self.settings)

    def answer(self) -> Answer:
        """Try a warm start, then a cold one, and then one without the dependent equations."""
        settings, start = self.settings, self.data.start
        if self.data.conflicts or not len(start):
            return self._without_solver()
        self.reduction.presolve()
        answer = None
        if self.problem.multipliers is not None and "warm_start_init_point" not in settings:
            answer = self.warm_attempt()
        if answer is None or answer.ending not in _FINAL_ENDINGS:
            answer = self._attempt(settings, start)
        if answer.ending not in _FINAL_ENDINGS and self.reduction.drop_dependent_equations():
            answer = self._attempt(settings, start)
        if answer.ending == Ending.optimal and self.scaling.hides(answer.violations, settings):
            return self._attempt(self.scaling.tightened(settings), answer.x)
        return answer

    def warm_attempt(self) -> Answer:
        warm = _WARM_START | self.settings
        has_own_limit = int(self.settings.get("max_iter", 1000)) < 1000
        if not has_own_limit:
            warm["max_iter"] = _WARM_START_ITERATIONS
        return self._attempt(warm, self.data.start)

    def _attempt(self, settings: dict[str, Any], start: np.ndarray) -> Answer:
        problem = self.problem
        of_x, of_g, of_f = self.scaling
        solver = self._solver(deadline.applied_to(settings))
        # casadi warns of more equations than variables, which the ending says as well.
        with interruptible(), contextlib.redirect_stderr(io.StringIO()):
            outputs = solver(**self._scaled_inputs(start))
            found = {name: value.full().ravel() for name, value in outputs.items()}
        stats = solver.stats()
        status = stats["return_status"]
        ending = _ENDINGS.get(status, Ending.error)
        x = found["x"] / of_x
        duals, bound_duals = self.reduction.multipliers(
            found["lam_g"] * of_g / of_f, found["lam_x"] * of_x / of_f
        )
        violations = excess(found["g"] / of_g, self.data.row_lower, self.data.row_upper)
        allowed = max(settings.get("constr_viol_tol", 0.0), _CONTRADICTION)
        if ending == Ending.optimal and (violations[self.reduction.dropped] > allowed).any():
            ending, status = Ending.infeasible, "the equations contradict each other"
        is_solved = ending == Ending.optimal
        problem.multipliers = {"rows": duals, "bounds": bound_duals} if is_solved else None
        return Answer(
            problem=None,
            ending=ending,
            message=status.replace("_", " ").lower(),
            iterations=stats.get("iter_count", 0),
            x=x,
            objective=problem.sign * float(found["f"][0]) / of_f,
            duals=-problem.sign * duals,
            bound_duals=-problem.sign * bound_duals,
            violations=violations,
            bound_violations=excess(x, self.data.lower, self.data.upper),
        )

    def _scaled_inputs(self, start: np.ndarray) -> dict[str, np.ndarray]:
        """The arguments of casadi's solver, under casadi's names."""
        data = self.reduction.data
        of_x, of_g, of_f = self.scaling
        inputs = {
            "x0": of_x * start,
            "p": data.parameters,
            "lbx": of_x * data.lower,
            "ubx": of_x * data.upper,
            "lbg": of_g * data.row_lower,
            "ubg": of_g * data.row_upper,
        }
        if (last := self.problem.multipliers) is not None:
            inputs["lam_g0"] = last["rows"] * of_f / of_g
            inputs["lam_x0"] = last["bounds"] * of_f / of_x
        return inputs

    def _without_solver(self) -> Answer:
        """The answer for a problem that has no free variable, or whose bounds are contradictory."""
        problem, data = self.problem, self.data
        objective = problem.sign * float(problem.functions["nlp_f"](data.start, data.parameters))
        ending, message = Ending.optimal, "nothing is free, and the constraints hold"
        if data.conflicts:
            ending = Ending.infeasible
            message = f"the fixed values or bounds contradict {listing(data.conflicts)}"
        elif not np.isfinite(objective):
            ending, message = Ending.error, "nothing is free, and the objective has no finite value"
        if log := self.settings.get("output_file"):  # The file would still show an earlier run.
            Path(log).write_text(f"IPOPT did not run: {message}\n")
        of_rows, of_variables = np.zeros(len(data.row_lower)), np.zeros(len(data.start))
        return Answer(
            None, ending, message, 0, data.start, objective, of_rows, of_variables, of_rows
        )

    def _solver(self, settings: dict[str, Any]) -> Any:
        """casadi's solver for these options. It fixes them when it is made, which takes long."""
        kept = self.problem.solvers
        shown = self.progress.is_shown
        key = (repr(sorted(settings.items())), self.scaling.key(), shown)
        # IPOPT opens its files when the solver is made, and closes them when it is dropped.
        reusable = not uses_files(settings)
        if not (reusable and key in kept):
            functions = self.scaling.applied_to(self.problem.functions)
            watcher = Watcher(functions) if shown else None
            if len(kept) >= _SOLVERS_KEPT:
                kept.clear()
            kept[key] = _new_solver(functions, settings, watcher), watcher
        solver, self._watcher = kept[key] if reusable else kept.pop(key)
        if self._watcher is not None:
            self._watcher.follow(self.progress, self.data, self.scaling)
        return solver


def _new_solver(functions: dict[str, Any], settings: dict[str, Any], watcher: Any) -> Any:
    x, p = (casadi.MX.sym(name, functions["nlp_f"].numel_in(name)) for name in "xp")
    f, g = (casadi.densify(functions[name](x, p)) for name in ("nlp_f", "nlp_g"))
    options = {"ipopt": settings, "cache": functions, "no_nlp_grad": True}
    options |= dict.fromkeys(("print_time", "calc_lam_p", "show_eval_warnings"), False)
    if watcher is not None:
        options["iteration_callback"] = watcher
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            return casadi.nlpsol("solver", "ipopt", {"x": x, "p": p, "f": f, "g": g}, options)
    except (RuntimeError, NotImplementedError) as error:
        reason = re.sub(r".*\.cpp:\d+: ", "", str(error).strip().splitlines()[-1])
        raise InputError(f"IPOPT refuses an option: {reason}") from None


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """casadi stops IPOPT on Ctrl-C but swallows the exception, so note it and raise it again."""
    previous = signal.getsignal(signal.SIGINT)
    raised = []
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

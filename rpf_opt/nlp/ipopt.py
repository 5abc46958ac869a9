"""Run the IPOPT library of the casadi wheel on a compiled problem."""

import contextlib
import io
import re
import signal
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.errors import InputError, listing
from rpf_opt.nlp.components import excess, write
from rpf_opt.nlp.options import library_options, uses_files
from rpf_opt.nlp.problem import Problem
from rpf_opt.nlp.progress import Progress, Watcher
from rpf_opt.nlp.redundancy import Reduction
from rpf_opt.nlp.scaling import Scaling, read_scaling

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
_FINAL = (Ending.optimal, Ending.maxTimeLimit, Ending.userInterrupt)  # no cause to try again
# A parameter at 0 or 1 may leave a derivative without a value, or an equation without a variable.
_MENDED_BY_FOLDING = ("invalid number detected", "not enough degrees of freedom")
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-4,
    "warm_start_bound_push": 1e-4,
    "warm_start_slack_bound_push": 1e-4,
    "warm_start_mult_bound_push": 1e-4,
}
_WARM_ITERATIONS = 100  # then a cold start is the better bet
_SOLVERS_KEPT = 6
_CONTRADICTION = 1e-6  # the least violation of a row that IPOPT was not given
ONE_AT_A_TIME = threading.RLock()  # MUMPS keeps global state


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
    # The same of each variable. IPOPT widens its bounds by `bound_relax_factor`.
    bound_violations: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def load(self) -> None:
        """As after any Pyomo solve, a variable that it did not set is `stale`."""
        StaleFlagManager.mark_all_as_stale()
        write(self.problem.free, self.x)
        for embedding in self.problem.structure.embeddings:
            embedding.forward_pass()
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def dual(self, constraint: Any) -> float:
        return self._duals.get(id(constraint), 0.0)

    def bound_dual(self, variable: Any) -> float:
        return self._bound_duals.get(id(variable), 0.0)

    @cached_property
    def _bound_duals(self) -> dict[int, float]:
        return dict(zip(map(id, self.problem.free), self.bound_duals.tolist(), strict=True))

    @cached_property
    def _duals(self) -> dict[int, float]:
        return dict(zip(map(id, self.problem.constraints), self.duals.tolist(), strict=True))


def run_ipopt(problem: Problem, options: Mapping[str, Any], tee: bool) -> Answer:
    """Start from the model's values, and from the last solution's multipliers if there is one."""
    options = library_options(options)
    with ONE_AT_A_TIME, Progress(wanted=not tee) as progress:
        run = _Run(problem, options, tee, progress)
        if not problem.has_a_term_switched_off(run.data):
            answer = run.answer()
            if answer.message not in _MENDED_BY_FOLDING or not len(run.data.parameters):
                return answer
        return _Run(Problem(problem.structure, folded=True), options, tee, progress).answer()


class _Run:
    def __init__(
        self, problem: Problem, options: dict[str, Any], tee: bool, progress: Progress
    ) -> None:
        self.problem, self.data, self.progress = problem, problem.data(), progress
        log = {"print_level": 5 if tee else 0, "sb": "no" if tee else "yes"}
        # An ipopt.opt is among the options already, if this is a run that it is meant for.
        self.settings: dict[str, Any] = {**log, "option_file_name": "", **options}
        self.scaling = Scaling()
        if options.get("nlp_scaling_method") == "user-scaling":
            self.scaling = read_scaling(problem)
            self.settings = self.scaling.settings(self.settings)

    def answer(self) -> Answer:
        problem, settings, start = self.problem, self.settings, self.data.start
        if self.data.conflicts or not problem.free:
            return self._without_solver()
        answer, self.reduction = None, Reduction(problem.functions, self.data)
        if problem.multipliers is not None and "warm_start_init_point" not in settings:
            few = int(settings.get("max_iter", 1000)) < 1000
            limit = {} if few else {"max_iter": _WARM_ITERATIONS}
            answer = self._attempt(_WARM | settings | limit, start)
        if answer is None or answer.ending not in _FINAL:
            answer = self._attempt(settings, start)
        if answer.ending not in _FINAL and self.reduction.drop_dependent_equations():
            answer = self._attempt(settings, start)
        if answer.ending == Ending.optimal and self.scaling.hides(answer.violations, settings):
            return self._attempt(self.scaling.tightened(settings), answer.x)
        return answer

    def _attempt(self, settings: dict[str, Any], start: np.ndarray) -> Answer:
        problem, data = self.problem, self.reduction.data
        of_x, of_g, of_f = self.scaling
        given = {"x0": of_x * start, "lbx": of_x * data.lower, "ubx": of_x * data.upper}
        given |= {"p": data.parameters, "lbg": of_g * data.row_lower, "ubg": of_g * data.row_upper}
        if (last := problem.multipliers) is not None:
            given |= {"lam_g0": last["rows"] * of_f / of_g, "lam_x0": last["bounds"] * of_f / of_x}
        solver = self._solver(settings)
        # casadi warns of more equations than variables, which the ending says as well.
        with interruptible(), contextlib.redirect_stderr(io.StringIO()):
            found = {name: value.full().ravel() for name, value in solver(**given).items()}
        stats = solver.stats()
        status = stats["return_status"]
        ending, g = _ENDINGS.get(status, Ending.error), found["g"] / of_g
        duals, bound_duals = self.reduction.multipliers(
            found["lam_g"] * of_g / of_f, found["lam_x"] * of_x / of_f
        )
        violations = excess(g, self.data.row_lower, self.data.row_upper)
        allowed = max(settings.get("constr_viol_tol", 0.0), _CONTRADICTION)
        if ending == Ending.optimal and (violations[self.reduction.dropped] > allowed).any():
            ending, status = Ending.infeasible, "the equations contradict each other"
        solved = ending == Ending.optimal
        problem.multipliers = {"rows": duals, "bounds": bound_duals} if solved else None
        return Answer(
            problem,
            ending,
            status.replace("_", " ").lower(),
            stats.get("iter_count", 0),
            found["x"] / of_x,
            problem.sign * float(found["f"][0]) / of_f,
            -problem.sign * duals,
            -problem.sign * bound_duals,
            violations,
            excess(found["x"] / of_x, self.data.lower, self.data.upper),
        )

    def _without_solver(self) -> Answer:
        problem, data = self.problem, self.data
        objective = problem.sign * float(problem.functions["nlp_f"](data.start, data.parameters))
        ending, message = Ending.optimal, "nothing is free, and the constraints hold"
        if data.conflicts:
            ending = Ending.infeasible
            message = f"the fixed values or bounds contradict {listing(data.conflicts)}"
        elif not np.isfinite(objective):
            ending, message = Ending.error, "nothing is free, and the objective has no finite value"
        if log := self.settings.get("output_file"):  # or it would show an earlier run
            Path(log).write_text(f"IPOPT did not run: {message}\n")
        rows, free = np.zeros(len(problem.constraints)), np.zeros(len(problem.free))
        return Answer(problem, ending, message, 0, data.start, objective, rows, free, rows)

    def _solver(self, settings: dict[str, Any]) -> Any:
        kept, shown = self.problem.solvers, self.progress.is_shown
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

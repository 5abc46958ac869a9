"""A search in rounds: HiGHS proposes the integers, and the nonlinear model is solved with them."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.nlp.deadline import SHORTEST_LIMIT
from rpf_opt.nlp.integers.linearised import UNTIL_A_POINT, Linearised
from rpf_opt.nlp.integers.relaxed import Proposal, Relaxed
from rpf_opt.nlp.programs import run_program
from rpf_opt.nlp.progress import Progress
from rpf_opt.nlp.routes import ACCEPTED_VIOLATION, DEFAULT_OPTIONS

# The constants of this search trade its time against the quality of its answer.
_MAX_ROUNDS = 40
# The linear model is made accurate at this many of the latest points as well.
_MAX_EARLIER_POINTS = 24
# The trust regions that a round tries in turn, as multiples of each variable's radius.
_TRUST_WIDTHS = (1.0, 4.0, np.inf)
# HiGHS gets this share of the time that is left. The rest is for solving with its proposal.
_TIME_SHARE_OF_HIGHS = 0.7
# A gain of this share of the gap to the relaxation is worth another round.
_SHARE_OF_THE_GAP = 0.05
# With more integers than this, a model is large, and gets the heuristic strategy.
MANY_INTEGERS = 200


class Strategy(NamedTuple):
    """How hard the search tries. The gap and the gain are shares of the objective."""

    mip_gap: float  # HiGHS stops this near to its bound.
    worthwhile_gain: float  # A gain of this size is always worth another round.
    highs_options: dict[str, Any]
    max_idle_rounds: int  # The search ends after so many rounds in a row without a gain.


_THOROUGH = Strategy(
    mip_gap=1e-6, worthwhile_gain=1e-6, highs_options={"mip_max_nodes": 5000}, max_idle_rounds=8
)
# Over many periods no tree closes the gap, so the nodes are for finding points. Strong branching
# only serves the bound, and is left out.
_HEURISTIC = Strategy(
    mip_gap=1e-4,
    worthwhile_gain=1e-3,
    highs_options={"mip_max_nodes": 30, "mip_pscost_minreliable": 0},
    max_idle_rounds=2,
)


class Trial(NamedTuple):
    """A solve of the nonlinear model with the integers fixed."""

    objective: float | None  # to be minimised; None if no solution was found
    relaxed: Relaxed  # the model with its integers free again, which starts at that solution
    is_infeasible: bool  # The solve has shown that there is no solution, and has not merely failed.

    @property
    def point(self) -> np.ndarray:
        return self.relaxed.data.start

    @property
    def assignment(self) -> np.ndarray:
        """The values of the integers."""
        return self.point[self.relaxed.integers]


@dataclass(eq=False)
class Search:
    """The state of a search for integers, which all of its methods share.

    `solve_fixed(x, is_thorough)` solves the nonlinear model from the point `x`, with the integers
    fixed at their values there. Only a thorough solve retries and diagnoses a failure.
    """

    relaxed: Relaxed  # At first it starts at the relaxation's solution.
    solve_fixed: Callable[[np.ndarray, bool], Trial]
    deadline: float  # on the clock `time.monotonic`
    tee: bool
    best: Trial | None = None
    best_objective: float = np.inf
    has_converged: bool = False  # The last method promises no further gain.
    ran_out_of_time: bool = False  # A run of HiGHS or Bonmin was stopped by its time limit.
    tried: list[np.ndarray] = field(default_factory=list)  # assignments of the integers
    _earlier_points: list[np.ndarray] = field(default_factory=list)

    def __post_init__(self) -> None:
        program, data, integers, *_ = self.relaxed
        program.move(data.start)
        self.relaxation_point = data.start
        self._relaxation_objective = program.objective()
        self._fractions = data.start[integers]
        self._at = data.start  # where the next round linearises
        self._is_large = len(integers) > MANY_INTEGERS
        self._strategy = _HEURISTIC if self._is_large else _THOROUGH
        self._progress = Progress(wanted=not self.tee)

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def start(self, first: np.ndarray | None) -> None:
        """Try the integers `first`, or else the rounded relaxation if that is likely to be good."""
        _, data, integers, *_ = self.relaxed
        x = self._at.copy()
        is_whole = np.abs(self._fractions - self._fractions.round()).max() < 1e-6
        # The best positions of taps lie near the relaxation's. The best binaries seldom do.
        are_positions = ((data.upper - data.lower)[integers] > 1).all()
        if first is not None:
            x[integers] = first
        if first is not None or is_whole or are_positions:
            self.consider(x)

    def consider(self, x: np.ndarray) -> bool:
        """Try the nearest integers to this point. Returns whether they gain enough to go on."""
        _, data, integers, *_ = self.relaxed
        x = x.copy()
        lowest, highest = np.ceil(data.lower[integers]), np.floor(data.upper[integers])
        x[integers] = x[integers].round().clip(lowest, highest)
        if self.was_tried(x[integers]):
            return False
        return self.record(x, self.solve_fixed(x, False))

    def record(self, x: np.ndarray, trial: Trial) -> bool:
        """Note the trial that started from `x`. Returns whether it gains enough to go on."""
        target = self._target
        assignment = x[self.relaxed.integers]
        if not self.was_tried(assignment):
            self.tried.append(assignment)
        self._earlier_points += [self._at, x]
        if trial.objective is None:
            # Linearised at the failed proposal itself, the next round sees why it failed.
            self.relaxed = trial.relaxed
            self._at = x if len(x) == trial.relaxed.program.size else trial.point
            return False
        self._earlier_points.append(trial.point)
        if self.best is None or trial.objective < self.best_objective:
            self.best = trial
            self.best_objective = trial.objective
        self.relaxed = self.best.relaxed
        self._at = self.best.point
        return trial.objective < target

    def run(self) -> None:
        """Run rounds of HiGHS until none promises a gain, or a limit is reached."""
        self.has_converged = False
        idle_rounds = 0
        for _ in range(_MAX_ROUNDS):
            if self.seconds_left <= 0 or idle_rounds >= self._strategy.max_idle_rounds:
                return
            proposal = self._propose()
            if proposal.x is None or proposal.objective >= self._target:
                if proposal.x is not None and proposal.objective < self.best_objective:
                    self.consider(proposal.x)  # The gain is not worth a round, but is cheap to try.
                self.has_converged = True
                return
            has_gained = self.consider(proposal.x) or self.best is None
            idle_rounds = 0 if has_gained else idle_rounds + 1

    def relaxation_below(self, first: float, reached: float) -> float:
        """The relaxation's objective, which is at most the objective that the search `reached`.

        The `first` solve of the relaxation found only a local optimum. If the search has beaten
        it, the relaxation is solved again from the best integer point.
        """
        if first <= reached + _THOROUGH.mip_gap * abs(reached) or self.best is None:
            return min(first, reached)
        program, data, *_ = self.best.relaxed
        limit = {"max_wall_time": float(np.clip(self.seconds_left, SHORTEST_LIMIT, 1e10))}
        answer = run_program(program, data, DEFAULT_OPTIONS | limit, self.tee)
        is_feasible = (answer.violations <= ACCEPTED_VIOLATION).all()
        is_solved = answer.ending == Ending.optimal and is_feasible
        return min(answer.objective, reached) if is_solved else reached

    @contextmanager
    def showing_round(self, number: int) -> Iterator[None]:
        with self._progress as progress:
            if progress.is_shown and progress.is_due():
                state = "no solution yet" if self.best is None else "improving a solution"
                progress.show("HiGHS", f"round {number}, {state}")
            yield

    def was_tried(self, assignment: np.ndarray) -> bool:
        return any(np.array_equal(assignment, each) for each in self.tried)

    @property
    def _target(self) -> float:
        """The objective that a proposal must beat to be worth a round."""
        if self.best is None:
            return np.inf
        size = abs(self.best_objective)
        smallest, largest = size * self._strategy.mip_gap, size * self._strategy.worthwhile_gain
        gain = _SHARE_OF_THE_GAP * (self.best_objective - self._relaxation_objective)
        return self.best_objective - float(np.clip(gain, smallest, largest)) - 1e-9

    def _propose(self) -> Proposal:
        """Propose from the narrowest trust region that has a gain, or failing that, has a point."""
        without_gain: list[Proposal] = []
        for width in _TRUST_WIDTHS:
            proposal = self._propose_within(width)
            if proposal.objective < self._target:
                return proposal
            without_gain.append(proposal)
            if self.ran_out_of_time or (self._is_large and self.best is not None):
                break
        return next((each for each in without_gain if each.x is not None), proposal)

    def _propose_within(self, width: float) -> Proposal:
        best = None if self.best is None else self.best.assignment
        model, options = self._linear_model(width, best), self._strategy.highs_options
        proposal = self._run_highs(model, best, options)
        if best is None:
            if proposal.x is None and not (proposal.is_infeasible or self.ran_out_of_time):
                return self._run_highs(model, None, UNTIL_A_POINT)
            return proposal
        integers = self.relaxed.integers
        repeats_best = proposal.x is not None and np.array_equal(proposal.x[integers], best)
        if repeats_best and proposal.objective < self._target:  # Its trial found no such gain.
            model.exclude(best)
            return self._run_highs(model, None, options)
        return proposal

    def _linear_model(self, width: float, best: np.ndarray | None) -> Linearised:
        """The model at the present point, without the assignments that were worse than `best`."""
        distinct = list({point.tobytes(): point for point in self._earlier_points}.values())
        earlier = distinct[-_MAX_EARLIER_POINTS:]
        model = Linearised(self.relaxed, self._at, earlier, self.tee, self.seconds_left)
        model.set_trust_region(width)
        for assignment in self.tried:
            if best is None or not np.array_equal(assignment, best):
                model.exclude(assignment)
        return model

    def _run_highs(self, model: Linearised, start: Any, options: dict[str, Any]) -> Proposal:
        seconds = _TIME_SHARE_OF_HIGHS * max(self.seconds_left, SHORTEST_LIMIT)
        options = options | {"mip_rel_gap": self._strategy.mip_gap, "time_limit": seconds}
        with self.showing_round(len(self.tried) + 1):
            proposal = model.solve(start, options)
        self.ran_out_of_time |= model.ran_out_of_time
        return proposal

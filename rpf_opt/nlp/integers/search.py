"""Rounds in which HiGHS proposes the integers, and the nonlinear model is solved with them."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.nlp.integers.linearised import UNTIL_A_POINT, Linearised, Proposal, Relaxed
from rpf_opt.nlp.programs import run_program
from rpf_opt.nlp.progress import Progress
from rpf_opt.nlp.routes import ACCEPTED_VIOLATION, DEFAULT_OPTIONS

_MOST_ROUNDS, _MOST_POINTS = 40, 24
_WIDTHS = (1.0, 4.0, np.inf)  # of the trust region
_FOR_HIGHS = 0.7  # of the time left; the rest is for checking its proposal
_SHARE_OF_THE_GAP = 0.05  # to the relaxation: a gain that is worth a round on any objective
_LARGE_GAIN = 10  # times what is worth a round: more than the error of a wide region
_AGREES = 0.1  # how near to a whole value the relaxation must be to agree with it


class Effort(NamedTuple):
    gap: float  # of the objective: HiGHS stops this near to its bound
    gain: float  # of the objective: what is always worth another round
    options: dict[str, Any]  # of HiGHS
    patience: int  # rounds without a gain


_MANY = 200  # integers
_THOROUGH = Effort(1e-6, 1e-6, {"mip_max_nodes": 5000}, 8)
# Over many periods no tree closes the gap, so the nodes are for finding points, and strong
# branching, which serves the bound, is left out.
_BRISK = Effort(1e-4, 1e-3, {"mip_max_nodes": 30, "mip_pscost_minreliable": 0}, 2)


class Trial(NamedTuple):
    objective: float | None  # to be minimised; None if these integers have no solution
    relaxed: Relaxed  # which starts at the solution
    is_infeasible: bool  # The solve has shown that there is none, and has not merely failed.


@dataclass(eq=False)
class Search:
    """`settle` solves the nonlinear model from a point, with the integers fixed at its values."""

    relaxed: Relaxed  # which at first starts at the relaxation's solution
    settle: Callable[[np.ndarray, bool], Trial]
    deadline: float
    tee: bool
    best: Trial | None = None
    least: float = np.inf  # the objective of `best`
    has_settled: bool = False  # the last method promises no further gain
    was_hurried: bool = False  # HiGHS ran out of time
    tried: list[np.ndarray] = field(default_factory=list)
    _seen: list[np.ndarray] = field(default_factory=list)

    def __post_init__(self) -> None:
        program, data, integers, _ = self.relaxed
        program.move(data.start)
        self.relaxation_point = data.start
        self._at, self._fractions = data.start, data.start[integers]
        self._relaxation = program.objective()
        self._effort = _BRISK if len(integers) > _MANY else _THOROUGH
        self._progress = Progress(wanted=not self.tee)

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def start(self, first: np.ndarray | None) -> None:
        """Try these integers, or else the relaxation's nearest, if they are likely to be good."""
        x, (_, data, integers, _) = self._at.copy(), self.relaxed
        is_whole = np.abs(self._fractions - self._fractions.round()).max() < 1e-6
        # Positions in a wide range lie near the relaxation's. Binaries seldom do.
        are_positions = ((data.upper - data.lower)[integers] > 1).all()
        if first is not None:
            x[integers] = first
        if first is not None or is_whole or are_positions:
            self.consider(x)

    def consider(self, x: np.ndarray) -> bool:
        """Try the nearest integers to this point. Returns whether they gain enough to go on."""
        x, (_, data, integers, _) = x.copy(), self.relaxed
        ends = np.ceil(data.lower[integers]), np.floor(data.upper[integers])
        x[integers] = assignment = x[integers].round().clip(*ends)
        if any(np.array_equal(assignment, each) for each in self.tried):
            return False
        return self.record(x, self.settle(x, False))

    def record(self, x: np.ndarray, trial: Trial) -> bool:
        """Note the trial that started from `x`. Returns whether it gains enough to go on."""
        goal, assignment = self._goal, x[self.relaxed.integers]
        if not any(np.array_equal(assignment, each) for each in self.tried):
            self.tried.append(assignment)
        self._seen += [self._at, x]
        if trial.objective is None:
            # Linearised at the proposal itself, the next round sees what it lacked.
            self.relaxed = trial.relaxed
            self._at = x if len(x) == trial.relaxed.program.size else trial.relaxed.data.start
            return False
        self._seen.append(trial.relaxed.data.start)
        if self.best is None or trial.objective < self.least:
            self.best, self.least = trial, trial.objective
        self.relaxed, self._at = self.best.relaxed, self.best.relaxed.data.start
        return trial.objective < goal

    def run(self) -> None:
        idle, may_leap, self.has_settled = 0, True, False
        fulfilled = None  # the last proposal, if its check has left nothing more to expect
        for count in range(_MOST_ROUNDS):
            if self.seconds_left <= 0 or idle >= self._effort.patience:
                return
            holds = self._effort is _BRISK and count > 0
            proposal = fulfilled or self._propose(holds)
            if may_leap and self._is_all_to_expect(proposal) and not self.was_hurried:
                proposal = self._leap() or proposal
            if proposal.x is None or proposal.objective >= self._goal:
                if proposal.x is not None and proposal.objective < self.least:
                    self.consider(proposal.x)  # too little for another round, but cheap to check
                self.has_settled = True
                return
            idle = 0 if self.consider(proposal.x) or self.best is None else idle + 1
            may_leap &= not idle
            fulfilled = proposal if holds and self._is_all_to_expect(proposal) else None

    def relaxation_below(self, first: float, reached: float) -> float:
        """The relaxation's objective. `first` is only a local optimum, and `reached` may beat it.

        The relaxation is then solved again from the best point, which is one of its own points.
        """
        if first <= reached + _THOROUGH.gap * abs(reached) or self.best is None:
            return min(first, reached)
        program, data, _, _ = self.best.relaxed
        limit = {"max_wall_time": float(np.clip(self.seconds_left, 1e-3, 1e10))}
        answer = run_program(program, data, DEFAULT_OPTIONS | limit, self.tee)
        is_feasible = (answer.violations <= ACCEPTED_VIOLATION).all()
        is_solved = answer.ending == Ending.optimal and is_feasible
        return min(answer.objective, reached) if is_solved else reached

    @property
    def _goal(self) -> float:
        """The objective that a proposal must beat to be worth a round."""
        if self.best is None:
            return np.inf
        smallest, largest = (abs(self.least) * k for k in (self._effort.gap, self._effort.gain))
        share = _SHARE_OF_THE_GAP * (self.least - self._relaxation)
        return self.least - float(np.clip(share, smallest, largest)) - 1e-9

    def _is_all_to_expect(self, proposal: Proposal) -> bool:
        """Of a large model: no gain, from a tree that HiGHS left open and would leave so again."""
        has_no_gain = self.best is not None and proposal.objective >= self._goal
        return self._effort is _BRISK and has_no_gain and proposal.bound < self._goal

    def _propose(self, holds: bool) -> Proposal:
        """From the narrowest trust region that has a gain, or failing that, has a point."""
        found: list[Proposal] = []
        for width in _WIDTHS:
            proposal = self._within(width, holds)
            if holds and proposal.is_infeasible and self.best is None:
                proposal = self._within(width, holds := False)
            if proposal.objective < self._goal:
                return proposal
            found.append(proposal)
            if self._is_all_to_expect(proposal) or self.was_hurried:
                break
        return next((each for each in found if each.x is not None), proposal)

    def _leap(self) -> Proposal | None:
        """From a wider region, which is less accurate, so that only a large gain counts."""
        cutoff = self.least - _LARGE_GAIN * (self.least - self._goal)
        proposal = self._within(_WIDTHS[1], holds=True, cutoff=cutoff)
        if proposal.x is not None and cutoff <= proposal.objective < self._goal:
            self.consider(proposal.x)  # too doubtful for more rounds, but cheap to check
        return proposal if proposal.objective < cutoff else None

    def _within(self, width: float, holds: bool, cutoff: float = np.inf) -> Proposal:
        """`holds` fixes the integers on which the relaxation and every round so far agree."""
        integers, limits = self.relaxed.integers, self._effort.options | {"objective_bound": cutoff}
        best = (
            None if self.best is None else self.best.relaxed.data.start[self.best.relaxed.integers]
        )
        seen = list({each.tobytes(): each for each in self._seen}.values())[-_MOST_POINTS:]
        model = Linearised(self.relaxed, self._at, seen, self.tee, self.seconds_left)
        model.trust(width)
        for assignment in self.tried:
            if best is None or not np.array_equal(assignment, best):
                model.exclude(assignment)
        if self._effort is _BRISK and (not holds or cutoff < np.inf):
            limits["mip_max_nodes"] = 1  # a later round refines what these find
        if holds:
            agreed = (np.abs(np.array(self.tried) - self._fractions) < _AGREES).all(axis=0)
            model.hold(integers[agreed], self.tried[0][agreed])
        # Given a start, HiGHS's heuristics often stay near it. What is held is guidance enough.
        proposal = self._solve(model, None if holds else best, limits)
        if best is None:
            is_open = proposal.x is None and not (proposal.is_infeasible or self.was_hurried)
            return self._solve(model, None, UNTIL_A_POINT) if is_open else proposal
        is_known = proposal.x is not None and np.array_equal(proposal.x[integers], best)
        if is_known and proposal.objective < self._goal:  # a gain that its check did not find
            model.exclude(best)
            return self._solve(model, None, limits)
        return proposal

    def _solve(self, model: Linearised, start: Any, limits: dict[str, Any]) -> Proposal:
        seconds = _FOR_HIGHS * max(self.seconds_left, 1e-3)
        with self._progress as progress:
            if progress.is_shown and progress.is_due():
                state = "no solution yet" if self.best is None else "improving a solution"
                progress.show("HiGHS", f"round {len(self.tried) + 1}, {state}")
            proposal = model.solve(
                start, limits | {"mip_rel_gap": self._effort.gap, "time_limit": seconds}
            )
        self.was_hurried |= model.ran_out_of_time
        return proposal

"""Rounds in which HiGHS proposes the integers, and the nonlinear model is solved with them."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rpf_opt.nlp.integers.linearised import Linearised, Proposal, Relaxed
from rpf_opt.nlp.integers.windows import windows
from rpf_opt.nlp.progress import Progress

_MOST_ROUNDS, _MOST_POINTS = 40, 24
_WIDTHS = (1.0, 4.0, np.inf)  # of the trust region
_UNTIL_A_POINT = {"mip_max_nodes": 100_000, "mip_max_improving_sols": 1}
_FOR_HIGHS = 0.7  # of the time left; the rest is for checking its proposal


class Effort(NamedTuple):
    gap: float  # of the objective: a gain that is not worth a round
    nodes: int
    patience: int  # rounds without a gain


_MANY = 200  # integers
_THOROUGH, _BRISK = Effort(1e-6, 5000, 8), Effort(1e-4, 100, 2)


class Trial(NamedTuple):
    objective: float | None  # to be minimised; None if these integers have no solution
    relaxed: Relaxed  # which starts at the solution


@dataclass(eq=False)
class Search:
    """`settle` solves the nonlinear model from a point, with the integers fixed at its values."""

    relaxed: Relaxed
    settle: Callable[[np.ndarray], Trial]
    deadline: float
    tee: bool
    best: Trial | None = None
    is_exhausted: bool = False  # no other integers fit even the linearised rows
    has_settled: bool = False  # the last method promises no further gain
    was_hurried: bool = False  # HiGHS ran out of time
    tried: list[np.ndarray] = field(default_factory=list)
    _seen: list[np.ndarray] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._at = self.relaxed.data.start
        self._effort = _BRISK if len(self.relaxed.integers) > _MANY else _THOROUGH
        self._progress = Progress(wanted=not self.tee)

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def consider(self, x: np.ndarray) -> bool:
        """Try the nearest integers to this point. Returns whether they gain anything."""
        x, integers = x.copy(), self.relaxed.integers
        ends = (
            np.ceil(self.relaxed.data.lower[integers]),
            np.floor(self.relaxed.data.upper[integers]),
        )
        x[integers] = assignment = x[integers].round().clip(*ends)
        if any(np.array_equal(assignment, each) for each in self.tried):
            return False
        self.tried.append(assignment)
        trial, goal = self.settle(x), self._goal
        self._seen += [self._at, x]
        if trial.objective is None:
            # Linearised at the proposal itself, the next round sees what it lacked.
            self.relaxed = trial.relaxed
            self._at = x if len(x) == trial.relaxed.program.size else trial.relaxed.data.start
            return False
        self._seen.append(trial.relaxed.data.start)
        if self.best is None or trial.objective < (self.best.objective or 0.0):
            self.best = trial
        self.relaxed, self._at = self.best.relaxed, self.best.relaxed.data.start
        return trial.objective < goal

    def run(self) -> None:
        idle, self.has_settled = 0, False
        for _ in range(_MOST_ROUNDS):
            if self.seconds_left <= 0 or idle >= self._effort.patience:
                return
            proposal = self._propose()
            if proposal.x is None or proposal.objective >= self._goal:
                self.is_exhausted, self.has_settled = proposal.is_proven, True
                return
            idle = 0 if self.consider(proposal.x) or self.best is None else idle + 1

    @property
    def _goal(self) -> float:
        if self.best is None or self.best.objective is None:
            return np.inf
        return self.best.objective - self._effort.gap * abs(self.best.objective) - 1e-9

    def _propose(self) -> Proposal:
        """Within the narrowest trust region that has a gain. A large model tries two."""
        best = self.best and self.best.relaxed.data.start[self.best.relaxed.integers]
        seen = list({each.tobytes(): each for each in self._seen}.values())[-_MOST_POINTS:]
        for width in _WIDTHS:
            model = Linearised(self.relaxed, self._at, seen, self.tee)
            model.trust(width)
            for assignment in self.tried:
                if best is None or not np.array_equal(assignment, best):
                    model.exclude(assignment)
            parts = windows(self.relaxed) if self._effort is _BRISK else []
            if parts and self.best is not None and self._at is self.best.relaxed.data.start:
                model.hold(self.relaxed.integers, self._at)
            proposal = self._solve(
                model, best, {"mip_max_nodes": 1 if parts else self._effort.nodes}
            )
            if proposal.x is None and not (proposal.is_proven or self.best or self.was_hurried):
                proposal = self._solve(model, None, _UNTIL_A_POINT)
            if self.best is not None:  # early proposals seldom have a solution, however cheap
                proposal = self._improved(model, proposal, parts)
            is_enough = self._effort is _BRISK and width > _WIDTHS[0] and not proposal.is_proven
            if proposal.objective < self._goal or is_enough or self.was_hurried:
                break
        return proposal

    def _improved(self, model: Linearised, proposal: Proposal, parts: list[np.ndarray]) -> Proposal:
        limits = {"mip_max_nodes": self._effort.nodes, "mip_max_improving_sols": 1000}
        for outside in parts:
            if proposal.x is None or self.was_hurried:
                break
            model.hold(outside, proposal.x)
            found = self._solve(model, proposal.x[self.relaxed.integers], limits)
            proposal = found if found.objective < proposal.objective else proposal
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

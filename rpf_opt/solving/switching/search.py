"""A local search over the switches. Estimates propose the states, and exact solves judge them.

A relaxed switch says little: half a branch is a fine conductor. So the search goes from one whole
state to the next, as a planner would, by opening, closing and exchanging branches.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from rpf_opt.solving.switching.moves import Neighbourhood
from rpf_opt.solving.switching.rules import Rules

# A round solves at least and at most this many states. Between these, it goes on while the
# estimates, with twice their largest error so far, still promise a gain.
_FEWEST_TRIALS = 8
_MOST_TRIALS = 30
# Of the moves that the rules allow, this many of the best are ranked again with the rules' costs.
_RANKED_MOVES = 2 * _MOST_TRIALS
_MOST_ROUNDS = 100
_ROUNDS_WITHOUT_A_POINT = 3
# A smaller gain, as a share of the objective, is the solver's tolerance and no improvement.
_LEAST_GAIN = 1e-7
# The estimates are accurate if the latest ones missed by less than this share of the change.
_ACCURATE = 0.1
_JUDGED_ESTIMATES = 5
# Accurate estimates search on their own, also from random states near the best one. They do so
# this often, with this many random moves each time, while their work is below this many buses.
_RESTARTS = 40
_RANDOM_MOVES = 4
_MOST_WORK = 2e7
# An excess that no redispatch can mend costs this many times the objective for each p.u.
_PROHIBITIVE = 1e3
_NO_EXCESS = 1e-5  # p.u.
# Where the rules bar the best moves, this many are completed by the nearest state that they allow.
_COMPLETED_MOVES = 5
# Up to this many states are solved one by one, if the search has found no solution.
_MOST_LISTED = 100


@dataclass(frozen=True, eq=False)
class Trial:
    """An exact solve in one state. `neighbourhood` is there if it is the best so far."""

    state: np.ndarray
    objective: float  # minimised, and infinite if no solution was found
    is_infeasible: bool = False  # the solve has shown that, and has not merely failed
    neighbourhood: Neighbourhood | None = None


class SwitchSearch:
    """`solve(state, is_thorough, to_beat)` makes a trial, and `seconds_left()` gives the time.

    Attributes:
        trials: By the bytes of their states.
    """

    def __init__(
        self,
        rules: Rules,
        solve: Callable[[np.ndarray, bool, float], Trial],
        seconds_left: Callable[[], float],
        near_relaxation: Neighbourhood,
    ) -> None:
        self._rules, self._solve, self._seconds_left = rules, solve, seconds_left
        self._near = near_relaxation
        self.trials: dict[bytes, Trial] = {}
        self.best: Trial | None = None
        self._overestimates: list[float] = []  # of the objective, in its own unit
        self._relative_errors: list[float] = []
        self._penalties: list[float] = []  # what each trial's excess has really cost, per unit
        self._random = np.random.default_rng(0)

    @property
    def _is_late(self) -> bool:
        return self._seconds_left() <= 0

    @property
    def _to_beat(self) -> float:
        if self.best is None:
            return np.inf
        return self.best.objective - _LEAST_GAIN * abs(self.best.objective)

    @property
    def _is_accurate(self) -> bool:
        return max(self._relative_errors[-_JUDGED_ESTIMATES:], default=np.inf) < _ACCURATE

    def run(self, starts: Iterable[np.ndarray], fractions: np.ndarray) -> None:
        """Search from the best of these states, or from near the relaxation's `fractions`."""
        allowed = [state for state in starts if self._rules.cost(state) < np.inf]
        self._try(allowed, least=len(allowed))
        if self.best is None:
            nearest = self._rules.nearest(fractions, self._seconds_left())
            self._find_a_solution(allowed if nearest is None else [nearest, *allowed])
        for _ in range(_MOST_ROUNDS):
            if self.best is None or self._is_late or not self._improve(self.best.state):
                return

    def _find_a_solution(self, starts: list[np.ndarray]) -> None:
        """The relaxation's estimates lead away from the limits that the starts break."""
        self._try([state for state in starts if self._rules.cost(state) < np.inf], least=1)
        for _ in range(_ROUNDS_WITHOUT_A_POINT):
            if self.best is not None or not starts:
                return
            self._near.penalty = self._prohibitive_penalty
            ends = [self._descend(state) for state in starts]
            self._try([*ends, *(each for state in starts + ends for each in self._moved(state))])
            if self.best is None:
                starts = sorted(self._restarted(ends[0]), key=self._cost)[:1]

    def _improve(self, state: np.ndarray) -> bool:
        """One round. It goes on to dearer kinds of proposal only while it has found no gain."""
        before = self.best
        if self._is_accurate:
            self._try([self._descend(state)], least=0)
        if self.best is before:
            self._try(self._moved(state), least=0 if self._is_accurate else _FEWEST_TRIALS)
        if self.best is before and self._is_accurate:
            self._try(self._restarted(state), least=0)
        if self.best is before:
            self._try(self._completed(state), least=0)
        return self.best is not before

    def _cost(self, state: np.ndarray) -> float:
        return self._near.cost(state) + self._rules.cost(state) - self._cost_of_best_rules

    @property
    def _cost_of_best_rules(self) -> float:
        return 0.0 if self.best is None else self._rules.cost(self.best.state)

    def _moved(self, state: np.ndarray, most: int | None = _RANKED_MOVES) -> list[np.ndarray]:
        """The best states that are one move away, and that the rules allow."""
        states = (move.made_in(state) for move in self._near.moves(state))
        return list(islice((each for each in states if self._rules.cost(each) < np.inf), most))

    def _descend(self, state: np.ndarray) -> np.ndarray:
        """Make the best move by the estimates alone, until none gains."""
        while not self._is_late:
            best = min(self._moved(state, _FEWEST_TRIALS), key=self._cost, default=state)
            if not self._cost(best) < self._cost(state) - _LEAST_GAIN * abs(self._near.objective):
                break
            state = best
        return state

    def _restarted(self, state: np.ndarray) -> list[np.ndarray]:
        """Local minima of the estimates, each a few random moves from the best one so far."""
        found = [state]
        for _ in range(_RESTARTS):
            if self._is_late or self._near.work > _MOST_WORK:
                break
            state = min(found, key=self._cost)
            for _ in range(_RANDOM_MOVES):
                if choices := self._moved(state):
                    state = choices[self._random.integers(len(choices))]
            found.append(self._descend(state))
        return found

    def _completed(self, state: np.ndarray) -> Iterator[np.ndarray]:
        """For rules that tie switches together, such as the two circuits of one line."""
        gaining = (move for move in self._near.moves(state) if move.gain > 0)
        barred = (move for move in gaining if self._rules.cost(move.made_in(state)) == np.inf)
        for move in islice(barred, _COMPLETED_MOVES):
            nearest = self._rules.nearest(
                move.made_in(state), self._seconds_left(), kept=move.flips
            )
            if nearest is not None and self._rules.cost(nearest) < np.inf:
                yield nearest

    def _try(self, states: Iterable[np.ndarray], least: int = _FEWEST_TRIALS) -> None:
        """Solve the most promising of these states. The estimates then move to the best one."""
        waiting = {key: state for state in states if (key := state.tobytes()) not in self.trials}
        near, rules_before = self._near, self._cost_of_best_rules

        def cost(key: bytes) -> float:
            return near.cost(waiting[key]) + self._rules.cost(waiting[key]) - rules_before

        for count in range(min(len(waiting), _MOST_TRIALS)):
            key = min(waiting, key=cost)  # each trial may change the penalty, and so the order
            margin = 2 * max(self._overestimates, default=0.0)
            if self._is_late or (count >= least and not cost(key) - margin < self._to_beat):
                break
            rules = self._rules.cost(waiting[key]) - rules_before
            self._learn_from(self._make_trial(waiting.pop(key), is_thorough=False), rules)
        if self.best is not None and self.best.neighbourhood is not None:
            self.best.neighbourhood.penalty = near.penalty
            self._near = self.best.neighbourhood

    def _make_trial(self, state: np.ndarray, is_thorough: bool) -> Trial:
        self.trials[state.tobytes()] = trial = self._solve(state, is_thorough, self._to_beat)
        if trial.neighbourhood is not None:
            self.best = trial
        return trial

    @property
    def _prohibitive_penalty(self) -> float:
        return _PROHIBITIVE * (abs(self._near.objective) or 1.0)

    def _learn_from(self, trial: Trial, cost_of_rules: float) -> None:
        """Note how far the estimate was off, and what it has cost to remove the excess."""
        near = self._near
        change, excess = near.estimate(trial.state)
        real_change = trial.objective - near.objective - cost_of_rules
        if not np.isfinite(change):
            return
        if excess > _NO_EXCESS:
            price = np.clip((real_change - change) / excess, 0.0, self._prohibitive_penalty)
            self._penalties.append(float(price))
            near.penalty = float(np.quantile(self._penalties, 0.5, method="lower"))
        if trial.objective < np.inf and self.best is not None:
            size = max(abs(real_change), _LEAST_GAIN * abs(near.objective), 1e-300)
            self._relative_errors.append(abs(real_change - change) / size)
            self._overestimates.append(max(change - real_change, 0.0))

    def solve_every_state(self, fractions: np.ndarray) -> bool:
        """The last resort, if the rules allow few states. Returns whether none has a solution."""
        states: list[np.ndarray] = []
        while len(states) <= _MOST_LISTED and not self._is_late:
            state = self._rules.nearest(fractions, self._seconds_left(), excluded=states)
            if state is None:
                break
            states.append(state)
        if not self._rules.is_exhausted:
            return False
        allowed = [state for state in states if self._rules.cost(state) < np.inf]
        trials = [self._make_trial(each, is_thorough=True) for each in allowed if not self._is_late]
        return len(trials) == len(allowed) and all(trial.is_infeasible for trial in trials)

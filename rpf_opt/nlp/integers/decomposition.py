"""The search for binaries, by a generalised Benders decomposition (Geoffrion, 1972).

HiGHS proposes the binaries from the linear rows and the cuts. IPOPT then solves the nonlinear parts
apart from each other, which gives each a new cut. A binary may leave its proposed value there at a
high price, so that a part always has a solution, and its cut shows what was lacking. Only a
proposal that the parts confirm is solved as a whole.

The cuts are valid only where a part is convex, so the answer is no proven optimum.
"""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.nlp.deadline import SHORTEST_LIMIT
from rpf_opt.nlp.integers.master import Master, Plan
from rpf_opt.nlp.integers.parts import Parts, SomeRows
from rpf_opt.nlp.integers.relaxed import Relaxed
from rpf_opt.nlp.integers.search import Search
from rpf_opt.nlp.ipopt import Answer
from rpf_opt.nlp.problem import Data
from rpf_opt.nlp.programs import run_program
from rpf_opt.nlp.routes import DEFAULT_OPTIONS

# The shares here are of the objective. They were set on the studies of benchmarks/commitment.py.
# A proposal must promise a gain of one resolution, which is also HiGHS's finest gap.
_RESOLUTION = 5e-4
_RESOLUTION_WITH_FEW_BINARIES = 1e-6
_FEW_BINARIES = 60
_CONFIRMED = 2e-3  # The parts confirm a proposal if they cost at most this much more.
# While the cuts miss much of the cost, a rough proposal teaches as much as a fine one. So HiGHS
# stops at a gap that is this share of the latest miss, but no more than the roughest.
_GAP_PER_MISS = 0.3
_ROUGHEST_GAP = 3e-3
_MOST_ROUNDS = 30
# The proposals are recombined after so many rounds in a row without a better solution, or without
# any solution.
_MOST_IDLE_ROUNDS = 3
_MOST_ROUNDS_WITHOUT_A_SOLUTION = 8
_MOST_RECOMBINATIONS = 5  # in a row
_PRICE_OF_A_CHANGE = 10.0  # of one binary, as a multiple of a part's mean cost
_HIGHEST_PRICE = 1000.0  # It rises tenfold if they move twice in a row, or in a confirmed plan.
_UNCHANGED = 1e-3  # All the binaries together may move by this much, and count as kept.
_TIME_SHARE_OF_HIGHS = 0.4  # of the time that is left
_SECONDS_OF_A_LAST_PROPOSAL = 2.0  # It may take these also after the time limit.
_IPOPT_OPTIONS = DEFAULT_OPTIONS | {
    "mu_init": 1.0,
    "bound_mult_init_val": 10.0,
    "tol": 1e-7,
    "max_iter": 200,
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 0,
    "min_refinement_steps": 0,
}


class _Candidate(NamedTuple):
    """A proposal, with the objective that the parts lead one to expect."""

    estimate: float
    keeps_binaries: bool
    x: np.ndarray


def count_parts(relaxed: Relaxed) -> int:
    """How many nonlinear parts the model has, or 0 if the decomposition cannot serve it."""
    low, high = relaxed.data.lower[relaxed.integers], relaxed.data.upper[relaxed.integers]
    if low.min() < 0 or high.max() > 1:
        return 0
    parts = Parts(relaxed)
    return parts.count if parts.has_separable_cost else 0


class Decomposition:
    def __init__(self, search: Search) -> None:
        self._search, self._relaxed = search, search.relaxed
        self._parts = Parts(self._relaxed)
        self._master = Master(self._relaxed, self._parts, search.tee)
        self._relaxed.program.move(self._relaxed.data.start)
        self._size = max(abs(self._relaxed.program.objective()), 1.0)
        self._proposed: list[np.ndarray] = []  # the binaries of each plan so far
        self._candidates: list[_Candidate] = []
        self._seconds_of_a_solve = 0.0
        has_few = len(self._relaxed.integers) <= _FEW_BINARIES
        self._resolution = _RESOLUTION_WITH_FEW_BINARIES if has_few else _RESOLUTION
        self._gap, self._price = _ROUGHEST_GAP, _PRICE_OF_A_CHANGE
        self._follow(self._relaxed)

    def run(self) -> None:
        search, idle_rounds = self._search, 0
        self._add_first_cuts()
        for number in range(1, _MOST_ROUNDS + 1):
            if self._is_time_to_stop():
                break
            with search.showing_round(number):
                plan = self._propose()
            if plan is None:
                break
            best = search.best_objective
            self._examine(plan)
            idle_rounds = 0 if search.best_objective < best else idle_rounds + 1
            patience = _MOST_ROUNDS_WITHOUT_A_SOLUTION if search.best is None else _MOST_IDLE_ROUNDS
            if idle_rounds >= patience:
                idle_rounds = 0
                self._recombine()
                if search.best is not None and search.best_objective == best:
                    break
        search.ran_out_of_time |= self._master.ran_out_of_time
        self._try_the_best_candidate()
        search.has_converged = search.best is not None

    @property
    def _target(self) -> float:
        """The objective that a proposal must beat."""
        return self._search.best_objective - self._resolution * self._size

    @property
    def _seconds_of_highs(self) -> float:
        return _TIME_SHARE_OF_HIGHS * self._search.seconds_left

    def _propose(self) -> Plan | None:
        """A plan that promises a gain. Only a fine solve can show that there is none."""
        best = self._search.best
        earlier = ([] if best is None else [best.assignment]) + self._proposed[-1:]
        for gap in dict.fromkeys([self._gap, self._resolution]):
            plan = self._master.solve(earlier, gap, self._seconds_of_highs)
            if plan is None or plan.objective < self._target:
                return plan
        return None

    def _recombine(self) -> None:
        """Give each part the binaries of some earlier proposal, where its cuts are accurate.

        Where the cuts are weak, each new proposal tries something unknown in some part, and so none
        is good in all of them. Binaries that are all 1 are on offer too, as a way to a solution.
        """
        groups = self._parts.of_column[self._relaxed.integers]
        for _ in range(_MOST_RECOMBINATIONS):
            if self._is_time_to_stop():
                return
            patterns = np.array([*self._proposed, np.ones(len(groups))])
            plan = self._master.solve_among(
                patterns, groups, self._resolution, self._seconds_of_highs
            )
            if plan is None or plan.objective >= self._target:
                return
            self._examine(plan)

    def _is_time_to_stop(self) -> bool:
        """Without a solution so far, the last of the time is for solving the best candidate."""
        needed = 2 * self._seconds_of_a_solve if self._search.best is None else 0.0
        is_short = self._search.seconds_left <= needed
        self._search.ran_out_of_time |= is_short
        return is_short

    def _examine(self, plan: Plan) -> None:
        search = self._search
        is_repeated = any(np.array_equal(plan.binaries, each) for each in self._proposed)
        self._proposed.append(plan.binaries)
        if search.was_tried(plan.binaries):  # The cuts have not shown all that is wrong with it.
            self._master.exclude(plan.binaries)
            return
        candidate = self._solve_parts(plan, are_coupled=False)
        self._candidates.append(candidate)
        miss = (candidate.estimate - plan.objective) / self._size
        self._gap = float(np.clip(_GAP_PER_MISS * miss, self._resolution, _ROUGHEST_GAP))
        is_confirmed = miss <= _CONFIRMED
        keep_moving = not any(each.keeps_binaries for each in self._candidates[-2:])
        if not candidate.keeps_binaries and (
            is_confirmed or (keep_moving and len(self._candidates) > 1)
        ):
            self._price = min(10 * self._price, _HIGHEST_PRICE)
        is_promising = (
            candidate.keeps_binaries and is_confirmed and candidate.estimate < search.best_objective
        )
        if is_promising or is_repeated:
            self._try_and_learn(plan, candidate)

    def _try_and_learn(self, plan: Plan, candidate: _Candidate) -> None:
        """A solve of the whole model may find what the parts have missed, without giving cuts."""
        known_rows = self._relaxed.program.count
        objective = self._try(candidate)
        is_as_expected = objective <= candidate.estimate + self._resolution * self._size
        if self._relaxed.duals is None and not is_as_expected and self._search.seconds_left > 0:
            # It has found a limit that the program lacked, or else the coupling is at fault.
            self._solve_parts(plan, are_coupled=self._relaxed.program.count == known_rows)

    def _try(self, candidate: _Candidate) -> float:
        """The objective of the whole model with these binaries, or infinity without a solution."""
        trial = self._search.solve_fixed(candidate.x, False)
        self._search.record(candidate.x, trial)
        self._follow(trial.relaxed)
        return np.inf if trial.objective is None else trial.objective

    def _try_the_best_candidate(self) -> None:
        search, integers = self._search, self._relaxed.integers
        untried = (each for each in self._candidates if not search.was_tried(each.x[integers]))
        best = min(untried, key=lambda each: (not each.keeps_binaries, each.estimate), default=None)
        if best is None or best.estimate >= search.best_objective:
            return
        if search.best is None and not best.keeps_binaries:
            # It would have no solution. A last proposal has the cuts that say why.
            seconds = max(self._seconds_of_highs, _SECONDS_OF_A_LAST_PROPOSAL)
            plan = self._master.solve([], _ROUGHEST_GAP, seconds)
            best = best if plan is None else _Candidate(plan.objective, True, self._point(plan))
        self._try(best)

    def _point(self, plan: Plan) -> np.ndarray:
        """The plan, with the parts' inner variables as in the latest solution."""
        x = self._relaxed.data.start.copy()
        x[self._master.columns] = plan.values
        return x

    def _follow(self, relaxed: Relaxed) -> None:
        """Take the program of the latest solve, which may have more outages, and its cuts."""
        if relaxed is not self._relaxed:
            self._relaxed, self._parts = relaxed, Parts(relaxed)
        if relaxed.duals is not None:
            self._master.add_cuts(relaxed, self._parts, relaxed.data.start, relaxed.duals)

    def _add_first_cuts(self) -> None:
        """Add the cuts of the parts on their own, without the rows that read a binary.

        The relaxation's cuts price what is scarce there, such as reactive power. With only those,
        HiGHS would take a surplus of it for a source of active power, in one period after another.
        """
        (program, data, integers, *_), master = self._relaxed, self._master
        reads_a_binary = abs(master.matrix) @ np.isin(master.columns, integers) > 0
        left_out = master.rows[reads_a_binary | self._is_coupling]
        self._cut_at_a_solution(data, np.zeros(program.size), left_out)
        if self._relaxed.duals is None:  # Then the relaxation has not given its own cuts yet.
            self._cut_at_a_solution(data, np.zeros(program.size), left_out[:0])

    @property
    def _is_coupling(self) -> np.ndarray:
        """Marks the master problem's rows that read more than one part."""
        return np.isin(self._master.rows, self._parts.linear_rows[self._parts.is_coupling])

    def _solve_parts(self, plan: Plan, are_coupled: bool) -> _Candidate:
        """Add the cuts at this plan. Unless the parts `are_coupled`, duals price the coupling."""
        program, integers, master = self._relaxed.program, self._relaxed.integers, self._master
        start = self._point(plan)
        is_priced = self._is_coupling & (not are_coupled)
        costs = np.zeros(program.size)
        costs[master.columns] = -(plan.duals * is_priced) @ master.matrix
        price = self._price * self._size / len(np.unique(self._parts.of_column[integers]))
        costs[integers] = price * (1 - 2 * plan.binaries)
        answer = self._cut_at_a_solution(self._data_at(start), costs, master.rows[is_priced])
        if answer is None:  # Only a solve of the whole model can then judge it.
            return _Candidate(plan.objective, True, start)
        change = np.abs(answer.x[integers] - plan.binaries).sum()
        x = answer.x.copy()
        x[integers] = plan.binaries
        return _Candidate(answer.objective - costs @ start, change < _UNCHANGED, x)

    def _data_at(self, start: np.ndarray) -> Data:
        """The program's data, with each follower's bounds as the binaries of `start` ask."""
        data = self._relaxed.data
        lower, upper = data.lower.copy(), data.upper.copy()
        for column, binary, if_off, if_on in self._relaxed.followers:
            lower[column], upper[column] = if_on if start[binary] > 0.5 else if_off
        return replace(data, start=start, lower=lower, upper=upper)

    def _cut_at_a_solution(
        self, data: Data, costs: np.ndarray, left_out: np.ndarray
    ) -> Answer | None:
        """Solve with these added costs and without these rows, and add the cuts there."""
        program, start = self._relaxed.program, data.start
        lower, upper = data.lower.copy(), data.upper.copy()
        if len(left_out):  # Without its rows, a variable that is in no part could run away.
            is_in_no_part = self._parts.of_column < 0
            lower[is_in_no_part] = upper[is_in_no_part] = start[is_in_no_part]
        apart = SomeRows(program, np.setdiff1d(np.arange(program.count), left_out), costs)
        seconds = float(np.clip(self._search.seconds_left, SHORTEST_LIMIT, 1e10))
        began = time.monotonic()
        answer = run_program(
            apart,
            apart.data(replace(data, lower=lower, upper=upper)),
            _IPOPT_OPTIONS | {"max_wall_time": seconds},
            self._search.tee,
        )
        self._seconds_of_a_solve = time.monotonic() - began
        if answer.ending != Ending.optimal:
            return None
        self._master.add_cuts(self._relaxed, self._parts, answer.x, apart.spread(answer.duals))
        return answer

"""Solve a model with switches: first for them, with any other integers relaxed, then for those."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.layout import on_exact_physics
from rpf_opt.nlp.components import read, write
from rpf_opt.nlp.plugin import load_suffixes
from rpf_opt.nlp.progress import Progress
from rpf_opt.nlp.structure import active
from rpf_opt.results.result import Result
from rpf_opt.solving.attempt import Attempt
from rpf_opt.solving.integers import IntegerSolve
from rpf_opt.solving.switching.estimates import UsersGradient, estimates_at
from rpf_opt.solving.switching.grids import SwitchedGrid
from rpf_opt.solving.switching.moves import Neighbourhood
from rpf_opt.solving.switching.rules import Rules
from rpf_opt.solving.switching.search import SwitchSearch, Trial
from rpf_opt.solving.trials import (
    Trials,
    as_best_found,
    fixed_integers,
    none_found,
    relaxed_integers,
)

NAME = "branch exchange"
# If the other integers have no solution in the best state, this many states are tried in all.
_STATES_FOR_OTHER_INTEGERS = 3
_ONLY_LEARNED = (
    "the search kept to the topologies that the surrogate has learned, and polish=True goes on "
    "among all"
)


class SwitchSolve:
    """One solve of a model whose free `integers` include the switches of these grids."""

    def __init__(self, trials: Trials, grids: Sequence[SwitchedGrid], integers: list[Any]) -> None:
        self._trials, self._model, self._grids = trials, trials.model, grids
        self._integers = integers
        self._learned = [grid.block for grid in grids if grid.surrogate is not None]
        self._switches = [switch for grid in grids for switch in grid.switches]
        of_switches = set(map(id, self._switches))
        self._others = [each for each in integers if id(each) not in of_switches]
        self._variables = active(self._model, pyo.Var) + integers
        self._rules = Rules(self._model, grids)
        self._gradient = UsersGradient(self._model, grids, self._rules.rows)
        self._best_values: list[Any] = []
        self._trial_count = 0

    def result(self, first: np.ndarray | None) -> Result:
        """`first` are values of the integers that are to be tried before any others."""
        start = [variable.value for variable in self._variables]
        try:
            if first is not None:
                write(self._integers, first)
            result = self._solve()
        except BaseException:
            write(self._variables, start)
            raise
        if result.status == "solved":
            write(self._integers, [round(variable.value) for variable in self._integers])
        else:
            write(self._variables, start)
            load_suffixes(self._model, None)
        return result

    def _solve(self) -> Result:
        trials = self._trials
        present = np.nan_to_num(read(self._switches), nan=1.0).round().astype(np.int8)
        with relaxed_integers(self._integers):
            with on_exact_physics(self._learned):  # a network has seen no switch half closed
                attempt, relaxation = trials.solve(trials.seconds_left)
                if relaxation.status != "solved":
                    return trials.without_a_relaxation(relaxation)
                fractions = read(self._switches)
                near = self._neighbourhood(attempt, relaxation)
            search = SwitchSearch(self._rules, self._trial, lambda: trials.seconds_left, near)
            with Progress(wanted=not attempt.tee) as self._progress:
                search.run([present], fractions)
                is_infeasible = search.best is None and search.solve_every_state(fractions)
            if search.best is None:
                found = self._none_found(relaxation, search, is_infeasible)
            elif not self._others:
                found = self._load(search.best)
        if search.best is not None and self._others:
            found = self._with_other_integers(search)
        if self._learned:
            status = "failed" if found.status == "infeasible" else found.status
            found = replace(found, status=status, message=f"{found.message}; {_ONLY_LEARNED}")
        bound = relaxation.objective
        if bound is not None and found.objective is not None:  # it is only a local optimum
            bound = trials.sign * min(trials.sign * bound, trials.sign * found.objective)
        return replace(found, relaxation=bound)

    def _neighbourhood(self, attempt: Attempt, result: Result) -> Neighbourhood:
        """The estimates round the solution in the model, from which later trials then start."""
        self._best_values = [variable.value for variable in self._variables]
        estimates = estimates_at(attempt, result, self._grids, self._gradient)
        return Neighbourhood(self._grids, estimates, self._trials.sign * (result.objective or 0.0))

    def _move_to(self, state: np.ndarray) -> None:
        write(self._variables, self._best_values)
        write(self._switches, 1.0 * state)

    def _trial(self, state: np.ndarray, is_thorough: bool, to_beat: float) -> Trial:
        trials = self._trials
        self._move_to(state)
        self._trial_count += 1
        if self._progress.is_shown and self._progress.is_due():
            best = "no solution yet" if to_beat == np.inf else f"best {trials.sign * to_beat:.7g}"
            self._progress.show(NAME, f"state {self._trial_count}, {best}")
        with fixed_integers(self._switches):
            attempt, result = trials.solve(trials.seconds_left, is_thorough)
            if result.status != "solved":
                is_proven = is_thorough and result.status == "infeasible" and not trials.is_late
                return Trial(state, np.inf, is_proven)
            objective = trials.sign * (result.objective or 0.0)
            near = self._neighbourhood(attempt, result) if objective < to_beat else None
        return Trial(state, objective, neighbourhood=near)

    def _load(self, best: Trial) -> Result:
        """Solve the best state once more, which puts its values and its duals into the model."""
        is_late = self._trials.is_late
        self._move_to(best.state)
        with fixed_integers(self._switches):
            _, result = self._trials.solve(seconds=np.inf)
        return replace(as_best_found(result, is_late), solver=NAME)

    def _with_other_integers(self, search: SwitchSearch) -> Result:
        solved = (trial for trial in search.trials.values() if trial.objective < np.inf)
        for trial in sorted(solved, key=lambda each: each.objective)[:_STATES_FOR_OTHER_INTEGERS]:
            self._move_to(trial.state)
            with fixed_integers(self._switches):
                found = IntegerSolve(self._trials, self._others).result("auto")
            if found.status == "solved" or self._trials.is_late:
                return replace(found, solver=f"{NAME} and {found.solver}")
        message = (
            "the other integers have no solution in the best states of the switches, but may have "
            "one in another; fix the switches, or some of the other integers"
        )
        return found._emptied("failed", message)

    def _none_found(self, relaxation: Result, search: SwitchSearch, is_infeasible: bool) -> Result:
        if is_infeasible and not search.trials:
            message = "no state of the switches keeps both your constraints and the grid whole"
            return replace(relaxation._emptied("infeasible", message), solver=NAME)
        is_late = self._trials.is_late and not is_infeasible
        return replace(
            none_found(relaxation, len(search.trials), is_infeasible, is_late), solver=NAME
        )

"""Run the solver on a model, as often as an attempt needs, and put the model back if it fails."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.blocks.layout import is_learned, layout
from rpf_opt.nlp import routes
from rpf_opt.nlp.components import write
from rpf_opt.nlp.kinks import solve_through_kinks
from rpf_opt.nlp.plugin import load_suffixes
from rpf_opt.nlp.problem import memory_of
from rpf_opt.nlp.structure import active
from rpf_opt.results.result import Result
from rpf_opt.solving import answers
from rpf_opt.solving.engine.rounds import Rounds
from rpf_opt.solving.engine.settings import Settings
from rpf_opt.solving.engine.workspace import Workspace
from rpf_opt.solving.network_routes import NetworkRoutes
from rpf_opt.solving.suffixes import fill_suffixes
from rpf_opt.solving.tolerances import default_options

# A trial of the search for integers is often infeasible, and is not worth many iterations.
_TRIAL_OPTIONS = {"max_iter": 300, "expect_infeasible_problem": "yes"}
# IPOPT takes hundreds of iterations to prove periods infeasible, which the diagnosis shows sooner.
# Its `expect_infeasible_problem` is no help here: it also ends feasible solves whose multipliers
# grow for a while, as they do where a commitment's rows leave no interior.
_EARLY_EXIT_OPTIONS = {"max_resto_iter": 0}


class Runner:
    """Make it before anything moves the model, since it notes the values to go back to.

    Attributes:
        is_trial: A failure needs no second start and no diagnosis.
        round_count: Of all the runs so far. A run without copies is one round.
        was_reduced: The last run saw some copies in the reduced space.
        intact_holds: A round of the last run met the limits of the intact grids.
    """

    def __init__(
        self, model: Any, blocks: list[Any], schedules: list[Any], settings: Settings
    ) -> None:
        self.variables = active(model, pyo.Var)
        self.start = self.values()
        with PauseGC():
            self.workspace = Workspace(model, blocks, schedules, settings)
        self.has_copies = bool(self.workspace.grids)
        self.cases = [layout(block).case for block in blocks]
        self.cases += [grid.template.case for grid in self.workspace.periods.values()]
        self.defaults = default_options(blocks, self.cases)
        self.network_routes = NetworkRoutes(self.workspace)
        self.is_trial = False
        self.round_count = 0
        self.was_reduced = False
        self.intact_holds = False

    def run(self, exits_early: bool = False) -> routes.Outcome:
        """From the model's present values. `exits_early` leaves proofs to the diagnosis."""
        model, settings = self.workspace.model, self.workspace.settings
        run = partial(self._run_once, _EARLY_EXIT_OPTIONS if exits_early else {})
        outcome, has_left_matrices = solve_through_kinks(model, run, settings.is_bundled_ipopt)
        self.network_routes.note_run(has_left_matrices)
        return outcome

    def _run_once(
        self, early_exit_options: Mapping[str, Any], more_defaults: Mapping[str, Any]
    ) -> routes.Outcome:
        model, settings = self.workspace.model, self.workspace.settings
        defaults = {**self._defaults_for_this_run(), **more_defaults}
        if not self.has_copies:
            self.round_count += 1
            return routes.run(
                settings.solver, model, settings.options_for_a_run, settings.tee, defaults
            )
        if not self.round_count and memory_of(model).solves <= 1:
            for grid in self.workspace.periods.values():
                if grid.is_costly:
                    grid.share_the_load()
        rounds = Rounds(self.workspace, defaults, early_exit_options)
        outcome = rounds.run()
        self.round_count += rounds.count
        self.was_reduced, self.intact_holds = rounds.is_reduced, rounds.intact_holds
        has_not_settled = outcome.ending == Ending.maxEvaluations and self.was_reduced
        if has_not_settled and settings.method == "auto":  # the full space goes on from there
            self.workspace.use_full_space()
            return self._run_once({}, more_defaults)
        return outcome

    def _defaults_for_this_run(self) -> dict[str, Any]:
        defaults, blocks = dict(self.defaults), self.workspace.blocks
        if self.is_trial:
            defaults |= _TRIAL_OPTIONS
        if memory_of(self.workspace.model).solves <= 1 and not any(map(is_learned, blocks)):
            for block in blocks:
                defaults |= layout(block).task.first_solve_options
        return defaults

    def method_in_words(self) -> str:
        """To follow the solver's own message."""
        if self.was_reduced:
            return (
                f" by the reduced method in {self.round_count} rounds, "
                "and the exact power flow meets every limit"
            )
        if self.has_copies or self.workspace.settings.method != "auto":
            return " on the full model"
        return ""

    def values(self) -> list[Any]:
        return [variable.value for variable in self.variables]

    def move_to(self, values: list[Any]) -> None:
        write(self.variables, values)

    def restore(self) -> None:
        """Go back to the start. Variables that were made during the solve start afresh."""
        for grid in self.workspace.periods.values():
            copies, numbers = grid.iterate.copies, grid.iterate.numbers
            made, at = copies.made_in(numbers)
            write(made, copies.defaults(numbers)[0][at])
        self.move_to(self.start)
        fill_suffixes(self.workspace, is_solved=False)
        load_suffixes(self.workspace.model, None)

    def no_answer(self, status: str, message: str, solver: str) -> Result:
        self.restore()
        return answers.no_answer(self.workspace, status, message, solver)

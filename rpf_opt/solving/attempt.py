"""One solve of a model as it stands: start, solve, check."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyomo.opt import TerminationCondition as Ending

from rpf_opt.blocks.layout import is_learned, layout
from rpf_opt.blocks.task import Review
from rpf_opt.nlp import routes
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.results.result import Result
from rpf_opt.solving import answers, recovery, remarks
from rpf_opt.solving.diagnosis import messages
from rpf_opt.solving.engine.settings import Settings
from rpf_opt.solving.presolve import BY_NEWTON, solves_alone, start_from_flows
from rpf_opt.solving.restarts import has_collapsed
from rpf_opt.solving.runner import Runner
from rpf_opt.solving.suffixes import fill_suffixes
from rpf_opt.solving.switching.splits import split_by_switches
from rpf_opt.solving.weights import settle_costs
from rpf_opt.surrogate.omlt_block import start_from_prediction


class Attempt:
    """Set `is_trial` for a trial whose failure needs no second start and no diagnosis."""

    def __init__(
        self, model: Any, blocks: list[Any], schedules: list[Any], settings: Settings
    ) -> None:
        self._runner = Runner(model, blocks, schedules, settings)
        self.workspace = self._runner.workspace
        self.tee, self.has_copies = settings.tee, self._runner.has_copies
        self.is_trial = False
        self.outcome: routes.Outcome | None = None  # of a solution, with its duals

    def result(self, checked: Sequence[Any]) -> Result:
        """`checked` are the blocks whose answer is compared with the exact equations."""
        self._runner.is_trial = self.is_trial
        try:
            with self.workspace.lifting_restrictions():
                result = self._start_solve_and_check(checked)
        except BaseException:
            self._runner.restore()
            raise
        notes = [*self._runner.network_routes.remarks(), *remarks.splits(self._runner.cases)]
        return replace(result, message="; ".join([result.message, *notes]))

    def _start_solve_and_check(self, checked: Sequence[Any]) -> Result:
        if contradiction := messages.contradictions(self.workspace):
            return self._runner.no_answer("infeasible", contradiction, "rpf.solve")
        if split := split_by_switches(self.workspace, counts_free_ones=False):
            return self._runner.no_answer("infeasible", split, "rpf.solve")
        for block in self.workspace.blocks:
            if prepare := layout(block).task.prepare:
                prepare(block)
        while True:
            self._start_on_the_networks()
            outcome = self._solve_by_newton() or self._solve_by_the_solver()
            ending = recovery.recover(self._runner, outcome)  # it does nothing to a sound solution
            if isinstance(ending, Result):
                return ending
            reviews = self._reviews()
            if not any(review.solve_again for review in reviews.values()):
                return self._checked_solution(ending, checked, reviews)
            self._runner.restore()

    def _reviews(self) -> dict[str, Review]:
        reviewers = {block: layout(block).task.review for block in self.workspace.blocks}
        return {block.name: review(block) for block, review in reviewers.items() if review}

    def _start_on_the_networks(self) -> None:
        for block in filter(is_learned, self.workspace.blocks):
            if embedding := embedding_of(block.learned.network):
                start_from_prediction(embedding)

    def _solve_by_newton(self) -> routes.Outcome | None:
        """A lone power flow on a large grid needs no optimiser, unless the user has chosen one."""
        workspace, settings = self.workspace, self.workspace.settings
        is_left_to_us = settings.is_bundled_ipopt or getattr(settings.solver, "optional", False)
        if not is_left_to_us or settings.options or settings.tee or self.has_copies:
            return None
        if not solves_alone(workspace.model, workspace.blocks):
            return None
        return routes.Outcome(routes.IN_PROCESS, Ending.optimal, BY_NEWTON)

    def _solve_by_the_solver(self) -> routes.Outcome:
        start_from_flows(self.workspace.blocks)
        return self._runner.run(exits_early=not self.is_trial)

    def _checked_solution(
        self, outcome: routes.Outcome, checked: Sequence[Any], reviews: dict[str, Review]
    ) -> Result:
        workspace, self.outcome = self.workspace, outcome
        if refusals := [review.refusal for review in reviews.values() if review.refusal]:
            return self._runner.no_answer("failed", refusals[0], outcome.solver)
        # Our own searches keep the grid whole, but a solver that takes the binaries cannot know.
        is_ours = workspace.settings.has_integers
        if split := split_by_switches(workspace, counts_free_ones=not is_ours):
            message = f'the solver\'s point is no answer: {split}; use solver="auto"'
            return self._runner.no_answer("failed", message, outcome.solver)
        settle_costs(workspace.model, [*workspace.blocks, *workspace.periods])
        fill_suffixes(workspace, is_solved=True)
        collapsed = list(filter(has_collapsed, workspace.blocks))[: remarks.MOST_REMARKS]
        notes = [
            outcome.message + self._runner.method_in_words(),
            *map(remarks.collapse, collapsed),
        ]
        return answers.solution(
            workspace, replace(outcome, message=", ".join(notes)), checked, reviews
        )

"""The rounds of a model with schedules."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from rpf_opt.errors import InputError, listing
from rpf_opt.nlp import routes
from rpf_opt.nlp.structure import active
from rpf_opt.solving.rounds import in_rounds
from rpf_opt.solving.schedules.conflicts import Conflict
from rpf_opt.solving.schedules.correction import Corrector, Review
from rpf_opt.solving.schedules.draft import TOLERANCE, Draft
from rpf_opt.solving.schedules.easing import Easing
from rpf_opt.solving.schedules.handover import Handover
from rpf_opt.solving.schedules.in_process import Effort, InProcess
from rpf_opt.solving.schedules.overlaps import Overlaps

MOST_ROUNDS = 30
_AIM = 0.5 * TOLERANCE
_REGRET = 1e-6  # of the objective: what a further correction may still be worth
_NO_DRIFT = 1e-8
# The first rounds stop early, far enough from the limits for the next round to start warm.
_LADDER = (1.0, 1e-1, 1e-2, 1e-4)
_UPSET_BY_LIMITS, _UPSET_BY_CORRECTION, _UPSET_BY_CLOSING = 3e-2, 1e-3, 1e-3


class Rounds:
    """`hand_over` runs another solver on the model as it stands. None is the in-process IPOPT."""

    def __init__(
        self,
        model: Any,
        drafts: Sequence[Draft],
        hand_over: Callable[[], routes.Outcome] | None,
        settings: tuple[Mapping[str, Any], Mapping[str, Any], bool],
        stack: ExitStack,
    ) -> None:
        self.model, self.drafts, self._settings = model, drafts, settings
        learned = [draft for draft in drafts if draft.is_learned]
        self.objectives = active(model, pyo.Objective)
        self._constraints = _readers(model, learned, self.objectives) if learned else []
        self.correctors = {draft: Corrector(draft) for draft in learned}
        for draft in learned:
            draft.load()
        self.overlaps = Overlaps([draft.block for draft in drafts], stack)
        self.route: InProcess | Handover = (
            self._in_process()
            if hand_over is None
            else Handover(model, drafts, self.correctors, hand_over)
        )
        self.count, self._rough, self._upset = 0, False, 0.0
        self._ladder = list(_LADDER) if learned and hand_over is None else []
        self.reviews: dict[Draft, Review] = {}
        self.violation = 0.0

    def _in_process(self) -> InProcess:
        return InProcess(self.model, self.drafts, self.correctors, *self._settings)

    def optimise(self) -> routes.Outcome:
        outcome = in_rounds(self._solve, self._review, MOST_ROUNDS)
        if outcome.solved:
            self.route.finish()
            goal = float(pyo.value(self.objectives[0])) if self.objectives else None
            outcome = replace(outcome, objective=goal)
        return outcome

    def _solve(self) -> routes.Outcome:
        self.count += 1
        self._rough = bool(self._ladder)
        tolerance = self._ladder.pop(0) if self._ladder else None
        upset, self._upset = self._upset, 0.0
        return self.route.solve(Effort(tolerance, upset))

    def _correct(self) -> str:
        for draft, corrector in self.correctors.items():
            self.reviews[draft] = corrector.review(0.0, _AIM)
            draft.load()
        for draft, review in self.reviews.items():
            if len(review.unsolved):
                where = f"period {listing(review.unsolved)} of {draft.block.name}"
                return f"the exact power flow has no solution in {where}"
        return ""

    def _review(self) -> str:
        unsolved = self._correct()
        for review in self.reviews.values():
            factor = _UPSET_BY_LIMITS if review.added else _UPSET_BY_CORRECTION
            self._upset = max(self._upset, factor * float(review.excess.max()))
        if unsolved or self._rough:
            return unsolved or "the answer is still rough"
        if self.overlaps.close():
            self._upset = max(self._upset, _UPSET_BY_CLOSING)
            return "a battery still charges and discharges at once"
        if not self.reviews:
            return ""
        misses = [(float(each.excess.max()), each.worst) for each in self.reviews.values()]
        if max(misses)[0] <= _AIM and self._constraints:
            excess = [_excess(each) for each in self._constraints]
            misses.append((max(excess), self._constraints[int(np.argmax(excess))].name))
        self.violation, worst = max(misses)
        if not self.violation <= _AIM:
            return f"the exact power flow violates {worst} by {self.violation:.2g}"
        size = abs(pyo.value(self.objectives[0])) if self.objectives else np.inf
        for review in self.reviews.values():
            if review.drift > _NO_DRIFT and not review.regret <= _REGRET * size:
                return f"the surrogate's voltages are still off by {review.drift:.2g}"
        return ""

    def conflict(self) -> Conflict | None:
        """At the least infeasible schedule, which is then loaded. None if none is found."""
        try:
            route = self.route if isinstance(self.route, InProcess) else self._in_process()
        except InputError:  # the model has something that only the other solver takes
            return None
        route.last, route.is_patient = None, True
        return Easing(route).conflict()


def _readers(model: Any, drafts: Sequence[Draft], objectives: list[Any]) -> list[Any]:
    """The constraints that read what a correction moves. Marks the voltages that are read."""
    places: dict[int, tuple[Draft, int, int]] = {}
    for draft in drafts:
        entries = zip(draft.horizon.made, *draft.horizon.made_at, strict=True)
        places |= {id(variable): (draft, t, column) for variable, t, column in entries}
    names = ("energy_balance", "power_split", "final_energy")
    storage = {id(draft.block.component(name)) for draft in drafts for name in names}
    constraints = [
        c for c in active(model, pyo.Constraint) if id(c.parent_component()) not in storage
    ]
    readers = []
    for part in (*constraints, *objectives):
        read = [places[key] for key in map(id, identify_variables(part.expr)) if key in places]
        for draft, period, column in read:
            if column < draft.template.voltages.stop:
                draft.read[period, column] = True
        readers += [part] * (bool(read) and part.ctype is pyo.Constraint)
    return readers


def _excess(constraint: Any) -> float:
    """Absolute, but for a bound so large that a solver's last digits would decide."""
    low, _, high = constraint.to_bounded_expression(evaluate_bounds=True)
    size = max([1.0, *(abs(end) for end in (low, high) if end is not None)])
    return routes.violation(constraint) * min(size, 100.0)

"""What a schedule's result says in words."""

from collections.abc import Sequence

import numpy as np

from rpf_opt.errors import listing
from rpf_opt.grid.periods import Periods
from rpf_opt.solving.check import Check, power_errors
from rpf_opt.solving.schedules.conflicts import Conflict
from rpf_opt.solving.schedules.correction import Corrector
from rpf_opt.solving.schedules.draft import Draft
from rpf_opt.solving.schedules.plan import Plan
from rpf_opt.solving.schedules.rounds import TOLERANCE, Rounds


def named(table: Periods, periods: np.ndarray) -> str:
    """Such as "periods 3, 17 to 20", with the user's labels where the table has some."""

    def one(period: int) -> str:
        conditions = table.conditions
        return (
            f"{period} ({conditions.labels[period]})" if conditions.label_columns else f"{period}"
        )

    runs = np.split(periods, np.flatnonzero(np.diff(periods) > 1) + 1)
    parts: list[str] = []
    for run in runs:
        parts += [f"{one(run[0])} to {one(run[-1])}"] if len(run) > 3 else map(one, run)
    return f"period{'s' * (len(periods) > 1)} {listing(parts, 8)}"


def contradictions(drafts: Sequence[Draft]) -> str:
    """Of fixed values with their bounds, or of bounds with each other."""
    for draft in drafts:
        if len(draft.conflicts):
            names = listing(draft.variable_name(*each) for each in draft.conflicts[:20].tolist())
            where = named(draft.horizon.periods, np.unique(draft.conflicts[:, 0]))
            return f"no feasible schedule in {where}: the fixed values or bounds contradict {names}"
    return ""


def conflict(found: Conflict) -> str:
    missed = {draft: np.flatnonzero(each > TOLERANCE) for draft, each in found.misses.items()}
    places = [
        named(draft.horizon.periods, periods) + f" of {draft.block.name}" * (len(missed) > 1)
        for draft, periods in missed.items()
        if len(periods)
    ]
    if not places:
        names = listing(each.limit for each in found.clashes)
        return f"no feasible schedule: these cannot all hold: {names}"
    draft = max(found.misses, key=lambda each: found.misses[each].max())
    period = int(found.misses[draft].argmax())
    own = [each.limit for each in found.clashes if (each.draft, each.period) == (draft, period)]
    return (
        f"no feasible schedule: the limits cannot be kept in {'; '.join(places)}; period {period} "
        f"misses them by most, {found.misses[draft][period]:.2g} p.u., and in the way there are "
        f"{listing(own)}"
    )


def success(message: str, rounds: Rounds) -> str:
    if rounds.correctors:
        message += f" in {rounds.count} rounds, and the exact power flow meets every limit"
    if closed := rounds.overlaps.closed:
        names = listing((each.name for each in closed), 3)
        message += (
            f"; to keep a battery from charging and discharging at once, {names} "
            "was held at 0, so a cheaper schedule may exist"
        )
    if left := rounds.overlaps.left:
        names = listing((each.name for each in left), 3)
        message += f"; a battery charges and discharges at once, by the bounds on {names}"
    return message


def check(plan: Plan, corrector: Corrector, rounds: Rounds) -> Check:
    """The answer is exact and feasible wherever it lies. Outside the range it may cost more.

    The errors are those of the corrected network in the last round, which the answer is rid of.
    """
    review, outside, notes = rounds.reviews[corrector.draft], corrector.outside_range(), []
    names = plan.case.control_names
    controls = [names[k] for k in np.flatnonzero(outside.any(axis=0))]
    if controls:
        where = named(plan.periods, np.flatnonzero(outside.any(axis=1)))
        notes.append(
            f"outside the surrogate's training range, so feasible but perhaps not the cheapest: "
            f"{where}, by {listing(controls, 3)}"
        )
    if held := corrector.held_back():
        notes.append(f"the surrogate's range holds back {listing(held, 3)}")
    slack = review.slack * plan.case.base_mva
    exact, predicted = corrector.draft.values, corrector.draft.values.copy()
    predicted[:, corrector.draft.template.voltages] -= review.change
    errors, message = power_errors(plan.case, predicted, exact), "; ".join(notes)
    return Check(True, slack, review.vm_error, rounds.violation, controls, message, *errors)

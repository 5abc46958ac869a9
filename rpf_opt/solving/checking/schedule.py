"""What is wrong with a schedule's returned values, by other code than the rounds that made them."""

from typing import Any, NamedTuple

import numpy as np

from rpf_opt.devices.device import devices_of
from rpf_opt.errors import listing
from rpf_opt.grid.bounds import by_end_and_branch
from rpf_opt.grid.limits import Limit, Limits
from rpf_opt.grid.residual import equations
from rpf_opt.nlp.roles import users_constraints
from rpf_opt.nlp.routes import ACCEPTED_VIOLATION, violation
from rpf_opt.results.solved_schedule import SolvedSchedule
from rpf_opt.solving.checking.limits import (
    SLACK_SHARE,
    Breach,
    Violations,
    grid_violations,
    joined,
    load_of,
)
from rpf_opt.tables.period_names import named_periods

# In p.u. A solved schedule may miss its equations, and its slack may miss 0, by the accepted
# violation each, and the residual has both.
_EXACT = 10 * ACCEPTED_VIOLATION


class Verdict(NamedTuple):
    faults: list[str]
    slack: float  # p.u.: the largest power that an island lacks in a period
    violation: float


def judge_schedule(model: Any, block: Any, solved: SolvedSchedule, holds: np.ndarray) -> Verdict:
    """`holds` marks each period's equations that the user has not switched off or rewritten."""
    case, buses = solved.case, len(solved.case.buses)
    values = solved.values[:, : solved.template.controls.stop]
    residual = equations(case, values)
    residual = np.where(holds[:, : residual.shape[1]], residual, 0.0)
    membership = np.eye(len(case.islands))[case.islands.of_bus]
    lacking = -(values[:, :buses] * residual[:, :buses]) @ membership
    slack = float(lacking.flat[np.abs(lacking).argmax()])

    faults = []
    if len(periods := np.flatnonzero(~(np.abs(residual).max(axis=1) <= _EXACT))):
        where = named_periods(solved.periods, periods)
        faults.append(f"the exact equations are off by {np.abs(residual).max():.2g} in {where}")
    if np.abs(lacking).max() > SLACK_SHARE * load_of(case, values).max():
        faults.append(f"the balance is off by {slack * case.base_mva:.3g} MW")
    found = joined(grid_violations(case, values, _limits(solved)), _row_violations(model, block))
    if found.breaches:
        faults.append(f"the schedule violates {listing(found.breaches, 3)}")
    return Verdict(faults, slack, found.largest)


def _limits(solved: SolvedSchedule) -> Limits:
    """With a row for each period."""
    ratings = by_end_and_branch(solved.case, solved.ratings, unrated=np.inf)
    flow = Limit(np.zeros(ratings.shape), ratings)
    return Limits({**solved.bounds, "flow": flow}, solved.template.on_current)


def _row_violations(model: Any, block: Any) -> Violations:
    """The model stands at the exact values already, so nothing has to follow them."""
    rows = list(users_constraints(model))
    for name in (name for attached in devices_of(block) for name in attached.constraints):
        rows += [row for row in getattr(block, name, {}).values() if row.active]
    excesses = {row: violation(row) for row in rows}
    breaches = [Breach(row.name, each) for row, each in excesses.items() if not each <= _EXACT]
    return Violations(max(excesses.values(), default=0.0), breaches)

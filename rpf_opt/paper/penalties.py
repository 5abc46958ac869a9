"""Our addition to the paper: OPFs with each weight lambda, against the balance form."""

from typing import Any, NamedTuple

import numpy as np

from rpf_opt.blocks.grid import DEFAULT_PENALTY
from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.blocks.power_flow import PowerFlow
from rpf_opt.paper.finding import Claim, Finding, new_figure, ratio, skipped, unsolved_note
from rpf_opt.paper.setup import Setup
from rpf_opt.paper.tasks import exact_opf_in_range, generation_cost, solve_each, why_no_opf

_RIVAL = "Not claimed: some lambda comes within ten times the balance form's errors"
# The values of lambda, in $/h: the default, and the decades round it.
_PENALTIES = (1e4, 1e5, 1e6, 1e7, 1e8, 1e9)
# The factor that the claim names.
_TEN_TIMES = 10.0


class Dispatches(NamedTuple):
    """What an exact power flow makes of each OPF's answer. It is NaN where either is unsolved."""

    slack: np.ndarray  # in p.u.: the power that had to be added
    cost: np.ndarray  # in $/h, with that power


class Errors(NamedTuple):
    """How far each OPF's answer is from the exact one. It is NaN where there is no answer."""

    balance: np.ndarray  # in p.u.
    cost: np.ndarray  # as a share of the optimal cost

    @property
    def has_answers(self) -> bool:
        return not np.isnan(self.cost).all()


def penalty_sweep(setup: Setup) -> Finding:
    case = setup.case
    if reason := why_no_opf(case):
        return skipped(reason, _RIVAL)
    rows = setup.infeasible.test.controls[: setup.sizes.opf]
    optimal_cost = _dispatch(setup, exact_opf_in_range(setup), rows).cost
    is_comparable = ~np.isnan(optimal_cost) & (optimal_cost != 0)
    if not is_comparable.any():
        reason = (
            f"None of {len(rows)} test conditions has an exact OPF within the surrogate's "
            "training range, at a cost other than zero."
        )
        return skipped(reason, _RIVAL)

    def errors_of(**form: Any) -> Errors:
        block = OptimalPowerFlow(case, surrogate=setup.surrogate, **form)
        found = _dispatch(setup, block, rows[is_comparable])
        return Errors(np.abs(found.slack), np.abs(found.cost / optimal_cost[is_comparable] - 1))

    by_penalty = {weight: errors_of(feasibility="penalty", penalty=weight) for weight in _PENALTIES}
    by_balance = errors_of(feasibility="balance")
    if not by_balance.has_answers:
        reason = "The balance form solved none of the OPFs, so there is nothing to compare with."
        return skipped(reason, _RIVAL)
    measured = (
        f"in the median, lambda = 1e7 {_in_words(by_penalty[DEFAULT_PENALTY])}; "
        f"the balance form {_in_words(by_balance)}"
    )
    if not is_comparable.all():
        measured += f"; {np.count_nonzero(~is_comparable)} more have no exact OPF to compare with"
    holds = any(_comes_near(errors, by_balance) for errors in by_penalty.values())

    figure, (left, right) = new_figure(1, 2, (10, 4))
    solved = {weight: errors for weight, errors in by_penalty.items() if errors.has_answers}
    _draw(left, {weight: errors.balance for weight, errors in solved.items()}, by_balance.balance)
    _draw(right, {weight: errors.cost for weight, errors in solved.items()}, by_balance.cost)
    left.set_ylabel("generation missing or spare, p.u.")
    right.set_ylabel("cost off the optimum once balanced, relative")
    left.legend()
    return Finding(figure, [Claim(_RIVAL, measured, holds)])


def _dispatch(setup: Setup, opf: OptimalPowerFlow, rows: np.ndarray) -> Dispatches:
    """Solve the OPF for each row, and close its balance by an exact power flow."""
    case = setup.case
    power_flow = PowerFlow(case, slack="distributed")
    found = Dispatches(slack=np.full(len(rows), np.nan), cost=np.full(len(rows), np.nan))
    for position, optimum in solve_each(setup, opf, rows):
        power_flow.set_controls(optimum.controls)
        flow = setup.solve(power_flow)
        if flow.status == "solved" and flow.slack_mw is not None:
            cost = generation_cost(case, flow.voltages[None], flow.controls[None])
            found.slack[position] = flow.slack_mw / case.base_mva
            found.cost[position] = cost[0]
    return found


def _in_words(errors: Errors) -> str:
    if not errors.has_answers:
        return f"solves none of {len(errors.cost)}"
    return (
        f"misses the balance by {np.nanmedian(errors.balance):.1e} p.u. and the cost by "
        f"{np.nanmedian(errors.cost):.1e}{unsolved_note(errors.cost)}"
    )


def _comes_near(errors: Errors, by_balance: Errors) -> bool:
    if not errors.has_answers:
        return False
    in_balance = ratio(np.nanmedian(errors.balance), np.nanmedian(by_balance.balance))
    in_cost = ratio(np.nanmedian(errors.cost), np.nanmedian(by_balance.cost))
    return in_balance < _TEN_TIMES and in_cost < _TEN_TIMES


def _draw(ax: Any, by_penalty: dict[float, np.ndarray], by_balance: np.ndarray) -> None:
    for name, summary, style in (("median", np.nanmedian, "-"), ("worst", np.nanmax, ":")):
        values = [summary(errors) for errors in by_penalty.values()]
        ax.loglog(list(by_penalty), values, "o", ls=style, color="C0", label=f"penalty, {name}")
        ax.axhline(summary(by_balance), color="C1", ls=style, label=f"balance, {name}")
    ax.set_xlabel(r"$\lambda$")

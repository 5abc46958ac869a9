"""Power flows and quasi-steady states on the surrogate, against the exact ones.

The claims are judged in the paper's penalty form. The balance form is reported beside it.
"""

from typing import Any

import numpy as np

from rpf_opt.blocks.power_flow import PowerFlow
from rpf_opt.blocks.qss import QuasiSteadyState
from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import rated_power
from rpf_opt.grid.vectors import control_slices
from rpf_opt.paper.conditions import dispatchable, lossless, relative_size
from rpf_opt.paper.finding import Claim, Finding, median_error, new_figure, skipped, untested
from rpf_opt.paper.setup import Setup
from rpf_opt.paper.tasks import Balances, solve_balances
from rpf_opt.studies.batch import solve_batch

_SMALL_ERRORS = "Slack errors are mostly below 1e-3 p.u."
_TELLING_RESIDUAL = "The residual points to the larger errors"
_ONE_MINIMUM = "Along the slack, rho leads to the feasible point"
_QUASI_STEADY = "The same network solves the quasi-steady state"

# In p.u.: the paper's bound on most errors of the slack.
_SMALL_ERROR = 1e-3
# The paper tries this many generators as the slack.
_SINGLE_SLACKS = 3
# Our threshold for "points to": the least correlation between the logarithms of rho and the error.
_CORRELATED = 0.3
# In p.u. This is rounding error, and is added so that an error of zero has a logarithm.
_ROUNDING = 1e-15
# In p.u. on case9: how far to either side of the exact slack the picture shows rho.
_SLACK_WINDOW = 0.1
# Our threshold for "solves": the median error as a share of the median deviation of frequency.
_FREQUENCY_ERROR = 0.05


def slack_errors(setup: Setup) -> Finding:
    rows = lossless(setup.case, setup.infeasible.test.controls)
    slacks = _slack_choices(setup.case)
    size = (max(3 * len(slacks), 5), 3.6)
    figure, axes = new_figure(1, len(slacks), size, sharex=True, sharey=True, squeeze=False)
    penalty_errors, balance_errors, rho = [], [], []
    for ax, (name, slack) in zip(axes[0], slacks.items(), strict=True):
        exact, by_penalty, by_balance = _solve_three_ways(setup, PowerFlow, rows, slack=slack)
        is_comparable = ~np.isnan(exact.slack)
        if not is_comparable.any():
            reason = f"No test condition has an exact power flow with this slack: {name}."
            return skipped(reason, _SMALL_ERRORS, _TELLING_RESIDUAL)
        error = np.abs(by_penalty.slack - exact.slack)[is_comparable]
        penalty_errors.append(error)
        balance_errors.append(np.abs(by_balance.slack - exact.slack)[is_comparable])
        rho.append(by_penalty.rho[is_comparable])
        ax.plot(rho[-1], error, ".", ms=3)
        ax.axhline(_SMALL_ERROR, color="k", ls="--", lw=1)
        ax.set_title(f"{name}: {_share_of_small(error):.0%} below")
        ax.set_xlabel(r"$\rho$ of the prediction")

    by_penalty_form, by_balance_form = np.hstack(penalty_errors), np.hstack(balance_errors)
    share = _share_of_small(by_penalty_form)
    measured = (
        f"{share:.0%} are, {median_error(by_penalty_form)}; by the balance form on the same "
        f"network, {_share_of_small(by_balance_form):.0%}, {median_error(by_balance_form)}"
    )
    without_exact = len(slacks) * len(rows) - len(by_penalty_form)
    if without_exact > 0:
        measured += f"; {without_exact} more have no exact power flow"
    small = Claim(_SMALL_ERRORS, measured, share > 0.5)
    claims = [small, _correlation_claim(by_penalty_form, np.hstack(rho))]
    if np.isnan(by_penalty_form).all():
        return Finding(None, claims)
    axes[0, 0].set(xscale="log", yscale="log", ylabel="slack error, p.u.")
    return Finding(figure, claims)


def rho_along_slack(setup: Setup) -> Finding:
    case = setup.case
    condition = lossless(case, setup.infeasible.test.controls[:1])
    exact = solve_balances(setup, PowerFlow(case), condition).slack[0]
    if np.isnan(exact):
        return skipped("The first test condition has no exact power flow.", _ONE_MINIMUM)
    block = PowerFlow(case, surrogate=setup.surrogate, feasibility="penalty")
    found = solve_balances(setup, block, condition)
    if np.isnan(found.slack[0]):
        measured = "the power flow on the surrogate was not solved"
        return Finding(None, [Claim(_ONE_MINIMUM, measured, False)])

    # The two curves only evaluate rho at given controls, so they are batches.
    generator = case.islands.slack_generator[0]
    window = _SLACK_WINDOW * relative_size(case)
    shifts = exact + np.linspace(-window, window, 801)
    rows = np.tile(condition, (len(shifts), 1))
    rows[:, control_slices(case).gen_p.start + generator] += shifts
    predicted_rho = solve_batch(case, rows, surrogate=setup.surrogate).rho
    exact_rho = solve_batch(case, rows).rho

    figure, ax = new_figure(1, 1, (7, 4))
    ax.semilogy(shifts, predicted_rho, label="at the predicted voltages")
    ax.semilogy(shifts, exact_rho, ":", color="0.4", label="at the exact RPF")
    ax.axvline(exact, color="C3", ls="--", label="exact slack")
    ax.plot(found.slack, found.rho, "kx", ms=9, label="found on the surrogate")
    number = case.generators.number[generator]
    ax.set_xlabel(f"change of $P_{{{number}}}$ from the lossless balance, p.u.")
    ax.set(ylabel=r"$\rho$", ylim=(found.rho[0] / 30, None))
    ax.legend()

    slope_signs = np.sign(np.diff(predicted_rho))
    minima = int((np.diff(slope_signs) > 0).sum())
    measured = (
        f"{minima} {'minimum' if minima == 1 else 'minima'} within {window:.2g} p.u.; the power "
        f"flow ends {abs(found.slack[0] - exact):.1e} p.u. from the exact slack"
    )
    return Finding(figure, [Claim(_ONE_MINIMUM, measured, minima == 1)])


def frequency(setup: Setup) -> Finding:
    case = setup.case
    if not rated_power(case).any():
        reason = f"No generator of {case.name} has a Pmax above 0, so no governor responds."
        return skipped(reason, _QUASI_STEADY)
    rows = setup.infeasible.test.controls[: setup.sizes.qss]
    exact, by_penalty, by_balance = _solve_three_ways(setup, QuasiSteadyState, rows)
    is_comparable = ~np.isnan(exact.slack)
    if not is_comparable.any():
        return skipped("No test condition has an exact quasi-steady state.", _QUASI_STEADY)
    error = np.abs(by_penalty.slack - exact.slack)[is_comparable]
    balance_error = np.abs(by_balance.slack - exact.slack)[is_comparable]
    deviation = np.nanmedian(np.abs(exact.slack))
    measured = (
        f"{median_error(error)}, on deviations of {deviation:.1e}; by the balance form, "
        f"{median_error(balance_error)}"
    )
    if not is_comparable.all():
        measured += f"; {len(rows) - len(error)} more have no exact quasi-steady state"
    # A condition that the surrogate does not solve counts against the claim.
    holds = np.median(np.where(np.isnan(error), np.inf, error)) < _FREQUENCY_ERROR * deviation
    claim = Claim(_QUASI_STEADY, measured, bool(holds))
    if np.isnan(error).all():
        return Finding(None, [claim])

    load = rows[:, control_slices(case).load_p].sum(axis=1)
    figure, (left, right) = new_figure(1, 2, (10, 4), sharex=True)
    left.plot(load, 1e3 * exact.slack, "o", mfc="none", color="0.6", ms=5, label="exact")
    left.plot(load, 1e3 * by_penalty.slack, ".", ms=3, label="surrogate, penalty form")
    left.set(xlabel="load, p.u.", ylabel="frequency deviation, 1e-3 p.u.")
    left.legend()
    right.plot(load[is_comparable], error, ".", ms=3, label="penalty form")
    right.plot(load[is_comparable], balance_error, ".", ms=3, label="balance form")
    right.set(xlabel="load, p.u.", ylabel="error of the frequency, p.u.", yscale="log")
    right.legend(markerscale=3)
    return Finding(figure, [claim])


def _solve_three_ways(
    setup: Setup, task: type[PowerFlow | QuasiSteadyState], rows: np.ndarray, **options: Any
) -> tuple[Balances, Balances, Balances]:
    """Solve the task exactly, and on the surrogate in the penalty form and in the balance form."""
    exact = task(setup.case, **options)
    penalty = task(setup.case, surrogate=setup.surrogate, feasibility="penalty", **options)
    balance = task(setup.case, surrogate=setup.surrogate, feasibility="balance", **options)
    return (
        solve_balances(setup, exact, rows),
        solve_balances(setup, penalty, rows),
        solve_balances(setup, balance, rows),
    )


def _slack_choices(case: Case) -> dict[str, int | str]:
    """The largest dispatchable generators, and a distributed slack if several would share it."""
    candidates = dispatchable(case)
    if len(candidates) == 0:
        candidates = case.islands.slack_generator
    rating = rated_power(case)
    largest = candidates[np.argsort(-rating[candidates], kind="stable")[:_SINGLE_SLACKS]]
    choices: dict[str, int | str] = {}
    for number in sorted(case.generators.number[largest].tolist()):
        choices[f"generator {number}"] = number
    if np.count_nonzero(rating) > 1:
        choices["distributed"] = "distributed"
    return choices


def _share_of_small(errors: np.ndarray) -> float:
    """A power flow that the surrogate does not solve counts as a large error."""
    return float(np.mean(errors < _SMALL_ERROR))


def _correlation_claim(errors: np.ndarray, rho: np.ndarray) -> Claim:
    is_solved = ~np.isnan(errors)
    errors, rho = errors[is_solved], rho[is_solved]
    if len(np.unique(errors)) < 3 or len(np.unique(rho)) < 3:
        reason = "Too few power flows were solved on the surrogate to give a correlation."
        return untested(_TELLING_RESIDUAL, reason)
    logarithms = np.log([errors + _ROUNDING, rho + _ROUNDING**2])
    correlation = float(np.corrcoef(logarithms)[0, 1])
    measured = f"their logarithms correlate by {correlation:.2f}"
    return Claim(_TELLING_RESIDUAL, measured, correlation > _CORRELATED)

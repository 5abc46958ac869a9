"""Predict-then-optimise for power flow and quasi-steady state, in the paper's penalty form."""

from typing import Any

import numpy as np
from tqdm import tqdm

from rpf_opt.blocks.power_flow import PowerFlow
from rpf_opt.blocks.qss import QuasiSteadyState
from rpf_opt.grid.vectors import control_slices
from rpf_opt.paper.finding import Claim, Finding, canvas
from rpf_opt.paper.setup import Setup
from rpf_opt.solving.solve import solve
from rpf_opt.studies.batch import solve_batch


def slack_errors(setup: Setup) -> Finding:
    case, rows = setup.case, setup.lossless(setup.sizes.test)
    figure, axes = canvas(1, 4, (12, 3.6), sharex=True, sharey=True)
    pooled, balanced = [], []
    for ax, slack in zip(axes, (1, 2, 3, "distributed"), strict=True):
        block = PowerFlow(case, surrogate=setup.surrogate, slack=slack, feasibility="penalty")
        found, exact = _each(block, rows, "slack_mw"), solve_batch(case, rows, slack).slack[:, 0]
        error = np.abs(found[:, 0] / case.base_mva - exact)
        pooled.append(np.column_stack([error, found[:, 1]]))
        balanced.append(np.abs(solve_batch(case, rows, slack, setup.surrogate).slack[:, 0] - exact))
        ax.loglog(found[:, 1], error, ".", ms=3)
        ax.axhline(1e-3, color="k", ls="--", lw=1)
        name = slack if slack == "distributed" else f"generator {slack}"
        ax.set(
            title=f"{name}: {np.mean(error < 1e-3):.0%} below", xlabel=r"$\rho$ of the prediction"
        )
    axes[0].set_ylabel("slack error, p.u.")
    error, rho = np.vstack(pooled).T
    share, solved = float(np.mean(error < 1e-3)), ~np.isnan(error)
    link = float(np.corrcoef(np.log(error[solved] + 1e-15), np.log(rho[solved]))[0, 1])
    measured = (
        f"{share:.0%} are, median {np.nanmedian(error):.1e}; by the balance form on the same "
        f"network, {np.mean(np.hstack(balanced) < 1e-3):.0%}, median {np.nanmedian(balanced):.1e}"
    )
    return figure, [
        Claim("Slack errors are mostly below 1e-3 p.u.", measured, share > 0.5),
        Claim(
            "The residual points to the larger errors",
            f"their logarithms correlate by {link:.2f}",
            link > 0.3,
        ),
    ]


def rho_along_slack(setup: Setup) -> Finding:
    case, row = setup.case, setup.lossless(1)
    block = PowerFlow(case, surrogate=setup.surrogate, feasibility="penalty")
    ((slack_mw, rho),), exact = _each(block, row, "slack_mw"), solve_batch(case, row, 1).slack[0, 0]
    shifts = exact + np.linspace(-0.1, 0.1, 801)
    rows = np.tile(row, (len(shifts), 1))
    rows[:, 0] += shifts
    predicted = solve_batch(case, rows, None, setup.surrogate).rho
    figure, ax = canvas(1, 1, (7, 4))
    ax.semilogy(shifts, predicted, label="at the predicted voltages")
    ax.semilogy(shifts, solve_batch(case, rows).rho, ":", color="0.4", label="at the exact RPF")
    ax.axvline(exact, color="C3", ls="--", label="exact slack")
    ax.plot(slack_mw / case.base_mva, rho, "kx", ms=9, label="found on the surrogate")
    ax.set(
        xlabel="change of $P_1$ from the lossless balance, p.u.",
        ylabel=r"$\rho$",
        ylim=(rho / 30, None),
    )
    ax.legend()
    minima = int((np.diff(np.sign(np.diff(predicted))) > 0).sum())
    miss = abs(slack_mw / case.base_mva - exact)
    measured = f"{minima} minimum within 0.1 p.u., {miss:.1e} p.u. from the exact slack"
    return figure, [
        Claim("Along the slack, rho leads to the feasible point", measured, minima == 1)
    ]


def frequency(setup: Setup) -> Finding:
    case, rows = setup.case, setup.infeasible.controls[: setup.sizes.qss]
    block = QuasiSteadyState(case, surrogate=setup.surrogate, feasibility="penalty")
    found, exact = (
        _each(block, rows, "frequency_pu")[:, 0] - 1,
        solve_batch(case, rows, "frequency").slack[:, 0],
    )
    load, error = rows[:, control_slices(case).load_p].sum(axis=1), np.abs(found - exact)
    figure, (left, right) = canvas(1, 2, (10, 4), sharex=True)
    left.plot(load, 1e3 * exact, "o", mfc="none", color="0.6", ms=5, label="exact")
    left.plot(load, 1e3 * found, ".", ms=3, label="surrogate")
    right.semilogy(load, error, ".", ms=3)
    left.set(xlabel="load, p.u.", ylabel="frequency deviation, 1e-3 p.u.")
    right.set(xlabel="load, p.u.", ylabel="error of the frequency, p.u.")
    left.legend()
    typical, size = np.nanmedian(error), np.nanmedian(np.abs(exact))
    unsolved = np.isnan(found).sum()
    measured = f"median error {typical:.1e} p.u., on deviations of {size:.1e}; {unsolved} unsolved"
    return figure, [
        Claim(
            "The same network solves the quasi-steady state", measured, bool(typical < 0.05 * size)
        )
    ]


def _each(block: Any, rows: np.ndarray, figure: str) -> np.ndarray:
    """One of the result's figures and rho, for each row; NaN where it is not solved."""
    found = np.full((len(rows), 2), np.nan)
    for k, row in enumerate(tqdm(rows, desc=type(block).__name__, mininterval=1, disable=None)):
        block.set_controls(row)
        if (result := solve(block, "rpf_ipopt")).status == "solved":
            found[k] = getattr(result, figure), result.rho
    return found

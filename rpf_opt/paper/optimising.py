"""Predict-then-optimise for the OPF."""

from typing import Any

import numpy as np
from tqdm import tqdm

from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.grid.costs import total_cost
from rpf_opt.grid.limits import branch_loads
from rpf_opt.grid.vectors import control_slices
from rpf_opt.paper.finding import Claim, Finding, canvas
from rpf_opt.paper.setup import Setup
from rpf_opt.solving.solve import solve
from rpf_opt.studies.batch import solve_batch

_PENALTIES = (1e4, 1e5, 1e6, 1e7, 1e8, 1e9)


def contours(setup: Setup) -> Finding:
    """Over P1 and P2, with the other controls as in the file."""
    case = setup.case
    options: dict[str, Any] = {"decide": ("gen_p[1]", "gen_p[2]"), "branch_limit": "current"}
    forms: tuple[dict[str, Any], ...] = (
        {},
        {"surrogate": setup.surrogate, "feasibility": "penalty"},
    )
    exact, learned = (
        solve(OptimalPowerFlow(case, **options, **form), "rpf_ipopt") for form in forms
    )
    steps = np.linspace(-0.5, 0.5, setup.sizes.contour)
    p_1, p_2 = np.meshgrid(exact.controls[0] + steps, exact.controls[1] + steps)
    rows = np.tile(case.controls, (p_1.size, 1))
    rows[:, 0], rows[:, 1] = p_1.ravel(), p_2.ravel()
    batches = [solve_batch(case, rows, None, each) for each in (setup.surrogate, None)]
    cost = np.array([total_cost(case, row[:3], np.zeros(3)) for row in rows])
    rating = case.branches.rating
    panels = {
        r"$\log_{10} \rho$": ([np.log10(batch.rho) for batch in batches], np.arange(-6.0, -0.5)),
        r"cost, \$/h": ([cost, cost], 8),
        "highest branch current, % of its limit": (
            [
                [100 * (branch_loads(case, v, True) / rating).max() for v in b.voltages]
                for b in batches
            ],
            8,
        ),
    }
    figure, axes = canvas(1, 3, (13, 4.2), sharey=True)
    for ax, (title, (fields, levels)) in zip(axes, panels.items(), strict=True):
        predicted, true = (np.reshape(field, p_1.shape) for field in fields)
        filled = ax.contourf(
            p_1, p_2, predicted, levels=levels, cmap="YlGnBu", extend="both", alpha=0.8
        )
        ax.contour(
            p_1, p_2, true, levels=filled.levels, colors="k", linestyles="--", linewidths=0.7
        )
        ax.plot(*exact.controls[:2], "*", color="C3", ms=16, label="exact optimum")
        ax.plot(*learned.controls[:2], "*", color="b", mec="w", ms=11, label="on the surrogate")
        ax.set(title=title, xlabel="$P_1$, p.u.")
        figure.colorbar(filled, ax=ax)
    axes[0].set_ylabel("$P_2$, p.u.")
    axes[0].legend(title="colours: predicted; lines: exact", title_fontsize=8, fontsize=8)
    distance = float(np.linalg.norm(learned.controls[:2] - exact.controls[:2]))
    measured = f"{distance:.1e} p.u. apart in (P1, P2), with lambda = 1e7"
    return figure, [Claim("The OPF's optimum is close to the exact one", measured, distance < 0.05)]


def penalty_sweep(setup: Setup) -> Finding:
    """Our addition. All forms keep to the training range, and so does the exact optimum."""
    case, surrogate = setup.case, setup.surrogate
    rows, exact = setup.infeasible.controls[: setup.sizes.opf], OptimalPowerFlow(case)
    for k, vref in enumerate(exact.gen_vref.values(), start=control_slices(case).gen_vref.start):
        vref.bounds = (surrogate.low[k], surrogate.high[k])
    best = _outcomes(setup, exact, rows)[:, 1]
    forms = [{"feasibility": "penalty", "penalty": each} for each in _PENALTIES] + [{}]
    shown = tqdm(forms, "lambda", disable=None)
    blocks = (OptimalPowerFlow(case, surrogate=surrogate, **form) for form in shown)
    found = np.array([_outcomes(setup, block, rows) for block in blocks])
    short, dear = np.abs(found[:, :, 0]), np.abs(found[:, :, 1] / best - 1)
    figure, axes = canvas(1, 2, (10, 4))
    labels = ("generation missing or spare, p.u.", "cost off the optimum once balanced, relative")
    for ax, values, label in zip(axes, (short, dear), labels, strict=True):
        for name, summary, style in (("median", np.nanmedian, "-"), ("worst", np.nanmax, ":")):
            ax.loglog(
                _PENALTIES,
                summary(values[:-1], axis=1),
                "o" + style,
                color="C0",
                label=f"penalty, {name}",
            )
            ax.axhline(summary(values[-1]), color="C1", ls=style, label=f"balance, {name}")
        ax.set(xlabel=r"$\lambda$", ylabel=label, ylim=(np.nanmedian(values[-1]) / 5, None))
    axes[0].legend()
    short, dear = np.nanmedian(short, axis=1), np.nanmedian(dear, axis=1)
    k = _PENALTIES.index(1e7)
    measured = (
        f"lambda = 1e7 misses the balance by {short[k]:.1e} p.u. and the cost by {dear[k]:.1e} "
        f"(medians); the balance form by {short[-1]:.1e} and {dear[-1]:.1e}"
    )
    rivals = (short[:-1] < 10 * short[-1]) & (dear[:-1] < 10 * dear[-1])
    return figure, [
        Claim(
            "Not claimed: some lambda comes within ten times the balance form's errors",
            measured,
            bool(rivals.any()),
        )
    ]


def _outcomes(setup: Setup, block: Any, rows: np.ndarray) -> np.ndarray:
    """For each row: the slack that the exact equations need, and the cost with it."""
    case, found = setup.case, np.full((len(rows), 2), np.nan)
    for k, row in enumerate(rows):
        block.set_controls(row)
        if (result := solve(block, "rpf_ipopt")).status == "solved":
            closed = solve_batch(case, result.controls, "distributed")
            found[k] = closed.slack[0, 0], total_cost(case, closed.controls[0, :3], np.zeros(3))
    return found

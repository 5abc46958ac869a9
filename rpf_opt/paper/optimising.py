"""The paper's OPF over the power of two generators, on the surrogate and exactly."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from rpf_opt.blocks.opf import OptimalPowerFlow
from rpf_opt.grid.case import Case
from rpf_opt.grid.limits import branch_loads
from rpf_opt.paper.conditions import dispatchable, relative_size
from rpf_opt.paper.finding import Claim, Finding, new_figure, skipped
from rpf_opt.paper.setup import Setup
from rpf_opt.paper.tasks import exact_opf_in_range, generation_cost, why_no_opf
from rpf_opt.results.result import Result
from rpf_opt.studies.batch import BatchResult, solve_batch

_CLOSE_OPTIMUM = "The OPF's optimum is close to the exact one"
# In p.u. Our threshold for "close": the distance in the plane of the two generators' power.
_CLOSE = 0.05
# In p.u. on case9: how far to either side of the exact optimum the picture reaches.
_WINDOW = 0.5
# A share of a generator's power, or of 1 p.u. if that is more. Nearer than this is at a limit.
_AT_LIMIT = 1e-4
# The number of contour levels where Matplotlib chooses their values.
_LEVELS = 8


class Panel(NamedTuple):
    title: str
    predicted: np.ndarray
    exact: np.ndarray
    levels: Any


def contours(setup: Setup) -> Finding:
    case = setup.case
    if reason := why_no_opf(case):
        return skipped(reason, _CLOSE_OPTIMUM)
    if len(dispatchable(case)) < 2:
        reason = f"This OPF moves two generators, and {case.name} has only one to dispatch."
        return skipped(reason, _CLOSE_OPTIMUM)

    # The paper limits a branch's current, and not its apparent power.
    overall = setup.solve(exact_opf_in_range(setup, branch_limit="current"))
    pair = _two_generators(setup, overall)
    first, second = case.generators.number[pair]
    options: dict[str, Any] = {
        "decide": (f"gen_p[{first}]", f"gen_p[{second}]"),
        "branch_limit": "current",
    }
    exact = setup.solve(exact_opf_in_range(setup, **options))
    plane = f"(P{first}, P{second})"
    if exact.status != "solved":
        # With the other controls as in the file, two generators often cannot meet every limit.
        del options["decide"]
        exact = overall
        plane += " of the OPF over all generators and voltage set points"
    if exact.status != "solved":
        reason = f"{case.name} has no exact OPF within the surrogate's training range."
        return skipped(reason, _CLOSE_OPTIMUM)

    options["surrogate"] = setup.surrogate
    by_penalty = setup.solve(OptimalPowerFlow(case, feasibility="penalty", **options))
    by_balance = setup.solve(OptimalPowerFlow(case, feasibility="balance", **options))
    measured = (
        f"in {plane}: {_distance_in_words(by_penalty, exact, pair)} with lambda = 1e7; "
        f"{_distance_in_words(by_balance, exact, pair)} by the balance form"
    )
    holds = by_penalty.status == "solved" and _distance(by_penalty, exact, pair) < _CLOSE
    figure = _contour_figure(setup, pair, exact, by_penalty)
    return Finding(figure, [Claim(_CLOSE_OPTIMUM, measured, holds)])


def _two_generators(setup: Setup, optimum: Result) -> np.ndarray:
    """The positions of the first two dispatchable generators, preferring those off their limits.

    Two generators that stay at their limits would come out right on any surrogate.
    """
    generators, candidates = setup.case.generators, dispatchable(setup.case)
    if optimum.status != "solved":
        return candidates[:2]
    # The training range limits the optimum too.
    low = np.maximum(generators.p_min[candidates], setup.surrogate.low[candidates])
    high = np.minimum(generators.p_max[candidates], setup.surrogate.high[candidates])
    power = optimum.controls[candidates]
    room = np.minimum(power - low, high - power)
    is_at_limit = room < _AT_LIMIT * np.maximum(np.abs(power), 1.0)
    return np.sort(candidates[np.argsort(is_at_limit, kind="stable")[:2]])


def _distance(found: Result, exact: Result, pair: np.ndarray) -> float:
    return float(np.linalg.norm(found.controls[pair] - exact.controls[pair]))


def _distance_in_words(found: Result, exact: Result, pair: np.ndarray) -> str:
    if found.status != "solved":
        return f"no answer ({found.status})"
    return f"{_distance(found, exact, pair):.2e} p.u. apart"


def _contour_figure(setup: Setup, pair: np.ndarray, exact: Result, found: Result) -> Figure:
    case, optimum = setup.case, exact.controls
    steps = relative_size(case) * np.linspace(-_WINDOW, _WINDOW, setup.sizes.contour)
    x, y = np.meshgrid(optimum[pair[0]] + steps, optimum[pair[1]] + steps)
    rows = np.tile(optimum, (x.size, 1))
    rows[:, pair] = np.column_stack([x.ravel(), y.ravel()])
    panels = _panels(setup, rows)

    figure, axes = new_figure(1, len(panels), (13 / 3 * len(panels), 4.2), sharey=True)
    first, second = case.generators.number[pair]
    for ax, panel in zip(axes, panels, strict=True):
        predicted, true = panel.predicted.reshape(x.shape), panel.exact.reshape(x.shape)
        filled = ax.contourf(
            x, y, predicted, levels=panel.levels, cmap="YlGnBu", extend="both", alpha=0.8
        )
        ax.contour(x, y, true, levels=filled.levels, colors="k", linestyles="--", linewidths=0.7)
        ax.plot(*optimum[pair], "*", color="C3", ms=16, label="exact optimum")
        if found.status == "solved":
            ax.plot(*found.controls[pair], "*", color="b", mec="w", ms=11, label="on the surrogate")
        ax.set(title=panel.title, xlabel=f"$P_{{{first}}}$, p.u.")
        figure.colorbar(filled, ax=ax)
    axes[0].set_ylabel(f"$P_{{{second}}}$, p.u.")
    axes[0].legend(title="colours: predicted; lines: exact", title_fontsize=8, fontsize=8)
    return figure


def _panels(setup: Setup, rows: np.ndarray) -> list[Panel]:
    """The panels only evaluate the surrogate and the exact RPF, so they come from batches."""
    case = setup.case
    predicted = solve_batch(case, rows, surrogate=setup.surrogate)
    exact = solve_batch(case, rows)
    # rho grows with the square of an imbalance, so the levels move with the picture's range.
    rho_levels = np.arange(-6.0, 0.0) + np.round(2 * np.log10(relative_size(case)))
    predicted_cost = generation_cost(case, predicted.voltages, rows)
    exact_cost = generation_cost(case, exact.voltages, rows)
    panels = [
        Panel(r"$\log_{10} \rho$", _log_rho(predicted), _log_rho(exact), rho_levels),
        Panel(r"cost, \$/h", predicted_cost, exact_cost, _LEVELS),
    ]
    if np.isfinite(case.branches.rating).any():
        title = "highest branch current, % of its limit"
        panels.append(Panel(title, _loading(case, predicted), _loading(case, exact), _LEVELS))
    return panels


def _log_rho(batch: BatchResult) -> np.ndarray:
    """The exact optimum is a point of the picture, and its rho may be zero."""
    return np.log10(np.maximum(batch.rho, np.finfo(float).eps ** 2))


def _loading(case: Case, batch: BatchResult) -> np.ndarray:
    """The highest current at either end of any branch, in percent of its limit, for each row."""
    currents = branch_loads(case, batch.voltages, on_current=True)
    return 100 * (currents / case.branches.rating).max(axis=(0, 2))

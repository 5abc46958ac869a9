"""Voltages and dispatch against their limits, and a surrogate's errors."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rpf_opt.learning.evaluation import Evaluation
from rpf_opt.plots.axes import LABELLED, axes_or_new, require_one_period, titled
from rpf_opt.results.result import Result

_CROWDED = 100  # generators, above which bars in the file's order are too thin to read


def voltages(result: Result, ax: Axes | None = None) -> Axes:
    """Draw the voltage profile against the case's limits.

    Args:
        result: Of one operating point.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    require_one_period(result)
    buses, ax = result.case.buses, axes_or_new(ax)
    vm = result.buses.vm_pu[buses.number].to_numpy()
    at, edges, small = np.arange(len(vm)), np.arange(len(vm) + 1) - 0.5, len(vm) <= LABELLED
    ax.stairs(buses.vm_max, edges, baseline=buses.vm_min, fill=True, color="0.9", label="limits")
    ax.plot(at, vm, "o", markersize=5 if small else 2, label="voltage")
    if (outside := (vm > buses.vm_max + 1e-6) | (vm < buses.vm_min - 1e-6)).any():
        size = 5 if small else 4
        ax.plot(at[outside], vm[outside], "o", color="C3", markersize=size, label="violation")
    ax.use_sticky_edges = False
    # A few buses with wide limits must not squeeze the profile of all the others.
    typical = np.array([np.median(buses.vm_min), np.median(buses.vm_max)])
    if not small and (span := np.ptp(seen := np.append(vm, typical[np.isfinite(typical)]))):
        ax.set_ylim(seen.min() - 0.05 * span, seen.max() + 0.15 * span)
    _number_ticks(ax, buses.number)
    return _finished(ax, result, "Voltage profile", "bus", "voltage, p.u.")


def dispatch(result: Result, ax: Axes | None = None) -> Axes:
    """Draw each generator's active power within its limits. Over 100 are sorted by their power.

    Args:
        result: Of one operating point.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    require_one_period(result)
    gens, ax, power = result.case.generators, axes_or_new(ax), result.generators.p_mw.to_numpy()
    low, high = (
        np.where(np.isfinite(p), p * result.case.base_mva, power) for p in (gens.p_min, gens.p_max)
    )
    if len(gens) <= _CROWDED:
        # Snapped to whole pixels, a thin bar can have no width at all.
        ax.bar(range(len(gens)), high - low, bottom=low, color="0.9", label="limits", snap=False)
        ax.bar(range(len(gens)), power, width=0.5, label="dispatch", snap=False)
        _number_ticks(ax, gens.number)
        return _finished(ax, result, "Dispatch", "generator", "active power, MW")
    rank = 1 + np.argsort(np.argsort(-power, kind="stable"))
    # An outline has its width in points, so a bar shows however many share the axes.
    solid: dict[str, Any] = {"width": 1, "linewidth": 0.6, "snap": False}
    ax.bar(rank, high - low, bottom=low, color="0.85", edgecolor="0.85", label="limits", **solid)
    ax.bar(rank, power, color="C0", edgecolor="C0", label="dispatch", **solid)
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", nbins=6)
    order = "generators, from the highest power down"
    return _finished(ax, result, "Dispatch", order, "active power, MW")


def errors(evaluation: Evaluation, ax: Axes | None = None) -> Axes:
    """Draw the distribution of a surrogate's errors.

    Args:
        evaluation: From `evaluate`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    ax, shares = axes_or_new(ax), np.linspace(0.002, 1, 500)
    for name, unit in (("vm", "p.u."), ("phi", "rad"), ("slack", "p.u.")):
        if (values := getattr(evaluation, f"{name}_error")).size:
            levels = np.quantile(values, shares, method="inverted_cdf")
            ax.semilogx(np.maximum(levels, 1e-12), 100 * shares, label=f"{name}, {unit}")
    ax.set(xlabel="absolute error", ylabel="share below, %", ylim=(0, 101))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _finished(ax: Axes, result: Result, drawn: str, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.margins(y=0.15)
    ax.legend(loc="upper right", ncols=3, frameon=False)
    return titled(ax, result, drawn)


def _number_ticks(ax: Axes, numbers: np.ndarray) -> None:
    most = min(15, 40 // (len(str(numbers.max())) + 1))  # 40 characters fit under the axes
    ticks = np.arange(0, len(numbers), -(-len(numbers) // most))
    ax.set_xticks(ticks, [str(number) for number in numbers[ticks]])

"""Charts of voltages and dispatch against their limits, and of a surrogate's errors."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rpf_opt.learning.evaluation import Evaluation
from rpf_opt.plots.axes import MAX_LABELLED_BUSES, axes_or_new, require_one_period, set_title
from rpf_opt.results.result import Result

# With more generators than this, bars in the file's order are too thin to read, so they are sorted.
_MAX_UNSORTED_GENERATORS = 100
# A voltage this close to its limit is not marked as a violation, as solvers end slightly outside.
_VIOLATION_TOLERANCE = 1e-6  # p.u.
_SMALLEST_ERROR = 1e-12  # Smaller errors are drawn here, since a logarithmic axis has no zero.
_MAX_TICKS = 15  # More would crowd the axis, even with short numbers.
_AXIS_CHARACTERS = 40  # the characters of tick labels that fit under the axes


def voltages(result: Result, ax: Axes | None = None) -> Axes:
    """Draw the voltage profile against the case's limits.

    Args:
        result: The result of one operating point.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    require_one_period(result)
    ax = axes_or_new(ax)
    buses = result.case.buses
    vm = result.buses.vm_pu[buses.number].to_numpy()
    positions = np.arange(len(vm))
    edges = np.arange(len(vm) + 1) - 0.5
    is_small = len(vm) <= MAX_LABELLED_BUSES
    ax.stairs(buses.vm_max, edges, baseline=buses.vm_min, fill=True, color="0.9", label="limits")
    ax.plot(positions, vm, "o", markersize=5 if is_small else 2, label="voltage")
    outside = (vm > buses.vm_max + _VIOLATION_TOLERANCE) | (
        vm < buses.vm_min - _VIOLATION_TOLERANCE
    )
    if outside.any():
        size = 5 if is_small else 4
        ax.plot(
            positions[outside], vm[outside], "o", color="C3", markersize=size, label="violation"
        )
    ax.use_sticky_edges = False
    if not is_small:
        # A few buses with wide limits must not squeeze the profile of all the others.
        typical_limits = np.array([np.median(buses.vm_min), np.median(buses.vm_max)])
        visible = np.append(vm, typical_limits[np.isfinite(typical_limits)])
        span = np.ptp(visible)
        if span:
            ax.set_ylim(visible.min() - 0.05 * span, visible.max() + 0.15 * span)
    _number_ticks(ax, buses.number)
    return _add_labels(ax, result, "Voltage profile", "bus", "voltage, p.u.")


def dispatch(result: Result, ax: Axes | None = None) -> Axes:
    """Draw each generator's active power within its limits.

    If there are more than 100 generators, they are sorted by their power.

    Args:
        result: The result of one operating point.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    require_one_period(result)
    ax = axes_or_new(ax)
    gens = result.case.generators
    power = result.generators.p_mw.to_numpy()
    # Where a limit is infinite, the bar of the limits ends at the dispatch.
    low, high = (
        np.where(np.isfinite(p), p * result.case.base_mva, power) for p in (gens.p_min, gens.p_max)
    )
    if len(gens) <= _MAX_UNSORTED_GENERATORS:
        # Snapped to whole pixels, a thin bar can have no width at all.
        ax.bar(range(len(gens)), high - low, bottom=low, color="0.9", label="limits", snap=False)
        ax.bar(range(len(gens)), power, width=0.5, label="dispatch", snap=False)
        _number_ticks(ax, gens.number)
        return _add_labels(ax, result, "Dispatch", "generator", "active power, MW")
    rank = 1 + np.argsort(np.argsort(-power, kind="stable"))
    # An outline has its width in points, so each bar stays visible however many there are.
    style: dict[str, Any] = {"width": 1, "linewidth": 0.6, "snap": False}
    ax.bar(rank, high - low, bottom=low, color="0.85", edgecolor="0.85", label="limits", **style)
    ax.bar(rank, power, color="C0", edgecolor="C0", label="dispatch", **style)
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", nbins=6)
    xlabel = "generators, from the highest power down"
    return _add_labels(ax, result, "Dispatch", xlabel, "active power, MW")


def errors(evaluation: Evaluation, ax: Axes | None = None) -> Axes:
    """Draw the distribution of a surrogate's errors.

    Args:
        evaluation: What `evaluate` returned.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    shares = np.linspace(0.002, 1, 500)
    for name, unit in (("vm", "p.u."), ("phi", "rad"), ("slack", "p.u.")):
        values = getattr(evaluation, f"{name}_error")
        if values.size:
            levels = np.quantile(values, shares, method="inverted_cdf")
            ax.semilogx(np.maximum(levels, _SMALLEST_ERROR), 100 * shares, label=f"{name}, {unit}")
    ax.set(xlabel="absolute error", ylabel="share below, %", ylim=(0, 101))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _add_labels(ax: Axes, result: Result, subject: str, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.margins(y=0.15)
    ax.legend(loc="upper right", ncols=3, frameon=False)
    set_title(ax, result, subject)
    return ax


def _number_ticks(ax: Axes, numbers: np.ndarray) -> None:
    """Label the x axis with as many of the elements' numbers as fit."""
    label_width = len(str(numbers.max())) + 1
    tick_count = min(_MAX_TICKS, _AXIS_CHARACTERS // label_width)
    ticks = np.arange(0, len(numbers), math.ceil(len(numbers) / tick_count))
    ax.set_xticks(ticks, [str(number) for number in numbers[ticks]])

"""Pictures of a result. Each takes the axes to draw on, or makes them, and returns them."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from rpf_opt.errors import require_choice
from rpf_opt.grid.case import Case
from rpf_opt.learning.evaluation import Evaluation
from rpf_opt.solving.result import Result

__all__ = ["dispatch", "errors", "network", "voltages"]

_LABELLED = 40  # elements, up to which each shows its number
_ALL_DISTANCES = 500  # buses, up to which the layout weighs every pair


def network(result: Result, ax: Axes | None = None, show: str = "voltage") -> Axes:
    """The grid, coloured by "voltage", "loading" or "residual". Squares have generators."""
    require_choice("show", show, ("voltage", "loading", "residual"))
    case, ax = result.case, _axes(ax)
    xy, small = _layout(case), len(case.buses) <= _LABELLED
    ends = np.stack([xy[case.branches.from_bus], xy[case.branches.to_bus]], axis=1)
    ax.add_collection(LineCollection(list(ends), colors="0.75", linewidths=1, zorder=1))
    scale: Any
    if show == "loading":
        loading = result.branches.loading_percent.to_numpy()
        scale = LineCollection(
            list(ends), array=loading, cmap="RdYlGn_r", linewidths=3 if small else 1.5
        )
        scale.set_clim(0, np.nanmax([100, *loading]))
        ax.add_collection(scale)
        colours, label = np.ones((len(xy), 4)), "loading, % (grey: no rating)"
    else:
        values = result.buses["vm_pu" if show == "voltage" else "residual_pu"].to_numpy()
        low = values.min() if show == "voltage" else 0.0
        norm = mpl.colors.Normalize(low, max(values.max(), low + 1e-6))
        scale = mpl.cm.ScalarMappable(norm, "coolwarm" if show == "voltage" else "YlOrRd")
        colours, label = scale.to_rgba(values), f"{show}, p.u."
    supplied, size = (
        np.isin(np.arange(len(xy)), case.generators.bus),
        np.clip(4000 / len(xy), 3, 260),
    )
    for chosen, marker in ((supplied, "s"), (~supplied, "o")):
        ax.scatter(
            xy[chosen, 0],
            xy[chosen, 1],
            s=size,
            c=colours[chosen],
            marker=marker,
            edgecolors="0.2",
            linewidths=0.5,
            zorder=3,
        )
    for number, (x, y), colour in zip(
        case.buses.number, xy if small else [], colours, strict=False
    ):
        ink = "w" if colour[:3].mean() < 0.45 else "k"
        ax.text(x, y, str(number), c=ink, ha="center", va="center_baseline", size=7, zorder=4)
    ax.figure.colorbar(scale, ax=ax, label=label, shrink=0.8)
    ax.margins(0.08)
    ax.set_axis_off()
    return _titled(ax, result)


def voltages(result: Result, ax: Axes | None = None) -> Axes:
    """The voltage profile against the case's limits."""
    buses, ax, vm = result.case.buses, _axes(ax), result.buses.vm_pu.to_numpy()
    at, edges = np.arange(len(vm)), np.arange(len(vm) + 1) - 0.5
    ax.stairs(buses.vm_max, edges, baseline=buses.vm_min, fill=True, color="0.9", label="limits")
    ax.plot(at, vm, "o", markersize=5 if len(vm) <= _LABELLED else 2, label="voltage")
    if (outside := (vm > buses.vm_max + 1e-6) | (vm < buses.vm_min - 1e-6)).any():
        ax.plot(at[outside], vm[outside], "o", color="C3", markersize=5, label="violation")
    ax.use_sticky_edges = False
    return _finished(ax, result, buses.number, "bus", "voltage, p.u.")


def dispatch(result: Result, ax: Axes | None = None) -> Axes:
    """Each generator's active power within its limits."""
    gens, ax, power = result.case.generators, _axes(ax), result.generators.p_mw.to_numpy()
    low, high = (
        np.where(np.isfinite(p), p * result.case.base_mva, power) for p in (gens.p_min, gens.p_max)
    )
    ax.bar(range(len(gens)), high - low, bottom=low, color="0.9", label="limits")
    ax.bar(range(len(gens)), power, width=0.5, label="dispatch")
    return _finished(ax, result, gens.number, "generator", "active power, MW")


def errors(evaluation: Evaluation, ax: Axes | None = None) -> Axes:
    """The distribution of a surrogate's errors, from `evaluate`."""
    ax, shares = _axes(ax), np.linspace(0.002, 1, 500)
    for name, unit in (("vm", "p.u."), ("phi", "rad"), ("slack", "p.u.")):
        if (values := getattr(evaluation, f"{name}_error")).size:
            levels = np.quantile(values, shares, method="inverted_cdf")
            ax.semilogx(np.maximum(levels, 1e-12), 100 * shares, label=f"{name}, {unit}")
    ax.set(xlabel="absolute error", ylabel="share below, %", ylim=(0, 101))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _titled(ax: Axes, result: Result) -> Axes:
    note = "" if result.status == "solved" else ": least infeasible point"
    if result.check is not None and not result.check.ok:
        note = ": check failed"
    ax.set_title(result.case.name + note, parse_math=False)
    return ax


def _finished(ax: Axes, result: Result, numbers: np.ndarray, xlabel: str, ylabel: str) -> Axes:
    ticks = np.arange(0, len(numbers), -(-len(numbers) // 15))
    ax.set_xticks(ticks, [str(number) for number in numbers[ticks]])
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.margins(y=0.15)
    ax.legend(loc="upper right", ncols=3, frameon=False)
    return _titled(ax, result)


def _layout(case: Case) -> np.ndarray:
    """Places whose distances follow the number of branches between buses. Files give none."""
    n, branches = len(case.buses), case.branches
    graph = sparse.csr_array((np.ones(len(branches)), (branches.from_bus, branches.to_bus)), (n, n))
    sources = np.linspace(0, n - 1, n if n <= _ALL_DISTANCES else 50).astype(int)
    hops = shortest_path(graph, directed=False, unweighted=True, indices=sources).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 2
    centred = hops**2 - (hops**2).mean(axis=0)
    vectors = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)[0]
    xy = vectors[:, [0, -1 if n < 3 else 1]] * hops.max() + 0.01 * np.random.default_rng(0).random(
        (n, 2)
    )
    if 1 < n <= _ALL_DISTANCES:
        weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
        inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
        for _ in range(100):  # stress majorisation
            pull = weights * hops / np.maximum(np.linalg.norm(xy[:, None] - xy, axis=2), 1e-9)
            xy = inverse @ (pull.sum(axis=1, keepdims=True) * xy - pull @ xy)
    return xy

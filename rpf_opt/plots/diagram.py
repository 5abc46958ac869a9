"""The grid as a diagram of buses and branches."""

from functools import lru_cache

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from rpf_opt.errors import require_choice
from rpf_opt.grid.case import Case
from rpf_opt.plots.axes import LABELLED, axes_or_new, require_one_period, titled
from rpf_opt.results.result import Result

_OUTLINED = 400  # buses, above which an outline would hide a dot's colour
_ALL_DISTANCES = 1500  # buses, up to which the layout weighs every pair
_AT_RATING = 99.9  # %
_BALANCED = 1e-6  # p.u.
_WIDEST_BAND = 0.2  # p.u. either way: a limit beyond it is no limit
_DRAWN = {"voltage": "Bus voltages", "loading": "Branch loading", "residual": "Kirchhoff residuals"}


def network(result: Result, ax: Axes | None = None, show: str = "voltage") -> Axes:
    """Draw the grid. Squares have generators.

    Up to 40 buses, each shows its number. A larger diagram names the extremes, and draws branches
    at or above their rating thick.

    Args:
        result: Of one operating point.
        ax: The axes to draw on; by default new ones.
        show: "voltage", centred on 1 p.u.; "loading", up to the rating; or "residual".

    Returns:
        The axes.
    """
    require_choice("show", show, _DRAWN)
    require_one_period(result)
    case, ax = result.case, axes_or_new(ax)
    xy = _layout(case)
    ends = np.stack([xy[case.branches.from_bus], xy[case.branches.to_bus]], axis=1)
    width = 1 if len(xy) <= _OUTLINED else 0.5
    ax.add_collection(LineCollection(list(ends), colors="0.75", linewidths=width, zorder=1))
    if show == "loading":
        _colour_branches(ax, result, ends)
        grey = 1.0 if len(xy) <= _OUTLINED else 0.4
        _buses(ax, case, xy, np.tile([grey, grey, grey, 1], (len(xy), 1)), np.zeros(len(xy)))
    else:
        _colour_buses(ax, result, xy, show)
    ax.margins(0.08 if len(xy) <= LABELLED else 0.03)
    ax.set_axis_off()
    return titled(ax, result, _DRAWN[show])


def _colour_branches(ax: Axes, result: Result, ends: np.ndarray) -> None:
    loading, buses = result.branches.loading_percent.to_numpy(), len(result.case.buses)
    width = 3 if buses <= LABELLED else 1.5 if buses <= _OUTLINED else 1
    colours = mpl.colormaps["RdYlGn_r"].with_extremes(over="m")
    lines = LineCollection(list(ends), array=loading, cmap=colours, linewidths=width)
    lines.set_clim(0, 100.01)
    ax.add_collection(lines)
    label = "loading, % of the rating" + " (grey: none)" * bool(np.isnan(loading).any())
    overloads = "max" if (loading > 100.01).any() else "neither"
    ax.figure.colorbar(lines, ax=ax, label=label, shrink=0.8, extend=overloads)
    if buses > LABELLED and (full := loading >= _AT_RATING).any():
        thick = lines.to_rgba(loading[full])
        ax.add_collection(
            LineCollection(list(ends[full]), colors=thick, linewidths=3.5, zorder=3.5)
        )
        top = int(np.nanargmax(loading))
        text = f"branch {result.branches.index[top]}: {loading[top]:.0f}%"
        _point_out(ax, ends[top].mean(axis=0), text)


def _colour_buses(ax: Axes, result: Result, xy: np.ndarray, show: str) -> None:
    numbers = result.case.buses.number  # without those behind a closed switch
    values = result.buses.loc[numbers, "vm_pu" if show == "voltage" else "residual_pu"].to_numpy()
    limits = _usual_limits(result.case)
    if show == "voltage":  # grey is 1 p.u., and the deepest colours are at or beyond the limits
        norm: mpl.colors.Normalize = mpl.colors.CenteredNorm(
            1.0, np.abs(np.r_[limits, values, 1.01] - 1).max()
        )
    else:
        norm = mpl.colors.Normalize(0.0, max(values.max(), _BALANCED))
    scale = mpl.cm.ScalarMappable(norm, "coolwarm" if show == "voltage" else "YlOrRd")
    share = np.asarray(norm(values))
    notable = np.abs(2 * share - 1) if show == "voltage" else share
    _buses(ax, result.case, xy, scale.to_rgba(values), notable)
    bar = ax.figure.colorbar(scale, ax=ax, label=f"{show}, p.u.", shrink=0.8)
    if show == "voltage" and len(limits):
        bar.ax.hlines(limits, 0, 1, colors="k", linewidths=2)
        bar.set_label("voltage, p.u. (lines: most buses' limits)")
    if len(xy) > LABELLED and np.ptp(values) > _BALANCED:
        extremes = [values.argmax(), values.argmin()] if show == "voltage" else [values.argmax()]
        for bus, side in zip(extremes, (1, -1), strict=False):
            _point_out(ax, xy[bus], f"bus {numbers[bus]}: {values[bus]:.4g}", side)


def _usual_limits(case: Case) -> np.ndarray:
    usual = np.array([np.median(case.buses.vm_min), np.median(case.buses.vm_max)])
    return usual[np.abs(usual - 1) <= _WIDEST_BAND + _BALANCED]


def _buses(ax: Axes, case: Case, xy: np.ndarray, colours: np.ndarray, notable: np.ndarray) -> None:
    """`notable` runs from 0 to 1. In a crowd such buses lie on top, and are larger."""
    crowd, order = len(xy) > _OUTLINED, np.argsort(notable, kind="stable")
    sizes = np.full(len(xy), np.clip(4000 / len(xy), 3, 260))
    if crowd:
        sizes *= 2 + 8 * notable**2 if notable.any() else 0.5
    supplied = np.isin(order, case.generators.bus)
    for chosen, marker in ((order[supplied], "s"), (order[~supplied], "o")):
        ax.scatter(
            xy[chosen, 0],
            xy[chosen, 1],
            s=sizes[chosen],
            c=colours[chosen],
            marker=marker,
            edgecolors="0.2",
            linewidths=0.1 if crowd else 0.5,
            zorder=3,
        )
    if len(xy) <= LABELLED:
        for number, (x, y), colour in zip(case.buses.number, xy, colours, strict=True):
            ink = "w" if colour[:3].mean() < 0.45 else "k"
            ax.text(x, y, str(number), c=ink, ha="center", va="center_baseline", size=7, zorder=4)


def _point_out(ax: Axes, place: np.ndarray, text: str, side: int = 1) -> None:
    """The text stands in the nearer corner, at the top for `side` 1 and the bottom for -1."""
    on_right = place[0] > ax.dataLim.intervalx.mean()
    ax.annotate(
        text,
        (place[0], place[1]),
        (1.0 if on_right else 0.0, 1.0 if side > 0 else 0.0),
        textcoords="axes fraction",
        ha="right" if on_right else "left",
        va="top" if side > 0 else "bottom",
        size=8,
        arrowprops={"arrowstyle": "->", "linewidth": 0.6, "color": "0.2"},
        zorder=5,
    )


def _layout(case: Case) -> np.ndarray:
    """Places whose distances follow the number of branches between buses. Files give none."""
    branches = case.branches
    return _places(len(case.buses), tuple(branches.from_bus), tuple(branches.to_bus))


@lru_cache(maxsize=2)  # a figure often shows one grid twice
def _places(n: int, from_bus: tuple[int, ...], to_bus: tuple[int, ...]) -> np.ndarray:
    graph = sparse.csr_array((np.ones(len(from_bus)), (from_bus, to_bus)), (n, n))
    sources = np.linspace(0, n - 1, n if n <= _ALL_DISTANCES else 50).astype(int)
    hops = shortest_path(graph, directed=False, unweighted=True, indices=sources).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 2
    squares = hops[:, :: 1 + len(sources) // 500] ** 2  # some columns give as good a start
    centred = squares - squares.mean(axis=0)
    vectors = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)[0]
    jitter = 0.01 * np.random.default_rng(0).random((n, 2))
    xy = vectors[:, [0, -1 if n < 3 else 1]] * hops.max() + jitter
    if 1 < n <= _ALL_DISTANCES:
        weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
        # Adding 1 / n makes the Laplacian regular, and only fixes where the centre lies.
        inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / n)
        wanted = weights * hops
        for _ in range(100 if n <= 500 else 40):  # stress majorisation
            pull = wanted / np.maximum(cdist(xy, xy), 1e-9)
            xy = inverse @ (pull.sum(axis=1, keepdims=True) * xy - pull @ xy)
    return xy

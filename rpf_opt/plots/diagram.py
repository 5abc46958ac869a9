"""The grid as a diagram of buses and branches."""

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from rpf_opt.errors import require_choice
from rpf_opt.grid.case import Case
from rpf_opt.grid.connectivity import closed_branches
from rpf_opt.plots.axes import MAX_LABELLED_BUSES, axes_or_new, require_one_period, set_title
from rpf_opt.plots.positions import bus_positions
from rpf_opt.results.result import Result

# With more buses than this the dots are so small that a full outline would hide their colour.
_MAX_OUTLINED_BUSES = 400
# A solver leaves a binding rating slightly to either side of 100%, and these two allow for that.
_AT_RATING_PERCENT = 99.9
_OVERLOAD_PERCENT = 100.01
# A smaller residual or difference of voltages is numerical noise, and is not highlighted.
_NOISE = 1e-6  # p.u.
# A voltage limit further than this from 1 p.u. is a placeholder, and would wash out the colours.
_MAX_LIMIT_DISTANCE = 0.2  # p.u.
_MIN_COLOUR_RANGE_TOP = 1.01  # p.u.; the colours reach at least this far, even for a flat profile
_TITLES = {
    "voltage": "Bus voltages",
    "loading": "Branch loading",
    "residual": "Kirchhoff residuals",
}


def network(result: Result, ax: Axes | None = None, show: str = "voltage") -> Axes:
    """Draw the grid. Buses with generators are squares.

    Up to 40 buses, each shows its number. A larger diagram names the extremes, and draws branches
    at or above their rating thick.

    Args:
        result: The result of one operating point.
        ax: The axes to draw on; by default new ones.
        show: What the colours show: "voltage", centred on 1 p.u.; "loading", up to the rating; or
            "residual".

    Returns:
        The axes.
    """
    require_choice("show", show, _TITLES)
    require_one_period(result)
    ax = axes_or_new(ax)
    case = result.case
    xy = bus_positions(case)
    ends = np.stack([xy[case.branches.from_bus], xy[case.branches.to_bus]], axis=1)
    width = 1 if len(xy) <= _MAX_OUTLINED_BUSES else 0.5
    styles = np.where(closed_branches(case, result.controls), "solid", "dotted").tolist()
    ax.add_collection(
        LineCollection(list(ends), colors="0.75", linewidths=width, linestyles=styles, zorder=1)
    )
    if show == "loading":
        _colour_branches(ax, result, ends)
        grey = 1.0 if len(xy) <= _MAX_OUTLINED_BUSES else 0.4
        colours = np.tile([grey, grey, grey, 1], (len(xy), 1))
        _draw_buses(ax, case, xy, colours, emphasis=np.zeros(len(xy)))
    elif show == "voltage":
        _colour_by_voltage(ax, result, xy)
    else:
        _colour_by_residual(ax, result, xy)
    ax.margins(0.08 if len(xy) <= MAX_LABELLED_BUSES else 0.03)
    ax.set_axis_off()
    set_title(ax, result, _TITLES[show])
    return ax


def _colour_branches(ax: Axes, result: Result, ends: np.ndarray) -> None:
    loading = result.branches.loading_percent.to_numpy()
    bus_count = len(result.case.buses)
    if bus_count <= MAX_LABELLED_BUSES:
        width = 3.0
    elif bus_count <= _MAX_OUTLINED_BUSES:
        width = 1.5
    else:
        width = 1.0
    colours = mpl.colormaps["RdYlGn_r"].with_extremes(over="m")
    widths = width * closed_branches(result.case, result.controls)
    lines = LineCollection(list(ends), array=loading, cmap=colours, linewidths=widths)
    lines.set_clim(0, _OVERLOAD_PERCENT)
    ax.add_collection(lines)
    label = "loading, % of the rating"
    if np.isnan(loading).any():
        label += " (grey: none)"
    extend = "max" if (loading > _OVERLOAD_PERCENT).any() else "neither"
    ax.figure.colorbar(lines, ax=ax, label=label, shrink=0.8, extend=extend)
    is_full = loading >= _AT_RATING_PERCENT
    if bus_count > MAX_LABELLED_BUSES and is_full.any():
        full_colours = lines.to_rgba(loading[is_full])
        ax.add_collection(
            LineCollection(list(ends[is_full]), colors=full_colours, linewidths=3.5, zorder=3.5)
        )
        worst = int(np.nanargmax(loading))
        text = f"branch {result.branches.index[worst]}: {loading[worst]:.0f}%"
        _annotate(ax, ends[worst].mean(axis=0), text)


def _colour_by_voltage(ax: Axes, result: Result, xy: np.ndarray) -> None:
    """Grey is 1 p.u., and the deepest colours are at or beyond the limits."""
    vm = _bus_values(result, "vm_pu")
    limits = _typical_limits(result.case)
    half_range = np.abs(np.r_[limits, vm, _MIN_COLOUR_RANGE_TOP] - 1).max()
    norm = mpl.colors.CenteredNorm(1.0, half_range)
    scale = mpl.cm.ScalarMappable(norm, "coolwarm")
    emphasis = np.abs(2 * np.asarray(norm(vm)) - 1)
    _draw_buses(ax, result.case, xy, scale.to_rgba(vm), emphasis)
    bar = ax.figure.colorbar(scale, ax=ax, label="voltage, p.u.", shrink=0.8)
    if len(limits):
        bar.ax.hlines(limits, 0, 1, colors="k", linewidths=2)
        bar.set_label("voltage, p.u. (lines: most buses' limits)")
    _name_extremes(ax, result.case, xy, vm, with_lowest=True)


def _colour_by_residual(ax: Axes, result: Result, xy: np.ndarray) -> None:
    residuals = _bus_values(result, "residual_pu")
    norm = mpl.colors.Normalize(0.0, max(residuals.max(), _NOISE))
    scale = mpl.cm.ScalarMappable(norm, "YlOrRd")
    _draw_buses(ax, result.case, xy, scale.to_rgba(residuals), np.asarray(norm(residuals)))
    ax.figure.colorbar(scale, ax=ax, label="residual, p.u.", shrink=0.8)
    _name_extremes(ax, result.case, xy, residuals, with_lowest=False)


def _bus_values(result: Result, column: str) -> np.ndarray:
    """The result also lists buses that a closed switch joins to another. Those are not drawn."""
    return result.buses.loc[result.case.buses.number, column].to_numpy()


def _name_extremes(
    ax: Axes, case: Case, xy: np.ndarray, values: np.ndarray, with_lowest: bool
) -> None:
    """Point out the bus with the highest value, in a diagram too large to number every bus."""

    def name(bus: np.intp, at_top: bool) -> None:
        _annotate(ax, xy[bus], f"bus {case.buses.number[bus]}: {values[bus]:.4g}", at_top)

    if len(xy) > MAX_LABELLED_BUSES and np.ptp(values) > _NOISE:
        name(values.argmax(), at_top=True)
        if with_lowest:
            name(values.argmin(), at_top=False)


def _typical_limits(case: Case) -> np.ndarray:
    limits = np.array([np.median(case.buses.vm_min), np.median(case.buses.vm_max)])
    return limits[np.abs(limits - 1) <= _MAX_LIMIT_DISTANCE + _NOISE]


def _draw_buses(
    ax: Axes, case: Case, xy: np.ndarray, colours: np.ndarray, emphasis: np.ndarray
) -> None:
    """`emphasis` runs from 0 to 1. Buses with more lie on top, and are larger in a large grid."""
    is_crowded = len(xy) > _MAX_OUTLINED_BUSES
    sizes = np.full(len(xy), np.clip(4000 / len(xy), 3, 260))  # areas, in square points
    if is_crowded and emphasis.any():
        sizes *= 2 + 8 * emphasis**2
    elif is_crowded:
        sizes *= 0.5
    order = np.argsort(emphasis, kind="stable")
    has_generator = np.isin(order, case.generators.bus)
    for chosen, marker in ((order[has_generator], "s"), (order[~has_generator], "o")):
        ax.scatter(
            xy[chosen, 0],
            xy[chosen, 1],
            s=sizes[chosen],
            c=colours[chosen],
            marker=marker,
            edgecolors="0.2",
            linewidths=0.1 if is_crowded else 0.5,
            zorder=3,
        )
    if len(xy) <= MAX_LABELLED_BUSES:
        for number, (x, y), colour in zip(case.buses.number, xy, colours, strict=True):
            ink = "w" if colour[:3].mean() < 0.45 else "k"
            ax.text(x, y, str(number), c=ink, ha="center", va="center_baseline", size=7, zorder=4)


def _annotate(ax: Axes, place: np.ndarray, text: str, at_top: bool = True) -> None:
    """Draw an arrow to `place` from text in the nearer corner of the top or the bottom."""
    on_right = place[0] > ax.dataLim.intervalx.mean()
    ax.annotate(
        text,
        (place[0], place[1]),
        (1.0 if on_right else 0.0, 1.0 if at_top else 0.0),
        textcoords="axes fraction",
        ha="right" if on_right else "left",
        va="top" if at_top else "bottom",
        size=8,
        arrowprops={"arrowstyle": "->", "linewidth": 0.6, "color": "0.2"},
        zorder=5,
    )

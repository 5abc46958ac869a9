"""The plot of a schedule over its periods: prices, powers, units, energy and the voltage band."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from rpf_opt.devices.commitment import committed_units
from rpf_opt.errors import InputError
from rpf_opt.grid.columns import REF
from rpf_opt.plots.axes import set_title
from rpf_opt.results.result import Result
from rpf_opt.results.schedule import ScheduleResult

# The most steps in a line. With more they would merge, so neighbouring periods then share a step.
_STEPS = 400
# Each battery has its own colour while these last. With more batteries, only their sum is drawn.
_BATTERY_COLOURS = ("C1", "C4", "C9", "C8", "C5", "C6", "C0", "C7")
# Numbers of periods that keep in step with days and weeks, if the periods are hours.
_ROUND_PERIOD_COUNTS = (1, 2, 3, 4, 6, 12, 24, 48, 96, 168, 336, 672, 1344, 2016)
_FOUR_WEEKS = 672  # hours; larger numbers of periods are rounded to a multiple of this
_MAX_LABEL_CHARACTERS = 20  # in one line of a tick label; longer lines would leave few ticks
_CHARACTERS_PER_INCH = 12  # of tick labels
_MAX_TICKS = 12  # More would crowd the axis, even with short labels.


@dataclass(frozen=True, eq=False)
class _TimeAxis:
    """Draws values as steps over time. The axis counts hours, so that a long period is wide."""

    edges: np.ndarray  # the hours at which the periods start, and at which the last one ends
    periods_per_step: int

    @property
    def joins_periods(self) -> bool:
        return self.periods_per_step > 1

    @property
    def step_edges(self) -> np.ndarray:
        return np.append(self.edges[: -1 : self.periods_per_step], self.edges[-1])

    def reduce(self, values: Any, operation: np.ufunc) -> np.ndarray:
        """Combine the values of each step's periods into one."""
        starts = np.arange(0, len(values), self.periods_per_step)
        return operation.reduceat(np.asarray(values, float), starts)

    def means(self, values: Any) -> np.ndarray:
        hours = np.diff(self.edges)
        return self.reduce(hours * values, np.add) / self.reduce(hours, np.add)

    def line(self, ax: Axes, values: Any, label: str, colour: str, note_mean: bool = True) -> None:
        if self.joins_periods and note_mean:
            label += f", mean of {self.periods_per_step} periods"
        style: dict[str, Any] = {"baseline": None, "color": colour, "linewidth": 1.2}
        ax.stairs(self.means(values), self.step_edges, label=label, **style)

    def band(self, ax: Axes, low: Any, high: Any, label: str, colour: str) -> None:
        if self.joins_periods:
            label += f", over {self.periods_per_step} periods"
        top = self.reduce(high, np.fmax)
        bottom = self.reduce(low, np.fmin)
        face = to_rgba(colour, 0.35)
        edge = to_rgba(colour, 0.6)
        style: dict[str, Any] = {"facecolor": face, "edgecolor": edge, "lw": 0.5}
        ax.stairs(top, self.step_edges, baseline=bottom, fill=True, label=label, **style)


def schedule(result: Result, axes: Sequence[Axes] | np.ndarray | None = None) -> np.ndarray:
    """Draw prices, powers, stored energy and the voltage band, from the top down.

    With a commitment, a panel under the powers shows which units are on. It is drawn on a new
    figure, or if there are five axes. An infeasible schedule shows its violations in place of
    prices. With more than 400 periods, neighbouring periods are drawn as one step, and the bands
    keep their extremes.

    Args:
        result: The result of a schedule.
        axes: Three to five axes; by default a new figure. Of three, the middle one shows the
            stored energy if there are batteries, and otherwise the powers.

    Returns:
        The axes that it was given. Of a new figure, it returns three axes as described above.
    """
    if not isinstance(result, ScheduleResult):
        raise InputError("plots.schedule takes the result of a model with a Schedule")
    case = result.case
    table = result.periods
    has_energy = bool(result.energy_mwh.size)
    is_new_figure = axes is None
    if is_new_figure:
        from matplotlib import pyplot

        axes = schedule_axes(result, pyplot.figure(layout="constrained"))
    panels = np.ravel(np.asarray(axes, dtype=object))
    usual = panels
    if _has_units(result) and (is_new_figure or len(panels) == 5):
        usual = np.delete(panels, 2)
    if len(usual) not in (3, 4):
        raise InputError(
            f"plots.schedule draws on 3 axes or on 4, as from subplots(4), not {len(panels)}"
        )
    time = _TimeAxis(np.append(0.0, table.hours.cumsum()), _round_up(len(table) / _STEPS))
    if "violation_pu" in table:
        _draw_violations(panels[0], time, table.violation_pu)
    else:
        _draw_prices(panels[0], time, result)
    if len(usual) == 4 or not has_energy:
        _draw_powers(usual[1], time, result)
    if len(usual) == 4 or has_energy:
        _draw_energy(usual[-2], time, result)
    time.band(panels[-1], table.vm_min_pu, table.vm_max_pu, "lowest to highest bus", "C2")
    _draw_voltage_limits(panels[-1], case.buses.vm_min, case.buses.vm_max)
    if usual is not panels:
        _draw_units(panels[2], time, result)
    for ax in panels:
        _format_panel(ax, time, table, is_bottom=ax is panels[-1])
    for ax in usual:
        _add_legend(ax)
    set_title(panels[0], result, solution="schedule")
    return usual[[0, -2, -1]] if is_new_figure else panels


def schedule_axes(result: ScheduleResult, figure: Any) -> np.ndarray:
    """Size the figure and make its axes: three, one for batteries, and one for a commitment."""
    count = 3 + bool(result.energy_mwh.size) + _has_units(result)
    figure.set_size_inches(10, 2.3 * count)
    return figure.subplots(count, sharex=True)


def _has_units(result: ScheduleResult) -> bool:
    return "on" in result._require_schedule().generator_columns


def _draw_units(ax: Axes, time: _TimeAxis, result: ScheduleResult) -> None:
    """Draw a bar for each time that a unit is on. Those that run longest are at the bottom."""
    solved = result._require_schedule()
    units = list(committed_units(solved.periods))
    positions = [solved.case.require("generator", g) for g in units]
    on = solved.generator_columns["on"][:, positions] > 0.5
    order = np.argsort(-(solved.hours @ on), kind="stable")
    for row, k in enumerate(order.tolist()):
        changes = time.edges[np.flatnonzero(np.diff(on[:, k], prepend=False, append=False))]
        spans = [(start, stop - start) for start, stop in changes.reshape(-1, 2).tolist()]
        ax.broken_barh(spans, (row - 0.4, 0.8), color="C4", linewidth=0)
    named = np.arange(0, len(order), -(-len(order) // _MAX_TICKS))
    ax.set_yticks(named, [str(units[k]) for k in order[named]])
    ax.set(ylim=(-0.6, len(order) - 0.4), ylabel="units that are on")


def _draw_powers(ax: Axes, time: _TimeAxis, result: ScheduleResult) -> None:
    """Draw the sum of each group of generators, the load, the curtailment and the injectors.

    A plant is a generator whose available power the table gives. An import is any other generator
    at a reference bus that the table prices, or that is an external grid of pandapower.
    """
    solved = result._require_schedule()
    case = solved.case
    table = result.periods
    powers = case.base_mva * solved.of("gen_p")
    available = case.base_mva * solved.periods.available
    is_plant = ~np.isnan(available).all(axis=0)
    is_priced = ~np.isnan(solved.periods.price).all(axis=0)
    source_tables = case.data.labels.get("gen", {}).get("source_table", [""] * len(case.data.gen))
    is_external_grid = (np.array(source_tables) == "ext_grid")[case.generators.number - 1]
    is_at_reference = case.buses.kind[case.generators.bus] == REF
    is_import = (is_priced | is_external_grid) & is_at_reference & ~is_plant
    for label, members, colour in (
        ("import", is_import, "C0"),
        ("generation", ~is_import & ~is_plant, "C4"),
        ("plants", is_plant, "C2"),
    ):
        if members.any():
            time.line(ax, powers[:, members].sum(axis=1), label, colour, note_mean=False)
    time.line(ax, table.load_mw, "load", "0.2", note_mean=False)
    if "shed_mw" in table and table.shed_mw.any():
        time.line(ax, table.shed_mw, "shed", "C3", note_mean=False)
    if is_plant.any():
        used = powers[:, is_plant].sum(axis=1)
        curtailed = np.nansum((available - powers).clip(0), axis=1)
        face = to_rgba("C3", 0.4)
        style: dict[str, Any] = {"fill": True, "facecolor": face, "label": "curtailed"}
        ax.stairs(time.means(used + curtailed), time.step_edges, baseline=time.means(used), **style)
    if case.injectors:
        label = "batteries" if all(each.store for each in case.injectors) else "injectors"
        time.line(ax, table.injectors_mw, label, "C1", note_mean=False)
    ax.axhline(0.0, color="0.6", linewidth=0.5)
    ylabel = "power, MW"
    if time.joins_periods:
        ylabel += f"\nmean of {time.periods_per_step} periods"
    ax.set_ylabel(ylabel)


def _draw_prices(ax: Axes, time: _TimeAxis, result: ScheduleResult) -> None:
    lmp = result.lmp
    if lmp.isna().all(axis=None):  # The solver may have given no duals.
        time.line(ax, result.periods.cost / result.periods.hours, "cost", "C0")
        ax.set_ylabel("cost, $/h", parse_math=False)
        return
    time.band(ax, lmp.min(axis=1), lmp.max(axis=1), "lowest to highest bus", "C0")
    time.line(ax, lmp.median(axis=1), "median bus", "C0")
    ax.set_ylabel("price, $/MWh", parse_math=False)


def _draw_violations(ax: Axes, time: _TimeAxis, violations: pd.Series) -> None:
    label = f"limits missed, in {(violations > 0).sum()} of {len(violations)} periods"
    worst = time.reduce(violations, np.fmax)
    # An outline has its width in points, so that one period shows among thousands.
    ax.stairs(worst, time.step_edges, fill=True, color="C3", linewidth=1, label=label)
    ax.set_ylabel("violation, p.u.")


def _draw_energy(ax: Axes, time: _TimeAxis, result: ScheduleResult) -> None:
    solved = result._require_schedule()
    final_energy = result.energy_mwh  # at the end of each period, with a column to a battery
    initial_energy = solved.case.base_mva * solved.first_energy
    energy_at_edges = np.vstack([initial_energy, final_energy])
    capacities = solved.case.base_mva * solved.sizes.max(axis=0)
    count = len(final_energy.columns)
    total_label = f"{count} batteries"
    if time.joins_periods:
        total = final_energy.sum(axis=1)
        time.band(ax, total, total, "least to most", "C1")
        time.line(ax, total, total_label if count > 1 else final_energy.columns[0], "C1")
    elif 0 < count <= len(_BATTERY_COLOURS):
        names = [name.lstrip("_") for name in final_energy]  # A legend skips what starts with _.
        ax.stackplot(
            time.edges, energy_at_edges.T, labels=names, colors=_BATTERY_COLOURS, alpha=0.7
        )
    else:
        total = energy_at_edges.sum(axis=1)
        ax.stackplot(time.edges, total, labels=[total_label], colors=["C1"], alpha=0.7)
    ax.axhline(capacities.sum(), color="0.4", linestyle="--", linewidth=0.8, label="full")
    ax.set_ylabel("stored energy, MWh")


def _draw_voltage_limits(ax: Axes, lower: np.ndarray, upper: np.ndarray) -> None:
    label = "limits" if len({*zip(lower, upper, strict=True)}) == 1 else "most buses' limits"
    for limits in (lower, upper):
        values, counts = np.unique(limits, return_counts=True)
        commonest = values[counts.argmax()]
        if 0.5 < commonest < 1.5:  # A limit far from 1 p.u. would flatten the band.
            ax.axhline(commonest, color="0.4", linestyle="--", linewidth=0.8, label=label)
            label = ""  # The legend lists the two lines once.
    ax.set_ylabel("voltage, p.u.")


def _format_panel(ax: Axes, time: _TimeAxis, table: pd.DataFrame, is_bottom: bool) -> None:
    """Set the ticks, the limits and the legend. Each tick stands at the start of its period."""
    lines = [_label_lines(str(label)) for label in table["label"]]
    width = max(len(line) for label in lines for line in label)
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    tick_count = np.clip(_CHARACTERS_PER_INCH * inches // (width + 2), 2, _MAX_TICKS)
    ticks = np.arange(0, len(table), _round_up(len(table) / tick_count))
    ax.set_xticks(time.edges[ticks], ["\n".join(lines[t]) for t in ticks], parse_math=False)
    ax.tick_params(labelbottom=is_bottom)
    if is_bottom:
        # The user's own label columns lie between `label` and `hours`.
        headings = table.loc[:, :"hours"].columns[1:-1]
        ax.set_xlabel(", ".join(headings) or "period", parse_math=False)
    ax.use_sticky_edges = False
    ax.set_xlim(*time.edges[[0, -1]])
    ax.grid(axis="x", alpha=0.3)


def _add_legend(ax: Axes) -> None:
    """It goes into room that is made above the curves."""
    low, high = ax.dataLim.intervaly
    span = max(high - low, 1e-3 * abs(high), 1e-6)
    ax.set_ylim(low - 0.05 * span, high + 0.25 * span)
    ax.ticklabel_format(axis="y", useOffset=False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="upper right", ncols=len(_BATTERY_COLOURS) + 1, frameon=False, fontsize="small"
        )


def _label_lines(label: str) -> list[str]:
    """Split a period's label into lines, so that a date stands above its time."""
    label = re.sub(r"(?<=\d\d:\d\d):00(?=$|[-+Z ])", "", label)  # Drop seconds that are zero.
    date_length = len("2016-07-25")
    if label[:4].isdecimal() and label[date_length:].startswith("T"):  # as in 2016-07-25T12:00
        label = label.replace("T", " ", 1)
    lines = label.split(None, 1) if len(label) > date_length else [label]
    return [_shortened(line) for line in lines]


def _shortened(line: str) -> str:
    if len(line) <= _MAX_LABEL_CHARACTERS:
        return line
    return f"{line[: _MAX_LABEL_CHARACTERS - 1]}…"


def _round_up(periods: float) -> int:
    """Round up to a number of periods that keeps in step with days and weeks."""
    for count in _ROUND_PERIOD_COUNTS:
        if count >= periods:
            return count
    return _FOUR_WEEKS * int(np.ceil(periods / _FOUR_WEEKS))

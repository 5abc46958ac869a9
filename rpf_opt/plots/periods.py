"""A schedule over its periods: prices, powers, stored energy and the voltage band."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from rpf_opt.errors import InputError
from rpf_opt.grid.columns import REF
from rpf_opt.plots.axes import titled
from rpf_opt.results.result import Result
from rpf_opt.results.schedule import ScheduleResult

_STEPS = 400  # above which neighbouring periods share a step, or the lines would merge
_STACKED = 8  # batteries, up to which each has its colour
_ROUND = (1, 2, 3, 4, 6, 12, 24, 48, 96, 168, 336, 672, 1344, 2016)  # periods
_LONGEST = 20  # characters in a line of a label


@dataclass(frozen=True, eq=False)
class _Time:
    """The axis counts hours, so that a long period is wide. A step is `size` periods."""

    edges: np.ndarray
    size: int

    def steps(self, values: Any, join: np.ufunc) -> np.ndarray:
        return join.reduceat(np.asarray(values, float), np.arange(0, len(values), self.size))

    @property
    def step_edges(self) -> np.ndarray:
        return np.append(self.edges[: -1 : self.size], self.edges[-1])

    def means(self, values: Any) -> np.ndarray:
        hours = np.diff(self.edges)
        return self.steps(hours * values, np.add) / self.steps(hours, np.add)

    def line(self, ax: Axes, values: Any, label: str, colour: str, is_said: bool = True) -> None:
        label += f", mean of {self.size} periods" * (self.size > 1 and is_said)
        style: dict[str, Any] = {"baseline": None, "color": colour, "linewidth": 1.2}
        ax.stairs(self.means(values), self.step_edges, label=label, **style)

    def band(self, ax: Axes, low: Any, high: Any, label: str, colour: str) -> None:
        label += f", over {self.size} periods" * (self.size > 1)
        top, bottom = self.steps(high, np.fmax), self.steps(low, np.fmin)
        face, edge = to_rgba(colour, 0.35), to_rgba(colour, 0.6)
        style: dict[str, Any] = {"facecolor": face, "edgecolor": edge, "lw": 0.5}
        ax.stairs(top, self.step_edges, baseline=bottom, fill=True, label=label, **style)


def schedule(result: Result, axes: Sequence[Axes] | np.ndarray | None = None) -> np.ndarray:
    """Draw prices, powers, stored energy and the voltage band, from the top down.

    An infeasible schedule shows its violations in place of prices. Over 400 periods, neighbours
    share a step, which keeps their extremes.

    Args:
        result: Of a schedule.
        axes: Four axes, or three; by default a new figure. Of three, the middle one has the stored
            energy if there is any, and else the powers.

    Returns:
        The axes that it was given, or else those three of its new figure.
    """
    if not isinstance(result, ScheduleResult):
        raise InputError("plots.schedule takes the result of a model with a Schedule")
    case, table, has_energy = result.case, result.periods, bool(result.energy_mwh.size)
    if is_new := axes is None:
        from matplotlib import pyplot

        axes = panels_of(result, pyplot.figure(layout="constrained"))
    panels = np.ravel(np.asarray(axes, dtype=object))
    if len(panels) not in (3, 4):
        raise InputError(
            f"plots.schedule draws on 3 axes or on 4, as from subplots(4), not {len(panels)}"
        )
    time = _Time(np.append(0.0, table.hours.cumsum()), _round_up(len(table) / _STEPS))
    if "violation_pu" in table:
        _violations(panels[0], time, table.violation_pu)
    else:
        _prices(panels[0], time, result)
    if len(panels) == 4 or not has_energy:
        _powers(panels[1], time, result)
    if len(panels) == 4 or has_energy:
        _energy(panels[-2], time, result)
    time.band(panels[-1], table.vm_min_pu, table.vm_max_pu, "lowest to highest bus", "C2")
    _voltage_limits(panels[-1], case.buses.vm_min, case.buses.vm_max)
    for ax in panels:
        _finish(ax, time, table, labelled=ax is panels[-1])
    titled(panels[0], result, shown="schedule")
    return panels[[0, -2, -1]] if is_new else panels


def panels_of(result: ScheduleResult, figure: Any) -> np.ndarray:
    count = 3 + bool(result.energy_mwh.size)
    figure.set_size_inches(10, 2.3 * count)
    return figure.subplots(count, sharex=True)


def _powers(ax: Axes, time: _Time, result: ScheduleResult) -> None:
    """A plant is a generator with available power, and an import one that the table prices."""
    solved, table = result._require_schedule(), result.periods
    case, given = solved.case, solved.periods
    powers, available = case.base_mva * solved.of("gen_p"), case.base_mva * given.available
    is_plant = ~np.isnan(available).all(axis=0)
    sources = np.array(
        case.data.labels.get("gen", {}).get("source_table", [""] * len(case.data.gen))
    )
    is_import = (
        ~np.isnan(given.price).all(axis=0) | (sources == "ext_grid")[case.generators.number - 1]
    )
    is_import &= ~is_plant & (case.buses.kind[case.generators.bus] == REF)
    for label, members, colour in (
        ("import", is_import, "C0"),
        ("generation", ~is_import & ~is_plant, "C4"),
        ("plants", is_plant, "C2"),
    ):
        if members.any():
            time.line(ax, powers[:, members].sum(axis=1), label, colour, False)
    time.line(ax, table.load_mw, "load", "0.2", False)
    if is_plant.any():
        used = powers[:, is_plant].sum(axis=1)
        lost = np.nansum((available - powers).clip(0), axis=1)
        face = to_rgba("C3", 0.4)
        style: dict[str, Any] = {"fill": True, "facecolor": face, "label": "curtailed"}
        ax.stairs(time.means(used + lost), time.step_edges, baseline=time.means(used), **style)
    if case.injectors:
        label = "batteries" if all(each.store for each in case.injectors) else "injectors"
        time.line(ax, table.injectors_mw, label, "C1", False)
    ax.axhline(0.0, color="0.6", linewidth=0.5)
    ax.set_ylabel("power, MW" + f"\nmean of {time.size} periods" * (time.size > 1))


def _prices(ax: Axes, time: _Time, result: ScheduleResult) -> None:
    lmp = result.lmp
    if lmp.isna().all(axis=None):  # as from a solver that gives no duals
        time.line(ax, result.periods.cost / result.periods.hours, "cost", "C0")
        ax.set_ylabel("cost, $/h", parse_math=False)
        return
    time.band(ax, lmp.min(axis=1), lmp.max(axis=1), "lowest to highest bus", "C0")
    time.line(ax, lmp.median(axis=1), "median bus", "C0")
    ax.set_ylabel("price, $/MWh", parse_math=False)


def _violations(ax: Axes, time: _Time, misses: pd.Series) -> None:
    label = f"limits missed, in {(misses > 0).sum()} of {len(misses)} periods"
    worst = time.steps(misses, np.fmax)
    # An outline has its width in points, so that one period shows among thousands.
    ax.stairs(worst, time.step_edges, fill=True, color="C3", linewidth=1, label=label)
    ax.set_ylabel("violation, p.u.")


def _energy(ax: Axes, time: _Time, result: ScheduleResult) -> None:
    solved, ends = result._require_schedule(), result.energy_mwh
    sizes, stores = solved.case.base_mva * solved.sizes.max(axis=0), list(ends)
    first = solved.case.base_mva * solved.first_energy
    held, together = np.vstack([first, ends]), f"{len(stores)} batteries"
    if time.size > 1:
        total, name = ends.sum(axis=1), together if len(stores) > 1 else ends.columns[0]
        time.band(ax, total, total, "least to most", "C1")
        time.line(ax, total, name, "C1")
    elif not 0 < len(stores) <= _STACKED:
        ax.stackplot(time.edges, held.sum(axis=1), labels=[together], colors=["C1"], alpha=0.7)
    else:
        colours = [f"C{k}" for k in (1, 4, 9, 8, 5, 6, 0, 7)]
        names = [name.lstrip("_") for name in ends]  # a legend skips what starts with _
        ax.stackplot(time.edges, held.T, labels=names, colors=colours, alpha=0.7)
    ax.axhline(sizes.sum(), color="0.4", linestyle="--", linewidth=0.8, label="full")
    ax.set_ylabel("stored energy, MWh")


def _voltage_limits(ax: Axes, lower: np.ndarray, upper: np.ndarray) -> None:
    label = "limits" if len({*zip(lower, upper, strict=True)}) == 1 else "most buses' limits"
    for limits in (lower, upper):
        values, counts = np.unique(limits, return_counts=True)
        if 0.5 < (usual := values[counts.argmax()]) < 1.5:  # a far one would flatten the band
            ax.axhline(usual, color="0.4", linestyle="--", linewidth=0.8, label=label)
            label = ""
    ax.set_ylabel("voltage, p.u.")


def _finish(ax: Axes, time: _Time, table: pd.DataFrame, labelled: bool) -> None:
    """Each tick stands at the start of its period."""
    lines = [_lines(str(label)) for label in table["label"]]
    width = max(len(line) for label in lines for line in label)
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    most = np.clip(12 * inches // (width + 2), 2, 12)  # 12 characters fit in an inch
    ticks = np.arange(0, len(table), _round_up(len(table) / most))
    ax.set_xticks(time.edges[ticks], ["\n".join(lines[t]) for t in ticks], parse_math=False)
    ax.tick_params(labelbottom=labelled)
    if labelled:
        headings = table.loc[:, :"hours"].columns[1:-1]
        ax.set_xlabel(", ".join(headings) or "period", parse_math=False)
    ax.use_sticky_edges = False
    low, high = ax.dataLim.intervaly
    span = max(high - low, 1e-3 * abs(high), 1e-6)
    ax.set(xlim=time.edges[[0, -1]], ylim=(low - 0.05 * span, high + 0.25 * span))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(axis="x", alpha=0.3)
    ax.legend(loc="upper right", ncols=_STACKED + 1, frameon=False, fontsize="small")


def _lines(label: str) -> list[str]:
    """A date stands above its time."""
    label = re.sub(r"(?<=\d\d:\d\d):00(?=$|[-+Z ])", "", label)  # seconds say nothing here
    is_iso = label[10:11] == "T" and label[:4].isdecimal()
    parts = label.replace("T", " ", is_iso).split(None, 1) if len(label) > 10 else [label]
    return [part if len(part) <= _LONGEST else f"{part[: _LONGEST - 1]}…" for part in parts]


def _round_up(periods: float) -> int:
    """To a number of periods that keeps in step with days and weeks, if they are hours."""
    return next((n for n in _ROUND if n >= periods), 672 * int(np.ceil(periods / 672)))

"""What a finding says in words."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rpf_opt.blocks.copies.periods import periods_of
from rpf_opt.devices.device import Report
from rpf_opt.errors import listing
from rpf_opt.grid.vectors import control_slices
from rpf_opt.results.point import Point
from rpf_opt.solving.diagnosis.findings import Finding
from rpf_opt.solving.engine.iterate import TOLERANCE
from rpf_opt.solving.engine.security import Security
from rpf_opt.solving.engine.workspace import Workspace
from rpf_opt.tables.period_names import named_periods

_NOTHING_BALANCES = (
    "no generator is free to balance the load and the losses, so add gen_p to decide"
)


def contradictions(workspace: Workspace) -> str:
    """Of a schedule's fixed values with their bounds, or of its bounds with each other."""
    for block, grid in workspace.periods.items():
        if len(found := grid.iterate.contradictions()):
            names = listing(grid.iterate.variable_name(*each) for each in found[:20].tolist())
            where = named_periods(periods_of(block).table, np.unique(found[:, 0]))
            return f"no feasible schedule in {where}: the fixed values or bounds contradict {names}"
    return ""


def of_blocks(finding: Finding, points: dict[str, Point], blocks: list[Any]) -> str:
    """One line on the block that is furthest from feasible."""
    name, point = max(points.items(), key=lambda item: item[1].rho)
    block = next(block for block in blocks if block.name == name)
    shares = point.bus_residuals**2 / (point.residual @ point.residual)
    buses = [f"{point.case.buses.number[k]} ({shares[k]:.0%})" for k in np.argsort(-shares)[:3]]
    is_unbalanced = point.task.keeps_limits and all(p.fixed for p in block.gen_p.values())
    parts = [
        *([_NOTHING_BALANCES] if is_unbalanced else []),
        *_capacity(block, point),
        f"the least infeasible point has rho = {point.rho:.3g}, "
        f"most of it at bus {', '.join(buses)}",
    ]
    if finding.clashes:
        parts.append(f"the limits in the way are {listing(each.limit for each in finding.clashes)}")
    return f"no feasible point{f' for {name}' if len(points) > 1 else ''}: " + "; ".join(parts)


def of_periods(finding: Finding, workspace: Workspace, reports: Mapping[Any, list[Report]]) -> str:
    """`reports` are those of each schedule's devices."""
    obstacles = []
    for schedule, grid in workspace.periods.items():
        if grid.iterate.fixed[:, grid.template.columns["gen_p"]].all():
            obstacles.append(_NOTHING_BALANCES)
        for report in reports[schedule]:
            obstacles += report.obstacles
    causes = [listing(obstacles, 3)] if obstacles else []
    return f"no feasible schedule: {'; '.join([*causes, _missed(finding, workspace)])}"


def _missed(finding: Finding, workspace: Workspace) -> str:
    missed = {block: finding.misses[grid] for block, grid in workspace.periods.items()}
    places = []
    for block, misses in missed.items():
        if len(periods := np.flatnonzero(misses > TOLERANCE)):
            where = named_periods(periods_of(block).table, periods)
            places.append(f"{where} of {block.name}" if len(missed) > 1 else where)
    if not places:
        names = listing(each.limit for each in finding.clashes)
        return f"these cannot all hold: {names}"
    assert finding.worst is not None
    grid, period = finding.worst.grid, finding.worst.period
    block = next(block for block, own in workspace.periods.items() if own is grid)
    own = [each.limit for each in finding.clashes if (each.grid, each.period) == (grid, period)]
    return (
        f"the limits cannot be kept in {'; '.join(places)}; period "
        f"{periods_of(block).table.first + period} misses them by most, "
        f"where {finding.worst.words}, and in the way there are {listing(own)}"
    )


def of_outages(finding: Finding, workspace: Workspace) -> str:
    causes, pinned = [], []
    for block, each in workspace.securities.items():
        alone, missed = finding.alone[each], finding.missed[each]
        together = missed[~np.isin(each.copies.lost(missed), each.copies.lost(alone))]
        for numbers, verdict in (
            (alone, "cannot be secured"),
            (together, "conflicts with other outages"),
        ):
            if len(numbers):
                where = _where(block, each, numbers) if block in workspace.periods else ""
                if len(workspace.securities) > 1:
                    where += f" of {block.name}"
                causes.append(f"the loss of {each.copies.in_words(numbers, 12)} {verdict}{where}")
        low, high = each.copies.template.limits_of_case.bounds["vm"]
        pinned += each.copies.case.buses.number[high - low < 1e-6].tolist()
    if pinned:
        causes.append(
            f"the limits of bus {listing(pinned)} leave its voltage no room to move after an "
            "outage, so give a voltage_margin"
        )
    return f"no secure {'schedule' if workspace.periods else 'point'}: {'; '.join(causes)}"


def _where(block: Any, security: Security, numbers: np.ndarray) -> str:
    return " in " + named_periods(
        periods_of(block).table, np.unique(security.copies.parent(numbers))
    )


def _capacity(block: Any, point: Point) -> Iterator[str]:
    case = point.case
    if not point.task.keeps_limits or case.injectors or len(case.dc_lines):
        return
    power, fixed = point.controls[: len(case.generators)], [p.fixed for p in block.gen_p.values()]
    island, count = case.islands.of_bus, len(case.islands)
    load = np.bincount(island[case.loads.bus], point.controls[control_slices(case).load_p], count)
    least, most = (
        np.bincount(island[case.generators.bus], np.where(fixed, power, end))
        for end in point.limits.bounds["gen_p"]
    )
    figures = zip(block.islands, *(a * case.base_mva for a in (load, least, most)), strict=True)
    for bus, demand, low, high in figures:
        where = f" in the island of bus {bus}" if count > 1 else ""
        if demand > high:
            yield (
                f"a shortfall of {demand - high:.1f} MW{where} before losses "
                f"(load {demand:.1f} MW, capacity {high:.1f} MW)"
            )
        elif demand < low:
            yield f"the least generation{where}, {low:.1f} MW, exceeds the load of {demand:.1f} MW"

"""Turn a solve's numbers into its result: the solution with its prices, or what is in the way."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rpf_opt.blocks.copies.periods import periods_of
from rpf_opt.blocks.edits import ignored_edits
from rpf_opt.blocks.layout import is_learned, layout
from rpf_opt.blocks.task import Review
from rpf_opt.devices.device import Report
from rpf_opt.errors import listing
from rpf_opt.grid.bounds import LIMITED, by_end_and_branch
from rpf_opt.grid.limits import Limit, Limits
from rpf_opt.nlp.routes import Outcome
from rpf_opt.nlp.values import value_of
from rpf_opt.results.check import Check
from rpf_opt.results.outage_report import OutageReport
from rpf_opt.results.point import Point, take_point
from rpf_opt.results.result import Result
from rpf_opt.results.schedule import with_schedules
from rpf_opt.results.solved_schedule import SolvedSchedule
from rpf_opt.solving import remarks
from rpf_opt.solving.checking.blocks import check_blocks, power_errors
from rpf_opt.solving.checking.schedule import judge_schedule
from rpf_opt.solving.diagnosis import messages
from rpf_opt.solving.diagnosis.elastic import Stage
from rpf_opt.solving.diagnosis.findings import Finding
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.iterate import TOLERANCE
from rpf_opt.solving.engine.security import Security
from rpf_opt.solving.engine.workspace import Workspace
from rpf_opt.solving.multipliers import Pricing, angle_limits_of, ratings_of
from rpf_opt.tables.period_names import named_periods


def solution(
    workspace: Workspace, outcome: Outcome, checked: Sequence[Any], reviews: Mapping[str, Review]
) -> Result:
    """`reviews` are those of the blocks whose task has one, by the block's name."""
    for grid in workspace.grids:
        grid.iterate.keep()
    pricing, points = Pricing(workspace, outcome), {}
    for block in workspace.blocks:
        tables = reviews.get(block.name, Review()).tables
        points[block.name] = point = replace(take_point(block), tables=tables)
        if layout(block).task.has_cost:
            points[block.name] = replace(point, prices=pricing.of_block(block, point))
    notes = [", ".join([outcome.message, *remarks.reactive_limits(points)])]
    notes += [review.remark for review in reviews.values() if review.remark][: remarks.MOST_REMARKS]
    checks, schedules, reports, device_remarks = {}, {}, {}, []
    if checked:
        names, learned = [block.name for block in checked], is_learned(checked[0])
        found = check_blocks(workspace.model, checked, [points[name] for name in names], learned)
        checks = dict(zip(names, found, strict=True))
    for block, grid in workspace.periods.items():
        device_reports = workspace.device_reports(block, is_solved=True)
        device_remarks += [remark for report in device_reports for remark in report.remarks]
        solved = _schedule(block, grid, device_reports)
        schedules[block.name] = replace(solved, prices=pricing.of_schedule(block))
        if is_learned(block):
            checks[block.name] = check = _check(workspace.model, block, grid, schedules[block.name])
            if check.message:
                notes.append(check.message)
    for block, security in workspace.securities.items():
        reports[block.name] = _report(security, binding := pricing.binding(security), True)
        copies = security.copies
        which = f"the loss of {copies.in_words(binding, 12)}" if len(binding) else "none"
        count = len(copies.outages) + len(copies.generator_outages or ())
        notes.append(f"of {count} outages, {which} binds")
        if security.predicted is not None and security.predicted.count:
            notes.append("the surrogate screened the outages, and exact power flows confirmed them")
    message = "; ".join(notes + device_remarks)
    result = Result("solved", message, outcome.solver, outcome.objective, None, {**points}, checks)
    return with_schedules(replace(result, _outages={**reports}), {**schedules})


def no_answer(workspace: Workspace, status: str, message: str, solver: str) -> Result:
    points = dict.fromkeys(block.name for block in workspace.blocks)
    reports = dict.fromkeys(block.name for block in workspace.securities)
    # An edit that the surrogate ignores may be the very reason that there is no answer.
    checks = {
        block.name: Check(False, None, None, None, message=ignored)
        for block in (*workspace.blocks, *workspace.periods)
        if (ignored := ignored_edits(block))
    }
    result = Result(status, message, solver, _points=points, _checks=checks, _outages=reports)
    return with_schedules(result, dict.fromkeys(block.name for block in workspace.periods))


def least_infeasible(workspace: Workspace, finding: Finding, solver: str) -> Result:
    """The model must stand at that point."""
    points: dict[str, Point] = {
        b.name: replace(take_point(b), slack=None) for b in workspace.blocks
    }
    result = replace(no_answer(workspace, "infeasible", "", solver), _points={**points})
    if finding.stage == Stage.BLOCKS:
        limits = tuple((each.limit, each.weight) for each in finding.clashes)
        message = messages.of_blocks(finding, points, workspace.blocks)
        return replace(result, message=message, _limits=limits)
    if finding.stage == Stage.OUTAGES:
        for block, each in workspace.securities.items():
            in_the_way = finding.alone[each] if len(finding.alone[each]) else finding.missed[each]
            result._outages[block.name] = _report(each, in_the_way, is_solved=False)
    reports = {each: workspace.device_reports(each, is_solved=False) for each in workspace.periods}
    if finding.stage == Stage.PERIODS:
        result = replace(result, message=messages.of_periods(finding, workspace, reports))
    else:
        result = replace(result, message=messages.of_outages(finding, workspace))
    schedules = {}
    for block, grid in workspace.periods.items():
        nearest = _schedule(block, grid, reports[block])
        schedules[block.name] = replace(nearest, misses=finding.misses[grid])
    clashes = [(each.limit, each.period, each.weight) for each in finding.clashes]
    return with_schedules(result, {**schedules}, clashes)


def _schedule(block: Any, grid: GridModel, devices: list[Report]) -> SolvedSchedule:
    periods, iterate, template = periods_of(block), grid.iterate, grid.template
    spans = {name: template.columns[name] for name in LIMITED}
    bounds = {n: Limit(iterate.lower[:, span], iterate.upper[:, span]) for n, span in spans.items()}
    bounds["phi"] = angle_limits_of(iterate)
    costs = np.array([value_of(cost) for cost in block.period_cost.values()], dtype=float)
    return SolvedSchedule(
        template,
        periods.table,
        periods.hours,
        iterate.values.copy(),
        bounds,
        ratings_of(iterate)[0],
        {name: column for report in devices for name, column in report.columns.items()},
        {name: values for report in devices for name, values in report.values.items()},
        {name: each for report in devices for name, each in report.generator_columns.items()},
        costs,
        ~np.any(_outside_range(block, grid), axis=1) if is_learned(block) else None,
        added_cost=value_of(block.cost) - sum(costs.tolist()),
    )


def _report(security: Security, marked: np.ndarray, is_solved: bool) -> OutageReport:
    copies, intact = security.copies, security.intact.iterate
    elements = len(copies.case.branches) + len(copies.case.generators)
    is_marked = np.zeros((len(intact), elements), dtype=bool)
    is_marked[copies.parent(marked), copies.lost(marked)] = True
    listed = np.union1d(copies.listed, copies.lost(security.wanted))
    moves = None
    if copies.template.is_corrective:
        if is_solved:
            security.shorten_moves()
        else:  # The diagnosis has left the moves of other points.
            security.violated(security.wanted)
        moves = np.zeros((len(intact), len(listed), len(copies.case.generators)))
        places = (
            copies.parent(security.wanted),
            np.searchsorted(listed, copies.lost(security.wanted)),
        )
        moves[places] = copies.table.moves[security.wanted]
    return OutageReport(
        copies.template,
        controls=intact.values[:, copies.template.controls].copy(),
        q_bounds=Limit(*intact.generator_limits["gen_q"]),
        moves=moves,
        generators=copies.table.generators_of_parent,
        own_limits=_edited_outage_limits(security),
        listed=listed,
        marked=is_marked,
        is_solved=is_solved,
        has_periods=copies.periods is not None,
    )


def _edited_outage_limits(security: Security) -> np.ndarray:
    """For each period, the limits of each outage whose block a user has opened, by lost element."""
    copies, template, opened = security.copies, security.copies.template, security.opened()
    found: list[dict[int, Limits]] = [{} for _ in range(len(security.intact.iterate))]
    if len(opened):
        ratings = by_end_and_branch(copies.case, ratings_of(opened)[0], unrated=np.inf)
    for k, number in enumerate(opened.numbers.tolist()):
        bounds = dict(template.limits_of_case.bounds)
        for name in ("vm", "phi", "gen_q"):
            span = template.columns[name]
            bounds[name] = Limit(opened.lower[k, span], opened.upper[k, span])
        bounds["flow"] = Limit(np.zeros(ratings[k].shape), ratings[k])
        found[opened.period[k]][int(copies.lost(number))] = Limits(bounds, template.on_current)
    return np.array(found, dtype=object)


def _outside_range(block: Any, grid: GridModel) -> np.ndarray:
    """For each period, the inputs that lie outside the surrogate's training range."""
    periods, controls = periods_of(block), grid.iterate.values[:, grid.template.controls]
    assert periods.surrogate is not None
    trained, inputs = periods.surrogate.trained, periods.surrogate.inputs(controls)
    outside = (inputs < trained.low - TOLERANCE) | (inputs > trained.high + TOLERANCE)
    outside[:, periods.slacks] = False
    return outside


def _check(model: Any, block: Any, grid: GridModel, solved: SolvedSchedule) -> Check:
    """The answer must be exact wherever it lies. The errors are what its last round mended."""
    outside, case, message = _outside_range(block, grid), grid.template.case, ""
    surrogate = periods_of(block).surrogate
    assert surrogate is not None
    names = surrogate.trained.control_names
    if controls := [names[k] for k in np.flatnonzero(outside.any(axis=0))]:
        where = named_periods(periods_of(block).table, np.flatnonzero(outside.any(axis=1)))
        message = "outside the surrogate's training range, which costs only rounds: "
        message += f"{where}, by {listing(controls, 3)}"
    values, spans = grid.iterate.values, grid.template.columns
    before = values if grid.before_step is None else grid.before_step
    in_vm = float(np.abs(values - before)[:, spans["vm"]].max())
    errors = power_errors(case, before, values)
    faults, slack, violation = judge_schedule(model, block, solved, grid.iterate.on)
    if ignored := ignored_edits(block):
        faults = [ignored, *faults]
    message = "; ".join(filter(None, [*faults, message]))
    return Check(not faults, slack * case.base_mva, in_vm, violation, controls, message, *errors)

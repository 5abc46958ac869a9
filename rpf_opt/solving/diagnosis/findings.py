"""Run the elastic rounds, stage by stage, and name what they find."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.blocks.layout import on_exact_physics
from rpf_opt.blocks.roles import Role
from rpf_opt.errors import InputError
from rpf_opt.nlp.components import read, switched, variables_in, write
from rpf_opt.nlp.structure import active
from rpf_opt.solving.diagnosis.elastic import RHO_WEIGHT, ElasticRounds, Stage
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.iterate import TOLERANCE
from rpf_opt.solving.engine.screening import USUAL_WIDTH
from rpf_opt.solving.engine.security import Security
from rpf_opt.solving.engine.study import Study

_NOTABLE = 1e-3  # of a copy's miss, or of the largest sensitivity of rho


class Clash(NamedTuple):
    limit: str
    grid: GridModel | None  # the intact one
    period: int | None
    weight: float  # its part in its copy's miss, or the fall in rho per unit of easing


@dataclass(eq=False)
class Finding:
    """Of the least infeasible point, which is then loaded."""

    stage: Stage
    miss: float = 0.0  # the largest residual, or share of a limit's width
    clashes: list[Clash] = field(default_factory=list)  # the strongest first
    misses: dict[GridModel, np.ndarray] = field(default_factory=dict)  # by period, in p.u.
    missed: dict[Security, np.ndarray] = field(default_factory=dict)  # the copies' numbers
    alone: dict[Security, np.ndarray] = field(default_factory=dict)  # even without other outages
    conflict: str = ""  # why there is no such point


def diagnose(study: Study, defaults: Mapping[str, Any], intact_holds: bool) -> Finding | None:
    """The first stage that misses, or else the last. None if the point cannot be found."""
    securities = [each for each in study.securities.values() if len(each.grid.iterate)]
    first = Stage.PERIODS if study.periods else Stage.BLOCKS
    stages = [first] * (not (intact_holds and securities)) + [Stage.OUTAGES] * bool(securities)
    with ExitStack() as stack:
        for objective in active(study.model, pyo.Objective):
            stack.enter_context(switched(objective, False))
        try:
            for stage in stages:
                finding = _find(study, defaults, stage)
                if finding is None or finding.conflict or finding.miss > TOLERANCE:
                    break
        except InputError:  # the model has something that only the other solver takes
            return None
    return finding


def _run(
    study: Study, defaults: Mapping[str, Any], stage: Stage, securities: list[Security]
) -> tuple[ElasticRounds, Any]:
    """If slopes do not find the point, the full model tries."""
    for is_last_try in (False, True):
        rounds = ElasticRounds(study, defaults, stage, is_last_try, securities)
        if (outcome := rounds.run()).solved:
            break
        study.use_full_model()
    return rounds, outcome


def _find(study: Study, defaults: Mapping[str, Any], stage: Stage) -> Finding | None:
    securities = list(study.securities.values()) if stage == Stage.OUTAGES else []
    with on_exact_physics(study.blocks if stage == Stage.BLOCKS else []):
        rounds, outcome = _run(study, defaults, stage, securities)
    if not outcome.solved:
        return (
            Finding(stage, conflict=outcome.message)
            if outcome.ending == Ending.infeasible
            else None
        )
    if rounds.largest <= TOLERANCE:
        return Finding(stage, rounds.largest)
    finding = Finding(stage, rounds.largest)
    finding.misses = {grid: np.zeros(len(grid.iterate)) for grid in study.intact}
    for grid in rounds.elastic:
        np.maximum.at(
            finding.misses[grid.intact or grid], grid.iterate.period, _misses(rounds, grid)
        )
    _name_clashes(rounds, finding)
    finding.missed = {
        s: s.grid.iterate.numbers[rounds.needs_of(s.grid) > rounds.floor] for s in securities
    }
    variables = active(study.model, pyo.Var)
    nearest, values = read(variables), [grid.iterate.values.copy() for grid in study.intact]
    suspects = {s: np.union1d(s.violated(s.wanted).index, own) for s, own in finding.missed.items()}
    finding.alone = {
        each: _unsecurable(study, defaults, each, own) for each, own in suspects.items()
    }
    write(variables, [None if np.isnan(each) else each for each in nearest.tolist()])
    for grid, own in zip(study.intact, values, strict=True):
        grid.iterate.values = own
    return finding


def _misses(rounds: ElasticRounds, grid: GridModel) -> np.ndarray:
    iterate, needs = grid.iterate, rounds.needs_of(grid)
    beyond = np.maximum(iterate.lower - iterate.values, iterate.values - iterate.upper).max(axis=1)
    excess = np.maximum(grid.check_limits(np.full(len(iterate), np.inf))[0], beyond)
    return np.where(
        needs > rounds.floor, np.where(excess > TOLERANCE, excess, USUAL_WIDTH * needs), 0.0
    )


def _unsecurable(
    study: Study, defaults: Mapping[str, Any], security: Security, suspects: np.ndarray
) -> np.ndarray:
    """Try each branch alone. The point that secures one clears every other that passes there."""
    wanted, found, kept = security.wanted, [suspects[:0]], security.grid.iterate
    while len(suspects):
        lost = security.copies.split(suspects[0])[1]
        is_own = security.copies.split(suspects)[1] == lost
        security.wanted = wanted[security.copies.split(wanted)[1] == lost]
        security.use(suspects[is_own], anew=True)
        rounds, outcome = _run(study, defaults, Stage.OUTAGES, [security])
        numbers, suspects = security.grid.iterate.numbers, suspects[~is_own]
        found.append(
            numbers[rounds.needs_of(security.grid) > rounds.floor] if outcome.solved else numbers
        )
        if outcome.solved:
            left = np.union1d(security.violated(suspects).index, security.needed)
            still = np.isin(security.copies.split(suspects)[1], security.copies.split(left)[1])
            suspects = suspects[still]
    security.wanted, security.grid.iterate = wanted, kept
    return np.concatenate(found)


def _name_clashes(rounds: ElasticRounds, finding: Finding) -> None:
    of_blocks = rounds.stage == Stage.BLOCKS
    weights = np.abs(rounds.duals * rounds.give)
    for source in np.flatnonzero(weights > (1e-7 if of_blocks else _NOTABLE)).tolist():
        if (found := _describe(rounds, source)) is None:
            continue
        finding.clashes.append(
            Clash(*found, float(weights[source]) / (RHO_WEIGHT if of_blocks else 1))
        )
        _, grid, period = found
        if source < len(rounds.roles) and grid is not None and (group := rounds.group[source]) >= 0:
            miss = rounds.needs[group] * rounds.give[source] * (rounds.needs[group] > rounds.floor)
            finding.misses[grid][period] = max(finding.misses[grid][period], miss)
    finding.clashes.sort(key=lambda each: -each.weight)
    least = _NOTABLE * max((each.weight for each in finding.clashes), default=0.0)
    finding.clashes = [each for each in finding.clashes if each.weight > least]


def _describe(
    rounds: ElasticRounds, source: int
) -> tuple[str, GridModel | None, int | None] | None:
    """A row of the program, or a variable after them, unless it is no limit."""
    assembly, is_upper = rounds.assembly, bool(rounds.duals[source] < 0)
    problem, data, relation = assembly.problem, assembly.data, "<=" if is_upper else ">="
    if source < len(problem.constraints):
        group, constraint = rounds.group[source], problem.constraints[source]
        gave_way = (
            rounds.stage != Stage.BLOCKS and group >= 0 and rounds.needs[group] > rounds.floor
        )
        is_limit = gave_way or rounds.roles[source] in (Role.LIMIT, Role.USER)
        return (
            (constraint.name, *_place(rounds, variables_in(constraint.expr))) if is_limit else None
        )
    if (number := source - assembly.program.count) < 0:
        owner = int(np.searchsorted(assembly.firsts, source, side="right")) - 1
        share, k = assembly.shares[owner], source - assembly.firsts[owner]
        if not (share.is_limit()[k] or rounds.group[source] >= 0):
            return None
        iterate, copy, row = share.iterate, share.copy[k], share.row[k]
        name = iterate.row_name(copy, row)
        if iterate.column_of(row) >= 0:
            name += f" {relation} {iterate.row_bounds(copy, row)[is_upper]:.4g}"
        return name, share.grid.intact or share.grid, int(iterate.period[copy])
    end = (data.upper if is_upper else data.lower)[number]
    if (end - rounds.x[number]) * (1 if is_upper else -1) > 1e-4:  # the trust region, or a remnant
        return None
    for share in assembly.shares:
        for k in np.flatnonzero(share.numbers == number):
            copy, column = (each[k] for each in share.places)
            name = f"{share.iterate.variable_name(copy, column)} {relation} {end:.4g}"
            is_wide = share.grid.is_elastic and share.has_row()[k]
            return (
                None
                if is_wide
                else (name, share.grid.intact or share.grid, int(share.iterate.period[copy]))
            )
    variable = problem.free[number]
    return f"{variable.name} {relation} {end:.4g}", *_place(rounds, [variable])


def _place(rounds: ElasticRounds, variables: Any) -> tuple[GridModel | None, int | None]:
    """The schedule of these variables, and their last period."""
    variables = list(variables)
    for block, grid in rounds.study.periods.items():
        indices = [each.index() for each in variables if each.parent_block() is block]
        owners = (each.parent_block() for each in variables)
        indices += [
            each.index() for each in owners if each is not None and each.parent_block() is block
        ]
        if periods := [index[0] for index in indices if isinstance(index, tuple)]:
            return grid, max(periods)
    return None, None

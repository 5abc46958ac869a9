"""Run the elastic rounds, stage by stage, and gather what they find."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.blocks.layout import layout, on_exact_physics
from rpf_opt.blocks.power_flow import rounded_reactive_limits
from rpf_opt.errors import InputError
from rpf_opt.grid.base_power import power_scale
from rpf_opt.nlp import deadline
from rpf_opt.nlp.components import switched, write
from rpf_opt.nlp.structure import active
from rpf_opt.solving.diagnosis.clashes import Clash, clashes
from rpf_opt.solving.diagnosis.elastic import ElasticRounds, Stage
from rpf_opt.solving.diagnosis.misses import Miss, by_period, misses
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.iterate import TOLERANCE
from rpf_opt.solving.engine.methods import FullSpace
from rpf_opt.solving.engine.security import Security
from rpf_opt.solving.engine.workspace import Workspace

# As shares of a grid's `power_scale`. From a distant start, IPOPT converges only with wide corners.
_CORNER_WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4)


@dataclass(eq=False)
class Finding:
    """Of the least infeasible point, which is then loaded."""

    stage: Stage
    miss: float = 0.0  # the largest residual, or share of a limit's width
    clashes: list[Clash] = field(default_factory=list)  # the strongest first
    misses: dict[GridModel, np.ndarray] = field(default_factory=dict)  # by period, in p.u.
    worst: Miss | None = None
    missed: dict[Security, np.ndarray] = field(default_factory=dict)  # the copies' numbers
    alone: dict[Security, np.ndarray] = field(default_factory=dict)  # even without other outages
    conflict: str = ""  # why there is no such point


def diagnose(
    workspace: Workspace, defaults: Mapping[str, Any], intact_holds: bool
) -> Finding | None:
    """The first stage that misses, or else the last. None if the point cannot be found."""
    securities = [each for each in workspace.securities.values() if len(each.grid.iterate)]
    first = Stage.PERIODS if workspace.periods else Stage.BLOCKS
    stages = [first]
    if securities:
        stages = [Stage.OUTAGES] if intact_holds else [first, Stage.OUTAGES]
    with ExitStack() as stack:
        for objective in active(workspace.model, pyo.Objective):
            stack.enter_context(switched(objective, False))
        # Outages that cannot hold come by the dozen, which is far quicker in the reduced space.
        for grid in (each.grid for each in securities):
            if workspace.settings.may_reduce_outages and isinstance(grid.method, FullSpace):
                stack.callback(setattr, grid, "method", grid.method)
                grid.method = grid.method.in_reduced_space()
        try:
            for stage in stages:
                finding = _find(workspace, defaults, stage)
                if finding is None or finding.conflict or finding.miss > TOLERANCE:
                    break
        except InputError:  # the model has something that only the other solver takes
            return None
    return finding


def _run(
    workspace: Workspace, defaults: Mapping[str, Any], stage: Stage, securities: list[Security]
) -> tuple[ElasticRounds, Any]:
    """If the reduced space does not find the point, the full space tries."""
    for is_last_try in (False, True):
        rounds = ElasticRounds(workspace, defaults, stage, is_last_try, securities)
        if (outcome := rounds.run()).solved or deadline.has_passed():
            break
        workspace.use_full_space()
    return rounds, outcome


def _run_with_narrowing_corners(
    workspace: Workspace, defaults: Mapping[str, Any]
) -> tuple[ElasticRounds, Any]:
    """For power flows with reactive limits. Each run starts from the last one's point.

    If a run fails, the one before it stands, provided that its corners cannot explain its miss.
    """
    scale = max(power_scale(layout(block).case) for block in workspace.blocks)
    clear_miss = None
    for share in _CORNER_WIDTHS:
        with rounded_reactive_limits(workspace.blocks, share):
            rounds, outcome = _run(workspace, defaults, Stage.BLOCKS, [])
        if not outcome.solved and (clear_miss or deadline.has_passed()):
            return clear_miss or (rounds, outcome)
        if outcome.solved:
            clear_miss = (rounds, outcome) if rounds.largest > share * scale else None
    return rounds, outcome


def _find(workspace: Workspace, defaults: Mapping[str, Any], stage: Stage) -> Finding | None:
    securities = list(workspace.securities.values()) if stage == Stage.OUTAGES else []
    blocks = workspace.blocks if stage == Stage.BLOCKS else []
    with on_exact_physics(blocks):
        if any(layout(block).q_limits for block in blocks):
            rounds, outcome = _run_with_narrowing_corners(workspace, defaults)
        else:
            rounds, outcome = _run(workspace, defaults, stage, securities)
    if not outcome.solved:
        is_proven = outcome.ending == Ending.infeasible
        return Finding(stage, conflict=outcome.message) if is_proven else None
    if rounds.largest <= TOLERANCE:
        return Finding(stage, rounds.largest)
    finding = Finding(stage, rounds.largest, clashes(rounds))
    if stage != Stage.BLOCKS:
        found = misses(rounds, finding.clashes)
        finding.misses = by_period(found, workspace.intact)
        finding.worst = max(found, key=lambda each: each.severity, default=None)
    finding.missed = {each: rounds.missed(each.grid) for each in securities}
    suspects = {s: np.union1d(s.violated(s.wanted).index, own) for s, own in finding.missed.items()}
    variables = active(workspace.model, pyo.Var)
    nearest = [each.value for each in variables]
    values = [grid.iterate.values.copy() for grid in workspace.intact]
    for security, own in suspects.items():
        finding.alone[security] = _unsecurable(workspace, defaults, security, own)
    if suspects and deadline.has_passed():  # an untried outage would look unsecurable
        return None
    write(variables, nearest)
    for grid, own in zip(workspace.intact, values, strict=True):
        grid.iterate.values = own
    return finding


def _unsecurable(
    workspace: Workspace, defaults: Mapping[str, Any], security: Security, suspects: np.ndarray
) -> np.ndarray:
    """Try each outage alone. The point that secures one clears every other that passes there."""
    wanted, found, kept = security.wanted, [suspects[:0]], security.grid.iterate
    lost = security.copies.lost
    while len(suspects) and not deadline.has_passed():
        is_own = lost(suspects) == lost(suspects[0])
        security.wanted = wanted[lost(wanted) == lost(suspects[0])]
        security.use(suspects[is_own], anew=True)
        rounds, outcome = _run(workspace, defaults, Stage.OUTAGES, [security])
        found.append(rounds.missed(security.grid) if outcome.solved else suspects[is_own])
        suspects = suspects[~is_own]
        if outcome.solved:
            left = np.union1d(security.violated(suspects).index, security.needed)
            suspects = suspects[np.isin(lost(suspects), lost(left))]
    security.wanted, security.grid.iterate = wanted, kept
    return np.concatenate(found)

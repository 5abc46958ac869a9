"""The limits that have a dual at the least infeasible point, by name."""

from typing import Any, NamedTuple

import numpy as np

from rpf_opt.nlp.components import variables_in
from rpf_opt.nlp.roles import Role
from rpf_opt.solving.diagnosis.elastic import RHO_WEIGHT, ElasticRounds, Stage
from rpf_opt.solving.engine.assembly import GridPart
from rpf_opt.solving.engine.grid_model import GridModel

_NOTABLE = 1e-3  # share of a copy's miss, or of the largest sensitivity of rho
_LEAST_SENSITIVITY = 1e-7  # of the weighted rho: a smaller one is what the solver's barrier leaves
_AT_A_BOUND = 1e-4  # p.u.


class Clash(NamedTuple):
    limit: str
    grid: GridModel | None = None  # the intact one
    period: int | None = None
    miss: float = 0.0  # of one of the model's own rows
    share: float = 0.0  # that miss, as a share of the row's width
    weight: float = 0.0  # its part in its copy's miss, or the fall in rho per unit of easing


def clashes(rounds: ElasticRounds) -> list[Clash]:
    """The strongest first."""
    of_blocks, found = rounds.stage == Stage.BLOCKS, []
    weights = np.abs(rounds.duals * rounds.give)
    for source in np.flatnonzero(
        weights > (_LEAST_SENSITIVITY if of_blocks else _NOTABLE)
    ).tolist():
        describe = _of_copy if source < rounds.assembly.program.count else _of_variable
        if clash := (_of_model if source < len(rounds.roles) else describe)(rounds, source):
            weight = float(weights[source]) / (RHO_WEIGHT if of_blocks else 1)
            found.append(clash._replace(weight=weight))
    found.sort(key=lambda each: -each.weight)
    return [each for each in found if each.weight > _NOTABLE * found[0].weight]


def _of_model(rounds: ElasticRounds, source: int) -> Clash | None:
    group, constraint = rounds.group[source], rounds.assembly.problem.constraints[source]
    need = rounds.needs[group] if group >= 0 and rounds.stage != Stage.BLOCKS else 0.0
    miss = need * rounds.give[source] if need > rounds.floor else 0.0
    if not (miss or rounds.roles[source] in (Role.LIMIT, Role.USER)):
        return None
    return Clash(constraint.name, *_place(rounds, variables_in(constraint.expr)), miss, need)


def _of_copy(rounds: ElasticRounds, source: int) -> Clash | None:
    owner = int(np.searchsorted(rounds.assembly.first_rows, source, side="right")) - 1
    part, k = rounds.assembly.parts[owner], source - rounds.assembly.first_rows[owner]
    if not (part.is_limit()[k] or rounds.group[source] >= 0):
        return None
    iterate, copy, row = part.iterate, part.copy[k], part.row[k]
    name = iterate.row_name(copy, row)
    if iterate.column_of(row) >= 0:
        name += _end(rounds, source, *iterate.row_bounds(copy, row))
    return _in(part, copy, name)


def _of_variable(rounds: ElasticRounds, source: int) -> Clash | None:
    assembly, number = rounds.assembly, source - rounds.assembly.program.count
    low, value, high = assembly.data.lower[number], rounds.x[number], assembly.data.upper[number]
    if (high - value if rounds.duals[source] < 0 else value - low) > _AT_A_BOUND:
        return None  # the trust region holds it, or the dual is a remnant
    end = _end(rounds, source, low, high)
    for part in assembly.parts:
        for k in np.flatnonzero(part.numbers == number):
            copy, column = (each[k] for each in part.places)
            if part.grid.method.limits_give_way and part.has_row()[k]:
                return None  # its limits are a row, and this bound only keeps the physics sound
            return _in(part, copy, part.iterate.variable_name(copy, column) + end)
    variable = assembly.problem.free[number]
    if getattr(variable.parent_component(), "is_a_status", False):
        return None  # That it lies between 0 and 1 is no limit that a user could ease.
    return Clash(variable.name + end, *_place(rounds, [variable]))


def _end(rounds: ElasticRounds, source: int, low: Any, high: Any) -> str:
    return f" <= {high:.4g}" if rounds.duals[source] < 0 else f" >= {low:.4g}"


def _in(part: GridPart, copy: int, name: str) -> Clash:
    return Clash(name, part.grid.intact or part.grid, int(part.iterate.period[copy]))


def _place(rounds: ElasticRounds, variables: list[Any]) -> tuple[GridModel | None, int | None]:
    """The schedule of these variables, or of their outages' blocks, and their last period."""
    parts = variables + [each.parent_block() for each in variables]
    for block, grid in rounds.workspace.periods.items():
        indices = [
            each.index() for each in parts if each is not None and each.parent_block() is block
        ]
        if periods := [index[0] for index in indices if isinstance(index, tuple)]:
            return grid, max(periods)
    return None, None

"""The periods that miss their limits, and the names of the limits that clash."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import identify_variables

from rpf_opt.nlp.problem import Data
from rpf_opt.solving.schedules.assembly import Assembly
from rpf_opt.solving.schedules.draft import Draft


class Clash(NamedTuple):
    limit: str
    draft: Draft | None
    period: int | None
    relief: float  # the limit's part in its period's miss; those of the eased limits sum to 1


@dataclass(frozen=True, eq=False)
class Conflict:
    misses: dict[Draft, np.ndarray]  # by how much each period misses its limits, in p.u.
    largest: float  # of those, and of the misses of other constraints
    clashes: list[Clash]  # the strongest first
    beyond_reach: bool  # whether the end of a surrogate's range is among them


def clash(assembly: Assembly, data: Data, source: int, relief: float) -> Clash:
    """For a row of the program, or a variable after them. `relief` is below 0 at an upper limit."""
    problem, shares, is_upper = assembly.problem, assembly.shares, relief < 0
    relation, relief = "<=" if is_upper else ">=", abs(relief)
    if source < len(problem.constraints):
        constraint = problem.constraints[source]
        return Clash(
            constraint.name, *_place(assembly, identify_variables(constraint.expr)), relief
        )
    if (column := source - len(data.row_lower)) >= 0:
        end = f" {relation} {(data.upper if is_upper else data.lower)[column]:.4g}"
        if column < len(problem.free):
            variable = problem.free[column]
            return Clash(variable.name + end, *_place(assembly, [variable]), relief)
        share = next(each for each in shares if column in each.numbers)
        period, k = np.argwhere(share.column == column)[0].tolist()
        return Clash(share.draft.variable_name(period, k) + end, share.draft, period, relief)
    firsts = np.cumsum([len(problem.constraints), *(len(each.row) for each in shares)])
    owner = int(np.searchsorted(firsts, source, side="right")) - 1
    share, k = shares[owner], source - firsts[owner]
    period, row = int(share.period[k]), int(share.row[k])
    name = share.draft.row_name(period, row)
    if row >= share.draft.template.voltage_rows.start:
        name += f" {relation} {(share.row_upper if is_upper else share.row_lower)[k]:.4g}"
    return Clash(name, share.draft, period, relief)


def _place(assembly: Assembly, variables: Any) -> tuple[Draft | None, int | None]:
    """The schedule of these variables, and their last period."""
    variables = list(variables)
    for draft in (each.draft for each in assembly.shares):
        indices = [each.index() for each in variables if each.parent_block() is draft.block]
        if periods := [index[0] for index in indices if isinstance(index, tuple)]:
            return draft, max(periods)
    return None, None

"""Let a search for integers see what a unit's status is worth after an outage.

A solve with fixed integers simply leaves the units that are off out of each outage. The search
needs that as rows in the status `on`. A product such as `on * p` would count a unit's loss twice,
since its p falls to 0 as well. So after an outage too, the status only scales the unit's limits.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from rpf_opt.nlp.components import variables_in
from rpf_opt.nlp.integers.relaxed import Follower
from rpf_opt.nlp.structure import active
from rpf_opt.solving.engine.assembly import GridPart
from rpf_opt.solving.engine.iterate import Iterate
from rpf_opt.solving.engine.methods import FullSpace
from rpf_opt.solving.engine.security import Security

# In p.u.: no voltage changes by more in an outage. It bounds the power that a droop can ask for.
_LARGEST_VOLTAGE_CHANGE = 0.5


class _ScaledLimit(NamedTuple):
    """`side * (variable - limit * on) <= 0`, for a variable of one outage."""

    copy: int
    column: int  # in the template
    status: int  # the program's column of `on`
    side: int
    limit: float


class SwitchedUnits:
    """Of one block's outages. It edits their arrays, which must serve no solve afterwards.

    `known` has the program's column of each free variable of the model, by its id. `earlier` are
    the outages that other solves have needed, which this commitment may not need but the next may.
    """

    def __init__(
        self, security: Security, model: Any, known: Mapping[int, int], earlier: np.ndarray
    ) -> None:
        self.grid = grid = security.grid
        self._limits: list[_ScaledLimit] = []
        self._followers: list[tuple[int, Follower]] = []  # by copy, in the template's columns
        statuses = _statuses(security.intact.iterate, model, known)
        if (statuses < 0).all():
            return
        # Sensitivities, and a choice of ratings, would hold only for the units that are on now.
        grid.method = FullSpace()
        security.use(np.union1d(grid.iterate.numbers, earlier), anew=True)
        grid.linearise()
        statuses = statuses[grid.iterate.period]
        runs = grid.iterate.values[:, grid.template.columns["runs"]] > 0
        for copy, unit in np.argwhere((statuses >= 0) & runs).tolist():
            self._switch(copy, unit, int(statuses[copy, unit]))

    def __bool__(self) -> bool:
        return bool(self._limits or self._followers)

    def _switch(self, copy: int, unit: int, status: int) -> None:
        iterate, template = self.grid.iterate, self.grid.template
        column = {name: span.start + unit for name, span in template.columns.items()}
        if iterate.values[copy, column["droops"]]:
            self._scale_limits(copy, column["gen_q"], status)
            # While the unit is off, this added reactive power frees it of its droop.
            reach = _LARGEST_VOLTAGE_CHANGE * float(template.case.generators.k_v[unit])
            self._follow(copy, Follower(column["held_q"], status, (-reach, reach), (0.0, 0.0)))
        else:
            self._scale_limits(copy, column["held_q"], status)
        if template.is_corrective:
            self._scale_limits(copy, column["move"], status)
            self._scale_limits(copy, column["output"], status)
        else:  # A unit that is off takes no share of the slack.
            self._follow(copy, Follower(column["runs"], status, (0.0, 0.0), (1.0, 1.0)))

    def _scale_limits(self, copy: int, column: int, status: int) -> None:
        iterate = self.grid.iterate
        for side, ends, widest in ((-1, iterate.lower, min), (1, iterate.upper, max)):
            if (limit := float(ends[copy, column])) and np.isfinite(limit):
                self._limits.append(_ScaledLimit(copy, column, status, side, limit))
                ends[copy, column] = widest(limit, 0.0)

    def _follow(self, copy: int, follower: Follower) -> None:
        iterate, ends = self.grid.iterate, (*follower.if_off, *follower.if_on)
        iterate.lower[copy, follower.column], iterate.upper[copy, follower.column] = (
            min(ends),
            max(ends),
        )
        self._followers.append((copy, follower))

    def rows(self, part: GridPart, size: int) -> sparse.coo_array:
        """In the columns of a program that has this `part`. Each row must be at most 0."""
        limits = [each for each in self._limits if part.column[each.copy, each.column] >= 0]
        columns = [(part.column[each.copy, each.column], each.status) for each in limits]
        values = [(each.side, -each.side * each.limit) for each in limits]
        places = np.repeat(np.arange(len(limits)), 2), np.ravel(columns).astype(np.int64)
        return sparse.coo_array((np.ravel(values), places), (len(limits), size))

    def followers(self, part: GridPart) -> Iterator[Follower]:
        for copy, follower in self._followers:
            yield follower._replace(column=int(part.column[copy, follower.column]))


def _statuses(intact: Iterate, model: Any, known: Mapping[int, int]) -> np.ndarray:
    """By period and generator, the column of `on` in rows such as `q <= q_max * on`, or -1."""
    made, (copy, column) = intact.copies.made_in(intact.numbers)
    places = {id(variable): place for variable, *place in zip(made, copy, column, strict=True)}
    found = np.full(intact.values.shape, -1)
    for row in active(model, pyo.Constraint):
        variables = variables_in(row.expr)
        if len(variables) != 2 or sum(id(each) in places for each in variables) != 1:
            continue
        power, status = sorted(variables, key=lambda each: id(each) not in places)
        body = generate_standard_repn(row.body, quadratic=False)
        if status.bounds == (0, 1) and body.is_linear() and body.constant in (row.lb, row.ub):
            found[*places[id(power)]] = known.get(id(status), -1)
    spans = intact.template.columns
    # A unit without a reactive range has only the rows of its active power.
    has_no_q = ~intact.movable[:, spans["gen_q"]]
    return np.where(has_no_q, found[:, spans["gen_p"]], found[:, spans["gen_q"]])

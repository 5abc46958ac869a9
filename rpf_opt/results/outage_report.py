"""A secure block's N-1 table at its answer. It is worked out when someone asks for it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from rpf_opt.exact.outage_table import Screening, chunks, worst_first
from rpf_opt.exact.outages import Outage, OutageFlows
from rpf_opt.grid.limits import Limit
from rpf_opt.grid.switches import GeneratorSwitches
from rpf_opt.grid.template import Template


@dataclass(frozen=True, eq=False)
class OutageReport:
    """The arrays have a row to a period. `marked` outages bind, or else are in the way."""

    template: Template
    controls: np.ndarray
    q_bounds: Limit
    generators: GeneratorSwitches
    own_limits: np.ndarray  # of dicts: the limits of an outage that a user may have edited
    moves: np.ndarray | None  # with corrective action: by listed element and by generator, in p.u.
    listed: np.ndarray  # the lost elements, as the table of contingencies numbers them
    marked: np.ndarray  # by element
    is_solved: bool
    has_periods: bool

    def of_period(self, period: int) -> "OutageReport":
        return replace(
            self,
            controls=self.controls[[period]],
            q_bounds=Limit(*(end[[period]] for end in self.q_bounds)),
            generators=self.generators.at([period]),
            own_limits=self.own_limits[[period]],
            marked=self.marked[[period]],
            moves=None if self.moves is None else self.moves[[period]],
            has_periods=False,
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        tables = {period: self._table(period) for period in range(len(self.controls))}
        if not self.has_periods:
            return tables[0]
        has_generators = (self.listed >= len(self.template.case.branches)).any()
        for table in tables.values():
            table.index = table.number.rename("branch")
            if has_generators:
                table.index = (table.element + " " + table.number.astype(str)).rename("outage")
        return pd.concat(tables, names=["period"])

    def _outage(self, element: int) -> Outage:
        branches = len(self.template.case.branches)
        return (
            Outage("branch", element)
            if element < branches
            else Outage("generator", element - branches)
        )

    def _table(self, period: int) -> pd.DataFrame:
        case, limits = self.template.case, self.template.limits_of_case
        bounds = limits.bounds | {"gen_q": Limit(*(end[period] for end in self.q_bounds))}
        outages = {element: self._outage(element) for element in self.listed.tolist()}
        moves = (
            {}
            if self.moves is None
            else dict(zip(outages.values(), self.moves[period], strict=True))
        )
        study = OutageFlows(
            case,
            self.controls[period],
            self.template.slack,
            generators=self.generators.at(period),
            moves=moves,
        )
        screening = Screening(study, replace(limits, bounds=bounds), not self.is_solved)
        own_limits = self.own_limits[period]
        usual = [outage for element, outage in outages.items() if element not in own_limits]
        parts = list(map(screening, chunks(screening, usual).values()))
        for element, own in own_limits.items():
            parts.append(replace(screening, limits=own)([self._outage(element)]))
        table = worst_first(parts)
        pairs = zip(table.element, table.number.tolist(), strict=True)
        elements = [
            case.require(kind, number) + (len(case.branches) if kind == "generator" else 0)
            for kind, number in pairs
        ]
        marked = self.marked[period, elements]
        table = table.assign(binding=marked) if self.is_solved else table.assign(securable=~marked)
        if self.moves is None:
            return table
        return table.join(
            self._move_columns(self.moves[period, np.searchsorted(self.listed, elements)])
        )

    def _move_columns(self, moves: np.ndarray) -> pd.DataFrame:
        """What the generators raise in all, and then the move of each that may make one."""
        case, may_move = self.template.case, self.template.moves > 0
        names = [f"move_mw[{g}]" for g in case.generators.number[may_move]]
        table = pd.DataFrame(case.base_mva * moves[:, may_move], columns=names)
        table.insert(0, "raised_mw", table.clip(lower=0).sum(axis=1))
        return table

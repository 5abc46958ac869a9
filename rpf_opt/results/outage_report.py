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
    listed: np.ndarray  # the branches' positions
    marked: np.ndarray  # by branch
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
            has_periods=False,
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        tables = {period: self._table(period) for period in range(len(self.controls))}
        if not self.has_periods:
            return tables[0]
        by_branch = {t: each.set_index(each.number.rename("branch")) for t, each in tables.items()}
        return pd.concat(by_branch, names=["period"])

    def _table(self, period: int) -> pd.DataFrame:
        case, limits = self.template.case, self.template.limits_of_case
        bounds = limits.bounds | {"gen_q": Limit(*(end[period] for end in self.q_bounds))}
        generators = self.generators.at(period)
        study = OutageFlows(case, self.controls[period], self.template.slack, generators=generators)
        screening = Screening(study, replace(limits, bounds=bounds), not self.is_solved)
        own_limits = self.own_limits[period]
        usual = [Outage("branch", k) for k in self.listed.tolist() if k not in own_limits]
        parts = list(map(screening, chunks(screening, usual).values()))
        for branch, own in own_limits.items():
            parts.append(replace(screening, limits=own)([Outage("branch", branch)]))
        table = worst_first(parts)
        marked = table.number.isin(case.branches.number[self.marked[period]])
        return table.assign(binding=marked) if self.is_solved else table.assign(securable=~marked)

"""Load shedding: any load may go unserved at a price, and keeps its power factor."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.devices.device import CostTerms, Device, Report, Restrictions
from rpf_opt.grid.base_power import power_scale
from rpf_opt.nlp.components import read, total
from rpf_opt.nlp.roles import Role, constraints
from rpf_opt.tables.period_names import named_periods
from rpf_opt.tables.periods import Periods

# As a share of the grid's `power_scale`: less than this is what the solver's tolerance leaves.
_NEGLIGIBLE = 1e-7


class Shedding(Device):
    """`price` is in $/MWh. A load that feeds in, or that the schedule decides, is never shed."""

    def __init__(self, price: float) -> None:
        self._price = price

    def build(self, schedule: Any, table: Periods, hours: np.ndarray) -> CostTerms:
        self._table, self._hours = table, hours
        schedule.shed = pyo.Var(schedule.periods, schedule.loads, initialize=0.0)
        laws = {}
        for (t, bus), shed in schedule.shed.items():
            p, q = schedule.load_p[t, bus], schedule.load_q[t, bus]
            shed.bounds = 0.0, max(p.value, 0.0) if p.fixed else 0.0
            if not shed.ub:
                continue
            laws[t, bus, "p"] = p + shed == p.value
            if q.fixed and q.value:
                laws[t, bus, "q"] = q + q.value / p.value * shed == q.value
                q.unfix()
            p.unfix()
        schedule.served_load = constraints(Role.LAW, laws)
        rate = self._price * table.case.base_mva
        return {
            t: [rate * total([schedule.shed[t, bus] for bus in schedule.loads])]
            for t in schedule.periods
        }

    def report(self, schedule: Any, restrictions: Restrictions, is_solved: bool) -> Report:
        case = self._table.case
        shed = read(list(schedule.shed.values())).reshape(len(self._hours), -1)
        shed_mw = case.base_mva * np.where(shed > _NEGLIGIBLE * power_scale(case), shed, 0.0).sum(
            axis=1
        )
        remarks = []
        if shed_mw.any():
            where = named_periods(self._table, np.flatnonzero(shed_mw))
            remarks.append(f"{shed_mw @ self._hours:.6g} MWh of load is shed, in {where}")
        return Report(columns={"shed_mw": shed_mw}, remarks=remarks)

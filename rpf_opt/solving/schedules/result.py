"""What `solve` returns for a model with a schedule."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.grid.case import Case
from rpf_opt.solving import display
from rpf_opt.solving.point import Point
from rpf_opt.solving.result import Result, records
from rpf_opt.solving.schedules import tables
from rpf_opt.solving.schedules.conflicts import Clash
from rpf_opt.solving.schedules.plan import Plan

_WHOLE = 48  # periods, up to which every row is shown


@dataclass(frozen=True, eq=False, repr=False)
class ScheduleResult(Result):
    """`cost` is in $ over all periods, and `result[t]` is the result of one period.

    `controls` and `voltages` have a row to a period, as have the tables `periods`, `energy_mwh`
    and `lmp`. The usual tables have the period as their first index. If it is infeasible, they
    describe the least infeasible schedule. With several blocks, take `result[block]` first.
    """

    _plans: dict[str, Plan | None] = field(default_factory=dict)
    _clashes: tuple[tuple[str, int | None, float], ...] = ()

    def __getitem__(self, key: Any) -> Result:
        if isinstance(key, Integral) and not isinstance(key, bool):
            return self._period(int(key))
        name = key if isinstance(key, str) else getattr(key, "name", None)
        names = [each for each in self._names if f"{each}.".startswith(f"{name}.")]
        if not names:
            raise KeyError(f"{name} was not solved; the result has {listing(self._names)}")
        part = replace(
            self,
            unpolished=self.unpolished and self.unpolished[key],
            _points={each: self._points[each] for each in names if each in self._points},
            _checks={each: self._checks[each] for each in names if each in self._checks},
            _plans={each: self._plans[each] for each in names if each in self._plans},
        )
        return part if part._plans else Result(**_common(part))

    def __iter__(self) -> Iterator[Result]:
        return map(self._period, range(len(self._require_plan().hours)))

    def _period(self, period: int) -> Result:
        plan, name = self._require_plan(), self._names[0]
        count = len(plan.hours)
        if not -count <= period < count:
            raise IndexError(f"there is no period {period}; they count from 0 to {count - 1}")
        points: dict[str, Point | None] = {f"{name}[{period % count}]": plan.point(period)}
        return Result(self.status, self.message, self.solver, None, None, points, self._checks)

    @cached_property
    def cost(self) -> float | None:
        """In $ over all periods. An OPF beside the schedule counts for one hour."""
        if self.status != "solved":
            return None
        others = sum(point.cost or 0.0 for point in self._solved)
        return others + sum(float(plan.costs.sum()) for plan in self._plans.values() if plan)

    @property
    def case(self) -> Case:
        return self._require_plan().case

    @property
    def voltages(self) -> np.ndarray:
        plan = self._require_plan()
        return plan.values[:, plan.template.voltages].copy()

    @property
    def controls(self) -> np.ndarray:
        plan = self._require_plan()
        return plan.values[:, plan.template.controls].copy()

    @cached_property
    def periods(self) -> pd.DataFrame:
        """Each period's labels, cost in $, totals and extremes."""
        return self._of_plan(tables.period_table)

    @cached_property
    def energy_mwh(self) -> pd.DataFrame:
        """What each battery holds at the end of each period."""
        return self._of_plan(tables.energy_table)

    @cached_property
    def lmp(self) -> pd.DataFrame:
        """Each bus's price in each period, in $/MWh."""
        return self._of_plan(tables.price_table)

    @cached_property
    def lmp_q(self) -> pd.DataFrame:
        """Each bus's price of reactive power in each period, in $/Mvarh."""
        return self._of_plan(lambda plan: tables.price_table(plan, reactive=True))

    @property
    def binding_limits(self) -> pd.DataFrame:
        """If infeasible: what is in the way, with the most telling limit first."""
        table = pd.DataFrame(list(self._clashes), columns=["limit", "period", "weight"])
        return table.astype({"period": "Int64"})

    def to_case(self) -> Case:
        raise InputError("a case holds one period; take result[t].to_case()")

    def to_dict(self) -> dict[str, Any]:
        names = ("status", "message", "solver", "cost", "objective")
        content: dict[str, Any] = {name: getattr(self, name) for name in names}
        content |= self._of_the_search()
        if len(self._names) > 1:
            content["blocks"] = {name: self[name].to_dict() for name in self._names}
        else:
            content |= {name: records(table) for name, table in self._tables().items()}
        content["binding_limits"] = records(self.binding_limits)
        content["check"] = self.check and asdict(self.check)
        content["unpolished"] = self.unpolished and self.unpolished.to_dict()
        return content

    def _emptied(self, status: str, message: str) -> Result:
        return with_plans(super()._emptied(status, message), dict.fromkeys(self._plans))

    def _tables(self) -> dict[str, pd.DataFrame]:
        injectors = self.injectors.copy()
        if len(injectors):
            stored = self.energy_mwh.rename_axis(columns="injector").unstack().swaplevel()
            injectors["energy_mwh"] = stored.reindex(injectors.index) if len(stored) else np.nan
        names = ("periods", "buses", "generators", "branches", "injectors", "violations")
        usual = {name: getattr(self, name) for name in names} | {"injectors": injectors}
        has_equipment = (plan := self._plan()) is not None and len(plan.case.equipment)
        return usual | (self._occasional_tables() if has_equipment else {})

    def _page(self) -> display.Page:
        lines, limits = self._summary(), display.first("binding limits", self.binding_limits)
        if len(self._names) > 1:
            rows = pd.DataFrame({"block": self._names, "cost": [self[n].cost for n in self._names]})
            hint = "result[block] has each block's own, and result.binding_limits every limit"
            return display.Page(lines, [display.first("blocks", rows, display.WHOLE), limits], hint)
        table = self.periods
        if len(table):
            repeated = [name for name in table if table[name].equals(table["label"])]
            unnamed = table["label"].tolist() == table.index.tolist()
            table = table.drop(columns=["label"] if unnamed or len(repeated) > 1 else [])
        sections = [display.whole("periods", table)]
        if len(table) > _WHOLE:
            reasons = {
                "largest violations": table.get("violation_pu", table.cost * np.nan),
                "highest costs": table.cost,
                "lowest voltages": -table.vm_min_pu,
                "most loaded": table.loading_percent,
            }
            sections = [display.worst("periods", table, v, why) for why, v in reasons.items()]
        file = "FILE.csv" if self.status == "solved" else "FILE.json"
        hint = f"--out {file} writes the whole tables; in Python see result.periods and result[t]"
        return display.Page(lines, [*sections, limits], hint)

    def _slack(self, task: str) -> None:
        """A power flow beside the schedule has its own in `result[block]`."""

    @property
    def _names(self) -> list[str]:
        return [*self._plans, *self._points]

    def _plan(self) -> Plan | None:
        if len(self._names) > 1:
            raise InputError(
                f"the model has several blocks ({listing(self._names, 3)}); use result[block]"
            )
        return next(iter(self._plans.values()))

    def _require_plan(self) -> Plan:
        if (plan := self._plan()) is None:
            raise InputError(f"the result holds no schedule ({self.status}: {self.message})")
        return plan

    def _of_plan(self, make: Callable[[Plan], pd.DataFrame]) -> pd.DataFrame:
        return pd.DataFrame() if (plan := self._plan()) is None else make(plan)

    @cached_property
    def _each_point(self) -> list[Point]:
        plan = self._require_plan()
        return [plan.point(period) for period in range(len(plan.hours))]

    def _table(self, make: Callable[[Point], pd.DataFrame]) -> pd.DataFrame:
        return self._of_plan(lambda plan: tables.by_period(self._each_point, make))


def with_plans(
    result: Result, plans: dict[str, Plan | None], clashes: Sequence[Clash] = ()
) -> ScheduleResult:
    named = tuple((each.limit, each.period, each.relief) for each in clashes)
    return ScheduleResult(**_common(result), _plans=plans, _clashes=named)


def _common(result: Result) -> dict[str, Any]:
    return {each.name: getattr(result, each.name) for each in fields(Result)}

"""What `solve` returns for a model with a schedule."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.blocks.task import SlackVariable
from rpf_opt.errors import InputError
from rpf_opt.grid.case import Case
from rpf_opt.results import display
from rpf_opt.results import period_tables as tables
from rpf_opt.results.point import Point
from rpf_opt.results.result import Result, records
from rpf_opt.results.solved_net import net_at
from rpf_opt.results.solved_schedule import SolvedSchedule

_MAX_PERIODS_SHOWN = 48  # periods, up to which every row is shown
_DETAILS = ["hours", "generation_mw", "injectors_mw", "losses_mw", "in_range"]  # cut with rows


@dataclass(frozen=True, eq=False, repr=False)
class ScheduleResult(Result):
    """`cost` is in $ over all periods, and `result[t]` is the result of one period.

    `controls` and `voltages` have a row to a period, as have the tables `periods`, `energy_mwh`
    and `lmp`. The usual tables have the period as their first index. If it is infeasible, they
    describe the least infeasible schedule. With several blocks, take `result[block]` first.
    """

    _figures = ("cost", "objective")
    _summary_figures = ("cost",)
    _file_tables = (
        *("periods", "decisions", "buses", "generators", "branches", "injectors", "violations"),
        *("equipment", "dc_lines"),
    )
    _schedules: dict[str, SolvedSchedule | None] = field(default_factory=dict)
    _clashes: tuple[tuple[str, int | None, float], ...] = ()

    def __getitem__(self, key: Any) -> Result:
        if isinstance(key, Integral) and not isinstance(key, bool):
            return self._period(int(key))
        part: Any = super().__getitem__(key)
        return part if part._schedules else Result(**_common(part))

    def __iter__(self) -> Iterator[Result]:
        return map(self._period, range(len(self._require_schedule().hours)))

    def _period(self, period: int) -> Result:
        solved, name = self._require_schedule(), self._names[0]
        count = len(solved.hours)
        if not -count <= period < count:
            raise IndexError(f"there is no period {period}; they count from 0 to {count - 1}")
        period, report = period % count, self._outages.get(name)
        points: dict[str, Point | None] = {(name := f"{name}[{period}]"): solved.point(period)}
        own = Result(self.status, self.message, self.solver, None, None, points, self._checks)
        return own if report is None else replace(own, _outages={name: report.of_period(period)})

    @cached_property
    def cost(self) -> float | None:
        """In $ over all periods. An OPF beside the schedule counts for one hour."""
        if self.status != "solved":
            return None
        others = sum(point.cost or 0.0 for point in self._solved)
        return others + sum(solved.cost for solved in self._schedules.values() if solved)

    @property
    def case(self) -> Case:
        return self._require_schedule().case

    @property
    def voltages(self) -> np.ndarray:
        solved = self._require_schedule()
        return solved.values[:, solved.template.voltages].copy()

    @property
    def controls(self) -> np.ndarray:
        solved = self._require_schedule()
        return solved.values[:, solved.template.controls].copy()

    @cached_property
    def periods(self) -> pd.DataFrame:
        """Each period's labels, cost in $, totals and extremes."""
        return self._of_schedule(tables.period_table)

    @cached_property
    def energy_mwh(self) -> pd.DataFrame:
        """What each battery holds at the end of each period."""
        return self._of_schedule(tables.energy_table)

    @cached_property
    def lmp(self) -> pd.DataFrame:
        """Each bus's price in each period, in $/MWh."""
        return self._of_schedule(tables.price_table)

    @cached_property
    def lmp_q(self) -> pd.DataFrame:
        """Each bus's price of reactive power in each period, in $/Mvarh."""
        return self._of_schedule(lambda solved: tables.price_table(solved, reactive=True))

    @property
    def binding_limits(self) -> pd.DataFrame:
        """If infeasible: what is in the way, with the most telling limit first."""
        table = pd.DataFrame(list(self._clashes), columns=["limit", "period", "weight"])
        return table.astype({"period": "Int64"})

    def to_case(self) -> Case:
        raise InputError("a case holds one period; take result[t].to_case()")

    def to_pandapower(self, net: Any, period: int | None = None) -> Any:
        self._require_solution("to put into a net")
        solved = self._require_schedule()
        if period is None and len(solved.hours) == 1:
            period = 0
        count = len(solved.hours)
        if not isinstance(period, Integral) or not -count <= int(period) < count:
            raise InputError(f"a net holds one period; give period=, from 0 to {count - 1}")
        conditions = solved.periods.conditions
        label = conditions.labels[period] if conditions.label_columns else str(period % count)
        stored = solved.energy[period] / np.maximum(solved.sizes[period], np.finfo(float).tiny)
        charges = dict(zip(self.energy_mwh, stored.tolist(), strict=True))
        return net_at(self._period(period)._require_point(), net, label, charges)

    def _decisions(self) -> pd.DataFrame:
        return self._of_schedule(lambda solved: tables.decision_table(solved, self.periods))

    def _tables_to_write(self) -> dict[str, pd.DataFrame]:
        outages = {"outages": self.outages.droplevel(1)} if self._outages else {}
        return self._tables() | {"decisions": self._decisions()} | outages

    def _json_content(self) -> dict[str, Any]:
        decisions = {"decisions": records(self._decisions())} if len(self._names) == 1 else {}
        return self.to_dict() | decisions

    def _tables(self) -> dict[str, pd.DataFrame]:
        injectors = self.injectors.copy()
        if len(injectors):
            stored = self.energy_mwh.rename_axis(columns="injector").unstack().swaplevel()
            injectors["energy_mwh"] = stored.reindex(injectors.index) if len(stored) else np.nan
        names = ("periods", "buses", "generators", "branches", "injectors", "violations")
        usual = {name: getattr(self, name) for name in names} | {"injectors": injectors}
        has_equipment = (solved := self._schedule()) is not None and len(solved.case.equipment)
        return usual | (self._optional_tables() if has_equipment else {})

    def _page(self) -> display.Page:
        lines, limits = self._summary(), display.first("binding limits", self.binding_limits)
        if len(self._names) > 1:
            rows = pd.DataFrame({"block": self._names, "cost": [self[n].cost for n in self._names]})
            hint = "result[block] has each block's own, and result.binding_limits every limit"
            return display.Page(
                lines, [display.first("blocks", rows, display.MAX_ROWS_SHOWN), limits], hint
            )
        table = self.periods
        if len(table):
            repeated = [name for name in table if table[name].equals(table["label"])]
            unnamed = table["label"].tolist() == table.index.tolist()
            table = table.drop(columns=["label"] if unnamed or len(repeated) > 1 else [])
        sections = [display.whole("periods", table)]
        if len(table) > _MAX_PERIODS_SHOWN:
            table = table.drop(columns=_DETAILS, errors="ignore")
            reasons = {
                "largest violations": table.get("violation_pu", table.cost * np.nan),
                "highest costs": table.cost,
                "lowest voltages": -table.vm_min_pu,
                "most loaded": table.loading_percent,
            }
            sections = [display.worst("periods", table, v, why) for why, v in reasons.items()]
        file = "FILE.csv" if self.status == "solved" else "FILE.json"
        hint = f"--out {file} writes the whole tables; in Python see result.periods and result[t]"
        return display.Page(lines, [*sections, limits, display.named_outages(self.outages)], hint)

    def _slack(self, variable: SlackVariable) -> None:
        """A power flow beside the schedule has its own in `result[block]`."""

    @property
    def _names(self) -> list[str]:
        return [*self._schedules, *self._points]

    def _schedule(self) -> SolvedSchedule | None:
        self._point()  # which refuses several blocks
        return next(iter(self._schedules.values()))

    def _require_schedule(self) -> SolvedSchedule:
        if (solved := self._schedule()) is None:
            raise InputError(f"the result holds no schedule ({self.status}: {self.message})")
        return solved

    def _of_schedule(self, make: Callable[[SolvedSchedule], pd.DataFrame]) -> pd.DataFrame:
        return pd.DataFrame() if (solved := self._schedule()) is None else make(solved)

    @cached_property
    def _each_point(self) -> list[Point]:
        solved = self._require_schedule()
        return [solved.point(period) for period in range(len(solved.hours))]

    def _table(self, make: Callable[[Point], pd.DataFrame]) -> pd.DataFrame:
        return self._of_schedule(lambda solved: tables.by_period(self._each_point, make))


def with_schedules(
    result: Result,
    schedules: dict[str, SolvedSchedule | None],
    clashes: Sequence[tuple[str, int | None, float]] = (),
) -> Result:
    if not schedules:
        return result
    return ScheduleResult(**_common(result), _schedules=schedules, _clashes=tuple(clashes))


def _common(result: Result) -> dict[str, Any]:
    return {each.name: getattr(result, each.name) for each in fields(Result)}

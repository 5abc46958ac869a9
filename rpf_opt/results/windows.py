"""The periods that a rolling horizon keeps of each window, as one schedule's result."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from rpf_opt.errors import listing
from rpf_opt.grid.limits import Limit
from rpf_opt.results.check import combined
from rpf_opt.results.result import Result
from rpf_opt.results.schedule import ScheduleResult
from rpf_opt.tables.periods import Earlier, Periods

# Of a `SolvedSchedule` and an `OutageReport`: what has a row to a period.
_BY_PERIOD = {
    *(
        "hours",
        "values",
        "bounds",
        "ratings",
        "device_columns",
        "device_values",
        "costs",
        "in_range",
        "prices",
    ),
    *("misses", "controls", "q_bounds", "own_limits", "marked"),
}


class Windows:
    """Room for all periods is taken at the first window, and filled from each in turn."""

    def __init__(self, table: Periods) -> None:
        self._table, self._count, self._windows = table, 0, 0
        self._solved: Any = None
        self._report: Any = None
        self._checks: dict[str, Any] = {}
        self._remarks: list[str] = []
        self._solver, self._timed_out = "", False

    def add(self, result: Any, keep: int) -> Earlier:
        (solved,), report = result._schedules.values(), next(iter(result._outages.values()), None)
        keep = min(keep, len(solved.hours))
        self._solved = self._filled(self._solved, solved, keep)
        self._report = report and self._filled(self._report, report, keep)
        if result.check is not None:
            self._checks[f"from period {self._count}"] = result.check
        notes = result.message.split("; ")[1:]
        self._remarks += [f"from period {self._count}, {note}" for note in notes]
        self._count, self._windows = self._count + keep, self._windows + 1
        self._solver, self._timed_out = result.solver, self._timed_out or result.timed_out
        return Earlier(solved.energy[keep - 1].copy(), solved.of("gen_p")[keep - 1].copy())

    def result(self) -> ScheduleResult:
        message = f"solve succeeded in {self._windows} window{'s' * (self._windows > 1)}"
        message += f"; {listing(self._remarks, 3)}" * bool(self._remarks)
        solved = replace(self._solved, periods=self._table)
        return ScheduleResult(
            "solved",
            message,
            self._solver,
            float(solved.costs.sum()),
            timed_out=self._timed_out,
            _checks={"plan": combined(self._checks)} if self._checks else {},
            _outages={"plan": self._report} if self._report else {},
            _schedules={"plan": solved},
        )

    def ended_by(self, result: Any, where: str) -> Result:
        """The periods kept so far, and then the least infeasible point of the last window."""
        result = replace(result, message=f"{where}: {result.message}")
        (last,), first = result._schedules.values(), self._count
        if last is None or not first:
            return result
        report = next(iter(result._outages.values()), None)
        self._solved = replace(self._solved, prices=None, misses=np.zeros(len(self._table)))
        rows = slice(first + len(last.hours))
        solved = _map(lambda own: own[rows], self._filled(self._solved, last, len(last.hours)))
        if report is not None:
            self._report.marked[:] = False  # what binds is not what is in the way
            whole = _map(lambda own: own[rows], self._filled(self._report, report, len(last.hours)))
            result = replace(result, _outages={"plan": replace(whole, is_solved=False)})
        clashes = [(name, t if t is None else first + t, w) for name, t, w in result._clashes]
        solved = replace(
            solved, periods=replace(self._table.part(rows), earlier=self._table.earlier)
        )
        return replace(result, _schedules={"plan": solved}, _clashes=tuple(clashes))

    def _filled(self, whole: Any, part: Any, keep: int) -> Any:
        def fill(own: np.ndarray, new: np.ndarray) -> np.ndarray:
            own[self._count : self._count + keep] = new[:keep]
            return own

        count = len(self._table)
        whole = whole or _map(lambda new: np.zeros((count, *new.shape[1:]), new.dtype), part)
        return _map(fill, whole, part)


def _map(function: Callable[..., np.ndarray], *records: Any) -> Any:
    """The first of these records, with the function of each of their arrays by period."""

    def apply(first: Any, *others: Any) -> Any:
        if first is None or any(each is None for each in others):
            return None
        if isinstance(first, dict):
            return {key: apply(first[key], *(each[key] for each in others)) for key in first}
        if isinstance(first, Limit):
            return Limit(*map(apply, first, *others))
        return function(first, *others)

    names = _BY_PERIOD & {each.name for each in fields(records[0])}
    return replace(records[0], **{n: apply(*(getattr(r, n) for r in records)) for n in names})

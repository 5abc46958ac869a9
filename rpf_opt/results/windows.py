"""Join the periods that a rolling horizon keeps of each window into one schedule's result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from rpf_opt.errors import listing
from rpf_opt.results.check import combined
from rpf_opt.results.result import Result
from rpf_opt.results.schedule import ScheduleResult
from rpf_opt.tables.periods import Periods, WindowStart

# The fields of a `SolvedSchedule` and of an `OutageReport` that have a row for each period.
_FIELDS_BY_PERIOD = {
    "hours",
    "values",
    "bounds",
    "ratings",
    "device_columns",
    "device_values",
    "generator_columns",
    "costs",
    "in_range",
    "prices",
    "misses",
    "controls",
    "q_bounds",
    "generators",
    "own_limits",
    "marked",
    "moves",
}

# An objective within this share of the cost is taken to be the cost. A piecewise linear cost is a
# variable of its own, so it agrees only to the solver's tolerance.
_COST_TOLERANCE = 1e-6
_COST_OF_NO_PERIOD = (
    "the result's cost leaves out what was added to the window's cost, since only some of its "
    "periods are kept (add it to period_cost instead)"
)


class Windows:
    """The arrays for all periods are allocated at the first window, and filled by each in turn."""

    def __init__(self, table: Periods) -> None:
        self._table = table
        self._periods_kept = 0
        self._solved: Any = None
        self._outage_report: Any = None
        self._objectives: list[float | None] = []  # of the kept periods of each window
        self._checks: dict[str, Any] = {}
        self._remarks: list[str] = []
        self._added_cost = 0.0
        self._solver = ""
        self._timed_out = False

    def add(self, result: Any, keep: int, remarks: Sequence[str]) -> WindowStart:
        """Keep the first `keep` periods of a solved window, and return the state after them."""
        (solved,) = result._schedules.values()
        keep = min(keep, len(solved.hours))
        self._solved = self._append(self._solved, solved, keep)
        report = _outage_report(result)
        if report is not None:
            self._outage_report = self._append(self._outage_report, report, keep)
        self._objectives.append(_kept_objective(result.objective, solved.costs, keep))

        where = f"from period {self._periods_kept}"
        if result.check is not None:
            self._checks[where] = result.check
        solver_remarks = result.message.split("; ")[1:]
        if keep == len(solved.hours):
            self._added_cost += solved.added_cost
        elif abs(solved.added_cost) > _COST_TOLERANCE * abs(solved.cost):
            solver_remarks.append(_COST_OF_NO_PERIOD)
        self._remarks += [f"{where}, {remark}" for remark in (*remarks, *solver_remarks)]
        self._solver = result.solver
        self._timed_out = self._timed_out or result.timed_out
        self._periods_kept += keep
        last = {name: values[keep - 1].copy() for name, values in solved.device_values.items()}
        return WindowStart(last["energy"], solved.of("gen_p")[keep - 1].copy(), last)

    def result(self) -> ScheduleResult:
        """The result of the whole table, once every window has been solved."""
        count = len(self._objectives)
        message = f"solve succeeded in {count} {'window' if count == 1 else 'windows'}"
        if self._remarks:
            message += f"; {listing(self._remarks, 3)}"
        known = [each for each in self._objectives if each is not None]
        solved = replace(
            self._solved, periods=self._periods(slice(None)), added_cost=self._added_cost
        )
        return ScheduleResult(
            "solved",
            message,
            self._solver,
            math.fsum(known) if len(known) == count else None,
            timed_out=self._timed_out,
            _checks={"plan": combined(self._checks)} if self._checks else {},
            _outages={"plan": self._outage_report} if self._outage_report else {},
            _schedules={"plan": solved},
        )

    def ended_by(self, result: Any, where: str) -> Result:
        """The periods kept so far, followed by the least infeasible point of an unsolved window."""
        result = replace(result, message=f"{where}: {result.message}")
        (last,) = result._schedules.values()
        first = self._periods_kept
        if last is None or first == 0:
            return result
        rows = slice(first + len(last.hours))

        def with_last_window(whole: Any, part: Any) -> Any:
            joined = self._append(whole, part, len(last.hours))
            return _map_arrays(lambda array: array[rows], joined)

        self._solved = replace(self._solved, prices=None, misses=np.zeros(len(self._table)))
        solved = replace(with_last_window(self._solved, last), periods=self._periods(rows))
        report = _outage_report(result)
        if report is not None:
            # A solved window marks the outages that bind, and an unsolved one those that cannot be
            # secured. The table can show only the second kind.
            self._outage_report.marked[:] = False
            report = replace(with_last_window(self._outage_report, report), is_solved=False)
            result = replace(result, _outages={"plan": report})
        binding_limits = tuple(
            (name, None if period is None else first + period, weight)
            for name, period, weight in result._clashes
        )
        return replace(result, _schedules={"plan": solved}, _clashes=binding_limits)

    def _periods(self, rows: slice) -> Periods:
        """These rows of the table, with the initial energy for the sizes in the first window."""
        shares = [each.store.initial_soc for each in self._table.case.injectors if each.store]
        initial = WindowStart(np.array(shares) * self._solved.sizes[0], None)
        case, controls = (
            self._solved.case,
            self._solved.values[rows, self._solved.template.controls],
        )
        return replace(self._table.part(rows).on(case, controls), earlier=initial)

    def _append(self, whole: Any, part: Any, keep: int) -> Any:
        """Copy the first `keep` periods of `part` into `whole`, which is None at first."""

        def allocate(window_array: np.ndarray) -> np.ndarray:
            return np.zeros((len(self._table), *window_array.shape[1:]), window_array.dtype)

        def fill(array: np.ndarray, window_array: np.ndarray) -> np.ndarray:
            array[self._periods_kept : self._periods_kept + keep] = window_array[:keep]
            return array

        if whole is None:
            whole = _map_arrays(allocate, part)
        return _map_arrays(fill, whole, part)


def _outage_report(result: Result) -> Any:
    return next(iter(result._outages.values()), None)


def _kept_objective(objective: float | None, costs: np.ndarray, keep: int) -> float | None:
    """The kept periods' part of a window's objective. A user's own cannot be split by period."""
    if objective is None or keep == len(costs):
        return objective
    is_the_cost = math.isclose(objective, costs.sum(), rel_tol=_COST_TOLERANCE)
    return float(costs[:keep].sum()) if is_the_cost else None


def _map_arrays(function: Callable[..., np.ndarray], *records: Any) -> Any:
    """Copy the first record, with `function` of all records' arrays in each field by period."""

    def apply(first: Any, *others: Any) -> Any:
        if first is None or any(each is None for each in others):
            return None
        if isinstance(first, dict):
            return {key: apply(first[key], *(each[key] for each in others)) for key in first}
        if isinstance(first, tuple):  # a named one, of arrays
            return type(first)(*map(apply, first, *others))
        return function(first, *others)

    names = _FIELDS_BY_PERIOD & {each.name for each in fields(records[0])}
    changes = {name: apply(*(getattr(record, name) for record in records)) for name in names}
    return replace(records[0], **changes)

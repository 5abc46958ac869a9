"""A long schedule as overlapping windows, each of which hands its state to the next."""

import gc
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.schedule import Schedule
from rpf_opt.errors import InputError, require_count
from rpf_opt.grid.case import Case
from rpf_opt.results.result import Result
from rpf_opt.results.windows import Windows
from rpf_opt.solving.solve import solve
from rpf_opt.studies.options import require_options
from rpf_opt.surrogate.surrogate import as_surrogate, matching_case, widen_controls
from rpf_opt.tables.period_names import named_periods
from rpf_opt.tables.periods import Earlier, read_periods


def solve_rolling(
    case: Case,
    periods: Any,
    *,
    window: int,
    step: int,
    edit: Callable[[Any, Schedule, int], Any] | None = None,
    solver: Any = "auto",
    polish: bool = False,
    tee: bool = False,
    options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    method: str = "auto",
    omlt: bool = False,
    **schedule: Any,
) -> Result:
    """Solve a long schedule window by window, in the memory of about one window.

    Stored energy and ramps carry over. Each window ends with at least the battery's `start`, or
    half its energy if that is None, which is also what it holds at first.

    Args:
        case: The grid, with its batteries.
        periods: The table, as for `Schedule`.
        window: The number of periods to solve at once.
        step: How many of them to keep before moving on.
        edit: `edit(model, plan, first)` may add to the window that begins at period `first`. The
            window's own periods count from 0.
        solver: As for `solve`.
        polish: As for `solve`.
        tee: As for `solve`.
        options: As for `solve`.
        time_limit: As for `solve`, in seconds for each window.
        method: As for `solve`.
        omlt: As for `solve`.
        **schedule: The options of `Schedule`.

    Returns:
        One schedule's `Result`. A window without an answer ends the run: the message names its
        periods, and the tables hold those kept so far, then that window's least infeasible point.

    Examples:
        >>> case = rpf.load_case("feeder").with_batteries("feeder_batteries")
        >>> result = rpf.solve_rolling(case, "feeder_week", window=72, step=48)
        >>> result.status, len(result.periods)
        ('solved', 168)
    """
    require_options("solve_rolling", schedule, Schedule, solve_rolling)
    require_count("window", window)
    require_count("step", step)
    if step > window:
        raise InputError(f"step is {step}, but a window of {window} periods has no more to keep")
    if edit is not None and not callable(edit):
        raise InputError("edit must be a function of (model, plan, first)")
    table = read_periods(case, periods)
    if schedule.get("surrogate") is not None:
        schedule["surrogate"] = as_surrogate(schedule["surrogate"])
        matched = matching_case(schedule["surrogate"], table.case)
        table = table.on(matched, widen_controls(table.case, matched, table.controls))
    hours = table.lengths(schedule.pop("hours", None))
    stores = [each.store for each in table.case.injectors if each.store]
    earlier = Earlier(np.array([store.first_share * store.energy for store in stores]), None)
    kept = Windows(replace(table, earlier=earlier))
    for first in range(0, len(table), step):
        rows, model = slice(first, first + window), pyo.ConcreteModel()
        part = replace(table.part(rows), first=first, earlier=earlier)
        with warnings.catch_warnings(action="ignore" if first else None):  # said once
            model.plan = Schedule(table.case, part, hours=hours[rows], **schedule)
        if edit is not None:
            edit(model, model.plan, first)
        result = solve(
            model, solver, polish, tee, options, time_limit=time_limit, method=method, omlt=omlt
        )
        if result.status != "solved":
            where = named_periods(table, np.arange(len(table))[rows])
            return kept.ended_by(result[model.plan], f"in the window of {where}")
        earlier = kept.add(result[model.plan], step)
        del model, result
        gc.collect()  # a Pyomo model is full of cycles, and would outlive many windows
    return kept.result()

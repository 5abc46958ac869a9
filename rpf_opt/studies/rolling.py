"""Solve a long schedule as overlapping windows, each of which hands its state to the next."""

import gc
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rpf_opt.blocks.schedule import Schedule
from rpf_opt.errors import InputError, require_count
from rpf_opt.grid.case import Case
from rpf_opt.results.result import Result
from rpf_opt.results.windows import Windows
from rpf_opt.solving.solve import solve
from rpf_opt.studies.options import require_options
from rpf_opt.studies.window import Window
from rpf_opt.surrogate.surrogate import as_surrogate, controls_in_layout, matching_case
from rpf_opt.tables.period_names import named_periods
from rpf_opt.tables.periods import WindowStart, read_periods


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

    Stored energy, ramps and the hours for which a unit has been on or off carry over. A battery
    begins with its `start`, or half full if that is None, and ends each window with at least as
    much. If it cannot be recharged by the end of a window, it ends as full as it can be. Only at
    the end of the table is that target a hard limit.

    Args:
        case: The grid, with its batteries.
        periods: The table, as for `Schedule`.
        window: The number of periods to solve at once.
        step: How many of them to keep before moving on.
        edit: `edit(model, plan, first)` may add to the window that begins at period `first`. The
            window's own periods count from 0. The initial energy follows a size that it changes.
        solver: As for `solve`.
        polish: As for `solve`.
        tee: As for `solve`.
        options: As for `solve`.
        time_limit: As for `solve`, in seconds for each window.
        method: As for `solve`.
        omlt: As for `solve`.
        **schedule: The options of `Schedule`.

    Returns:
        One schedule's `Result`. Its `objective` is None if you wrote your own and the windows
        overlap. A window without a solution ends the run: the message names its periods, and the
        tables hold those kept so far, then that window's least infeasible point. The status is then
        "failed", and not "infeasible", if other decisions in earlier windows might have helped.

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
        raise InputError(
            f"step is {step}, but a window has only {window} periods to keep; give a smaller step"
        )
    if edit is not None and not callable(edit):
        raise InputError("edit must be a function of (model, plan, first)")
    table = read_periods(case, periods)
    if schedule.get("surrogate") is not None:
        schedule["surrogate"] = as_surrogate(schedule["surrogate"])
        matched = matching_case(schedule["surrogate"], table.case)
        table = table.on(matched, controls_in_layout(table.case, matched, table.controls))
    hours = table.lengths(schedule.pop("hours", None))
    solve_model = partial(
        solve,
        solver=solver,
        polish=polish,
        tee=tee,
        options=options,
        method=method,
        omlt=omlt,
    )
    batteries = [each.store for each in table.case.injectors if each.store]
    state = WindowStart(np.array([each.initial_soc * each.energy for each in batteries]), None)
    kept = Windows(table)
    for first in range(0, len(table), step):
        rows = slice(first, first + window)
        part = replace(table.part(rows), first=first, earlier=state)
        # Every window would repeat the warnings of the first.
        with warnings.catch_warnings(action="ignore" if first > 0 else None):
            plan = Schedule(table.case, part, hours=hours[rows], **schedule)
        current = Window(plan, part, float(hours[first]), is_last=rows.stop >= len(table))
        if edit is not None:
            current.apply(edit)
        result = current.solve(solve_model, time_limit)[plan]
        if result.status != "solved":
            where = named_periods(table, np.arange(len(table))[rows])
            return kept.ended_by(result, f"in the window of {where}")
        state = kept.add(result, step, current.remarks)
        del plan, current, result
        gc.collect()  # a Pyomo model is full of reference cycles, and would outlive many windows
    return kept.result()

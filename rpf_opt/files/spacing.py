"""Finding the length of each period from the time stamps, and noticing irregular stamps."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.files.clocks import zone_of_change
from rpf_opt.files.stamps import Stamps, looks_like_stamp, read_stamps

_HOUR = 3600  # seconds
_DAY = 86_400  # seconds
_AMBIGUOUS = "day and month are ambiguous"
# The first cells of a column that are tried as time stamps. An odd number gives a clear majority.
_SAMPLE_CELLS = 9
# A heading that speaks of time. Numbers under it that do not count in ones may be times.
_TIME_HEADING = re.compile(r"time|stamp|date|clock|zeit|hhmm|^t$|(?<![a-z])(?:min|sec|quarter)")
# An end that is this near the next start, in seconds, is its period's last minute or second.
_INCLUSIVE_END = 60


class Spacing(NamedTuple):
    hours: np.ndarray | None  # the length of each row, or None if the labels do not give it
    warning: str = ""  # what the user must be told before relying on these lengths
    is_reversed: bool = False  # whether the newest row comes first


def spacing_of(columns: Mapping[str, Sequence[str]], labels: Sequence[str]) -> Spacing:
    """Find each row's length from the label `columns`. `labels` name the rows in the warning.

    A row lasts until the end that the table gives it. Without one, it lasts until the next row
    starts, unless rows are missing between them.
    """
    readings = read_stamps(columns)
    if len(labels) < 2:
        if not readings or readings[0].ends is None:
            return Spacing(None)
        lengths = min((_stated_lengths(r, r.ends) for r in readings if r.ends), key=np.abs)
        return Spacing(lengths / _HOUR if lengths[0] > 0 else None)
    if not readings:
        return Spacing(None, _warning_for_unread_times(columns))
    _, spacing = _likeliest_reading(readings, labels)
    return spacing


def hours_of_times(times: pd.DatetimeIndex) -> np.ndarray:
    """Return each row's length, as `spacing_of` finds it. It is one hour if they do not show it."""
    clock = times.tz_localize(None)
    offsets = clock - (clock if times.tz is None else times.tz_convert(None))
    stamps = Stamps(
        list(clock.to_pydatetime()),
        list(offsets.to_pytimedelta()),
        True,
        True,
        times.tz is not None,
    )
    hours = _spacing_of_reading(stamps, [""] * len(times)).hours if len(times) > 1 else None
    return np.ones(len(times)) if hours is None else hours


def read_times(labels: Sequence[str], heading: str = "time") -> Stamps | None:
    """Return the labels as times, or None if they are not."""
    readings = read_stamps({heading: labels})
    return likeliest_stamps(readings, labels) if readings else None


def likeliest_stamps(readings: list[Stamps], labels: Sequence[str]) -> Stamps:
    """Warn or refuse if day and month could be swapped."""
    stamps = readings[0]
    if len(readings) > 1 and len(labels) > 1:
        stamps, spacing = _likeliest_reading(readings, labels)
        if spacing.warning.startswith(_AMBIGUOUS):
            warnings.warn(spacing.warning, stacklevel=2)
    elif len(readings) > 1 and "." not in labels[0]:  # A date with dots has the day first.
        raise InputError(f"{_AMBIGUOUS} in {labels[0]}; write the year first, as in 2016-07-25")
    return stamps


def _likeliest_reading(readings: list[Stamps], labels: Sequence[str]) -> tuple[Stamps, Spacing]:
    """Choose between day first and month first: prefer even steps, and then shorter periods."""
    spacings = [_spacing_of_reading(reading, labels) for reading in readings]
    candidates = [spacing for spacing in spacings if not spacing.warning] or spacings
    best = min(candidates, key=lambda each: np.inf if each.hours is None else each.hours.sum())
    is_day_first = best is spacings[0]
    stamps = readings[0] if is_day_first else readings[1]
    if not best.warning and any(np.any(each.hours != best.hours) for each in candidates):
        first = "day" if is_day_first else "month"
        length = _format_duration(_HOUR * np.median(np.asarray(best.hours)))
        warning = (
            f"{_AMBIGUOUS} in {labels[1]}; it is read with the {first} first, "
            f"so a period lasts {length}"
        )
        best = best._replace(warning=warning)
    return stamps, best


def _spacing_of_reading(stamps: Stamps, labels: Sequence[str]) -> Spacing:
    steps, is_reversed = _forward_steps(stamps)
    if not stamps.has_time_of_day and np.mean(steps == 0) >= 0.5:
        return Spacing(None, f"the dates repeat, as {labels[0]} does, and there is no time of day")
    if not (steps > 0).any():  # For example, the rows are noon of many days.
        return Spacing(None, f"every row has the time {labels[0]}")
    usual_step = _commonest_step(steps)
    follows_calendar = _follows_calendar(stamps)
    if stamps.has_dates and not follows_calendar and not stamps.has_zone:
        steps = _without_clock_changes(steps, usual_step, stamps, is_reversed)
    if stamps.ends is not None and not is_reversed:
        return _spacing_of_intervals(stamps, _stated_lengths(stamps, stamps.ends), steps, labels)
    if np.all(steps == usual_step) or follows_calendar:
        return Spacing(np.append(steps, _last_length(stamps, steps)) / _HOUR, "", is_reversed)
    lengths, remarks = _uneven_lengths(steps, usual_step, labels)
    return Spacing(np.append(lengths, lengths[-1]) / _HOUR, listing(remarks, 3), is_reversed)


def _steps(times: Sequence[datetime]) -> np.ndarray:
    """Return the seconds from each time to the next."""
    return np.array([(later - earlier).total_seconds() for earlier, later in pairwise(times)])


def _forward_steps(stamps: Stamps) -> tuple[np.ndarray, bool]:
    """Return the seconds between the rows as if time ran forwards, and whether it runs back."""
    steps = _steps(stamps.instants)
    is_reversed = bool(np.sum(steps < 0) > np.sum(steps > 0))
    wraps_at_midnight = not (stamps.has_dates or stamps.is_elapsed)
    if is_reversed and wraps_at_midnight:
        # Without dates, a step back may be a step forward past midnight. Take the shorter way.
        is_reversed = bool(np.sum(-steps % _DAY) < np.sum(steps % _DAY))
    if is_reversed:
        steps = -steps
    if wraps_at_midnight:
        steps = steps % _DAY
    return steps, is_reversed


def _commonest_step(steps: np.ndarray) -> float:
    """Return the commonest step above 0. In a tie, it is the shortest."""
    counts = Counter(steps[steps > 0].tolist())
    return min(counts, key=lambda step: (-counts[step], step))


def _without_clock_changes(
    steps: np.ndarray, usual_step: float, stamps: Stamps, is_reversed: bool
) -> np.ndarray:
    """Give the usual length to each step that is an hour off because the clocks changed."""
    steps = steps.copy()
    for k in np.flatnonzero(np.abs(steps - usual_step) == _HOUR):
        earlier, later = stamps.local_times[k : k + 2]
        if is_reversed:
            earlier, later = later, earlier
        # A stamp may mark the start of its period or the end, so both are tried.
        shifts = (timedelta(), timedelta(seconds=usual_step))
        if any(zone_of_change(earlier - by, later - by, usual_step) for by in shifts):
            steps[k] = usual_step
    return steps


def _stated_lengths(stamps: Stamps, ends: Stamps) -> np.ndarray:
    """Return the seconds from each row's start to the end that the table gives it."""
    are_instants = stamps.has_zone and ends.has_zone
    first, last = [each.instants if are_instants else each.local_times for each in (stamps, ends)]
    lengths = np.array([(b - a).total_seconds() for a, b in zip(first, last, strict=True)])
    if not (stamps.has_dates and ends.has_dates):
        lengths = (lengths - 1) % _DAY + 1
    if len(lengths) > 1:  # Such ends as 00:14, 00:59:59 and 31 January belong to their periods.
        shortfall = float(np.median(_steps(first) - lengths[:-1]))
        if 0 < shortfall <= (_INCLUSIVE_END if stamps.has_time_of_day else _DAY):
            lengths += shortfall
    return lengths


def _spacing_of_intervals(
    stamps: Stamps, stated: np.ndarray, steps: np.ndarray, labels: Sequence[str]
) -> Spacing:
    """Where a row ends as the next one starts, `steps` has its length with any clock change."""
    is_joined = (stated[:-1] == steps) | (stated[:-1] == _steps(stamps.local_times))
    lengths = np.append(np.where(is_joined, steps, stated[:-1]), stated[-1])
    remarks = [
        f"{labels[k]} does not end where {labels[k + 1]} starts"
        for k in np.flatnonzero(~is_joined).tolist()
    ]
    if not (lengths > 0).all():
        return Spacing(None, f"{labels[int(np.argmin(lengths))]} does not end after it starts")
    return Spacing(lengths / _HOUR, listing(remarks, 3))


def _steps_in_months(stamps: Stamps) -> set[int]:
    """Return the steps in months, if all stamps are on the same day of a month or on its last."""
    times = stamps.local_times
    are_month_ends = [(time + timedelta(days=1)).day == 1 for time in times]
    if len({time.day for time in times}) > 1 and not all(are_month_ends):
        return set()
    return {12 * (b.year - a.year) + b.month - a.month for a, b in pairwise(times)}


def _follows_calendar(stamps: Stamps) -> bool:
    """Whether the steps are equal in local time, or are an equal number of months.

    Such rows are regular even if their lengths differ, as those of months do, and those of days
    when the clocks change.
    """
    local_steps = set(_steps(stamps.local_times).tolist())
    month_steps = _steps_in_months(stamps)
    return any(len(steps) == 1 and 0 not in steps for steps in (local_steps, month_steps))


def _last_length(stamps: Stamps, steps: np.ndarray) -> float:
    """Return the seconds that the last row lasts, which no later stamp gives."""
    last = stamps.local_times[-1]
    month_steps = _steps_in_months(stamps)
    months = month_steps.pop() if len(month_steps) == 1 else 0
    if months > 0 and last.day <= 28:  # Every month has this day.
        years, month = divmod(last.month - 1 + months, 12)
        return (last.replace(year=last.year + years, month=month + 1) - last).total_seconds()
    if np.all(steps == steps[0]):
        return float(steps[0])
    return float(np.median(np.abs(_steps(stamps.local_times))))


def _uneven_lengths(
    steps: np.ndarray, usual_step: float, labels: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """Return the rows' lengths in seconds, and a remark on each irregular step.

    A step that comes twice in a row is taken as intended. A longer one on its own is a gap.
    """
    equals_next = (steps[1:] == steps[:-1]) & (steps[1:] > 0)
    is_intended = np.r_[equals_next, False] | np.r_[False, equals_next]
    is_intended |= (steps == usual_step) & (np.sum(steps == usual_step) > 1)
    any_intended = is_intended.any()
    current_step = steps[is_intended][0] if any_intended else usual_step
    lengths = steps.copy()
    remarks = []
    for k, step in enumerate(steps.tolist()):
        label, next_label = labels[k : k + 2]
        if step == 0:
            lengths[k] = current_step
            remarks.append(f"{next_label} is repeated")
        elif step < 0:
            lengths[k] = current_step
            remarks.append(f"{next_label} comes after {label}")
        elif step > current_step and any_intended and not is_intended[k]:
            lengths[k] = current_step
            gap = _format_duration(step - current_step)
            remarks.append(f"a gap of {gap} between {label} and {next_label} is left out")
        elif step != current_step:
            remarks.append(f"the spacing changes to {_format_duration(step)} at {label}")
            if is_intended[k] or not any_intended:
                current_step = step
    return lengths, remarks


def _warning_for_unread_times(columns: Mapping[str, Sequence[str]]) -> str:
    """Say why labels were not read as times, if they hint at periods other than one hour."""
    for name, cells in columns.items():
        sample = cells[:_SAMPLE_CELLS]
        if 2 * sum(map(looks_like_stamp, sample)) > len(sample):
            for cell in cells:
                if not looks_like_stamp(cell):
                    return f"{cell[:40]!r} under {name} is no time stamp"
            return f"the times under {name} are not all written alike"
    for name, cells in columns.items():
        if any(re.search(r"\d:\d\d", cell) for cell in cells[:_SAMPLE_CELLS]):
            return f"{cells[0][:40]!r} under {name} looks like a time, but cannot be read as one"
        try:
            steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
        except ValueError:
            if _TIME_HEADING.search(name) and all(re.search(r"\d{4}|\d[-./h]\d", c) for c in cells):
                return f"{cells[0][:40]!r} under {name} cannot be read as a time"
            continue
        step = float(np.median(steps))
        if name in ("hour", "hours", "h", "hr"):
            if step != 1 and step >= 0 and np.mean(np.isclose(steps, step, rtol=0.05)) > 0.5:
                return f"the numbers under {name} go up by {step:g}, but they are only labels"
        elif _TIME_HEADING.search(name) and (step != 1 or "quarter" in name):
            return f"the numbers under {name}, such as {cells[1]}, may be times, but have no unit"
    return ""


def _format_duration(seconds: float) -> str:
    if seconds > _DAY and seconds % _DAY == 0:
        return f"{seconds / _DAY:g} days"
    if seconds > 0 and seconds % _HOUR == 0:
        return f"{seconds / _HOUR:g} h"
    return f"{seconds / 60:g} min"

"""Finding the length of each period from the time stamps, and noticing irregular stamps."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta, timezone
from itertools import pairwise, product
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, listing
from rpf_opt.files.stamps import Stamps, looks_like_stamp, read_stamps

_HOUR = 3600  # seconds
_DAY = 86_400  # seconds
_AMBIGUOUS = "day and month are ambiguous"
# The first cells of a column that are tried as time stamps. An odd number gives a clear majority.
_SAMPLE_CELLS = 9
# One zone for each rule of daylight saving time, since stamps without a zone may follow any.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"),
    *("America/Santiago", "Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo"),
)


class Spacing(NamedTuple):
    hours: np.ndarray | None  # the length of each row, or None if the labels do not give it
    warning: str = ""  # what the user must be told before relying on these lengths
    is_reversed: bool = False  # whether the newest row comes first


def spacing_of(columns: Mapping[str, Sequence[str]], labels: Sequence[str]) -> Spacing:
    """Find each row's length from the label `columns`. `labels` name the rows in the warning.

    A row lasts until the next one starts, unless rows are missing between them.
    """
    if len(labels) < 2:
        return Spacing(None)
    readings = read_stamps(columns)
    if not readings:
        return Spacing(None, _warning_for_unread_times(columns))
    _, spacing = _likeliest_reading(readings, labels)
    return spacing


def read_times(labels: Sequence[str]) -> pd.DatetimeIndex | None:
    """Return the labels as times, or None unless they all have dates.

    If their offsets from UTC differ, the times are converted to UTC.
    """
    readings = read_stamps({"time": labels})
    if not readings or not readings[0].has_dates:
        return None
    stamps = readings[0]
    if len(readings) > 1 and len(labels) > 1:
        stamps, spacing = _likeliest_reading(readings, labels)
        if spacing.warning.startswith(_AMBIGUOUS):
            warnings.warn(spacing.warning, stacklevel=2)
    elif len(readings) > 1 and "." not in labels[0]:  # A date with dots has the day first.
        raise InputError(f"{_AMBIGUOUS} in {labels[0]}; write the year first, as in 2016-07-25")
    if len(set(stamps.utc_offsets)) > 1:
        return pd.DatetimeIndex(stamps.instants, tz="UTC")
    zone = timezone(stamps.utc_offsets[0]) if stamps.has_zone else None
    return pd.DatetimeIndex(stamps.local_times, tz=zone)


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
    if is_reversed and not stamps.has_dates:
        # Without dates, a step back may be a step forward past midnight. Take the shorter way.
        is_reversed = bool(np.sum(-steps % _DAY) < np.sum(steps % _DAY))
    if is_reversed:
        steps = -steps
    if not stamps.has_dates:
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
        if _is_clock_change(earlier, later, usual_step):
            steps[k] = usual_step
    return steps


def _is_clock_change(earlier: datetime, later: datetime, step: float) -> bool:
    """Whether the two local times are `step` seconds apart in one of the zones.

    A stamp may mark the start of its period or the end, so both are tried.
    """
    for zone, shift in product(map(ZoneInfo, _ZONES), (timedelta(), timedelta(seconds=step))):
        first = (earlier - shift).replace(tzinfo=zone)
        second = (later - shift).replace(tzinfo=zone, fold=1)
        if second.timestamp() - first.timestamp() == step:
            return True
    return False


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
    hour_headings = [name for name in columns if name in ("hour", "hours")]
    if not hour_headings:
        return ""
    name = hour_headings[0]
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in columns[name]])
    except ValueError:
        return ""
    step = float(np.median(steps))
    if step != 1 and step >= 0 and np.mean(steps == step) > 0.5:
        return f"the numbers under {name} go up by {step:g}, but they are only labels"
    return ""


def _format_duration(seconds: float) -> str:
    if seconds > _DAY and seconds % _DAY == 0:
        return f"{seconds / _DAY:g} days"
    if seconds > 0 and seconds % _HOUR == 0:
        return f"{seconds / _HOUR:g} h"
    return f"{seconds / 60:g} min"

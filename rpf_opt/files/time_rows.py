"""Selecting rows of a time series, and finding the same rows in another."""

import warnings
from contextlib import suppress
from datetime import tzinfo
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, require_count
from rpf_opt.files.spacing import hours_of_times
from rpf_opt.files.timeline import Timeline, comparable_times, timeline_of

NEIGHBOURING_ROWS = 3  # on each side of some rows, which are enough to find those rows' lengths


def select_rows(timeline: Timeline, start: Any, count: int | None, zone: tzinfo | None) -> slice:
    """Select `count` rows from `start`, which is a time, a label, or else a row's position."""
    labels = timeline.labels
    first = 0 if start is None else _first_row(timeline, start, zone)
    if count is not None:
        require_count("count", count)
        if first + count > len(labels):
            raise InputError(
                f"count is {count}, but only {len(labels) - first} rows lie from {labels[first]} "
                f"to the last, {labels[-1]}"
            )
    return slice(first, len(labels) if count is None else first + count)


def hours_of_rows(times: pd.DatetimeIndex, rows: slice) -> np.ndarray:
    """Return the lengths of these rows, which a long series need not find for all."""
    first = max(0, rows.start - NEIGHBOURING_ROWS)
    near = times[first : rows.stop + NEIGHBOURING_ROWS]
    hours = np.full(len(near), np.nan)
    hours[near.notna()] = hours_of_times(near.dropna())
    return hours[rows.start - first : rows.stop - first]


def _first_row(timeline: Timeline, start: Any, zone: tzinfo | None) -> int:
    labels = timeline.labels
    if timeline.clock is not None and not _is_number(start):
        return _row_at_time(timeline, start, zone)
    if (has_label := labels.astype(str) == str(start)).any():
        return int(has_label.argmax())
    if _is_number(start) and labels.dtype.kind not in "iu" and 0 <= int(start) < len(labels):
        return int(start)
    raise InputError(f"start is {start}, but the rows run from {labels[0]} to {labels[-1]}")


def _row_at_time(timeline: Timeline, start: Any, zone: tzinfo | None) -> int:
    labels, given = timeline.labels, _parse_start(start)
    if labels[0] > labels[-1] + pd.Timedelta(hours=1) or (
        len(labels) > 1 and labels.is_monotonic_decreasing and labels.is_unique
    ):
        raise InputError(
            f"the rows run back in time, from {labels[0]} to {labels[-1]}, so start cannot choose "
            "among them; sort them oldest first"
        )
    times, (time,) = comparable_times({"the table": timeline, "start": given}, zone)
    if pd.isna(time):
        raise InputError(f"start is {start}, but the clocks skip that time; choose another")
    time = _pass_of_repeated_hour(time, given, timeline, times, start)
    is_from_start = np.asarray(times >= time)
    first = int(is_from_start.argmax())
    is_whole_day = time == time.normalize() == times[first].normalize()
    if times[first] == time or (is_from_start.any() and is_whole_day):
        return first
    if first == 0:
        raise InputError(f"start is {start}, but the rows run from {labels[0]} to {labels[-1]}")
    (hours,) = hours_of_rows(times, slice(first - 1, first))
    if not time - times[first - 1] < pd.Timedelta(hours=np.nan_to_num(hours)):
        raise InputError(
            f"start is {start}, which lies in the gap between the rows {labels[first - 1]} and "
            f"{labels[first]}; choose one of those"
        )
    warnings.warn(
        f"start is {start}, which lies within the period of {labels[first - 1]}, so the rows begin "
        f"with the next one, {labels[first]}",
        stacklevel=5,
    )
    return first


def _pass_of_repeated_hour(
    time: pd.Timestamp, given: Timeline, timeline: Timeline, times: pd.DatetimeIndex, start: Any
) -> pd.Timestamp:
    """A start's offset from UTC tells the two passes apart, also on a clock without a zone."""
    if time.tz is None:
        return time
    clock = time.tz_localize(None)
    first, second = [clock.tz_localize(time.tz, ambiguous=summer) for summer in (True, False)]
    if first == second:
        return time
    if given.has_zone:
        return given.labels[0] if given.labels[0] in (first, second) else time
    if second in times:
        warnings.warn(
            f"start is {start}, which occurs twice as the clocks go back, so the rows begin with "
            f"the first; for the second, write {second}",
            stacklevel=6,
        )
    return first


def _is_number(start: Any) -> bool:
    return isinstance(start, Integral) or (isinstance(start, str) and start.isdecimal())


def _parse_start(start: Any) -> Timeline:
    """Return a timeline that holds this one time."""
    if isinstance(start, str):
        is_month = len(start) == len("2016-07")
        timeline = timeline_of(pd.Index([f"{start}-01" if is_month else start]))
        if timeline.clock is not None:
            return timeline
    else:
        with suppress(TypeError, ValueError):
            return timeline_of(pd.DatetimeIndex([start]))
    raise InputError(f"start must be a time such as 2016-07-25 12:00, not {start!r}")


def same_rows(
    timeline: Timeline, rows: slice, other: Timeline, names: tuple[str, str], zone: tzinfo | None
) -> np.ndarray:
    """Return the position in `other` of each of these rows. `names` are those of the two."""
    own_name, name = names
    if timeline.clock is not None and other.clock is not None:
        own, theirs = comparable_times({own_name: timeline, name: other}, zone)
        wanted = own[rows]
        if ((theirs > wanted.min()) & (theirs < wanted.max()) & ~theirs.isin(wanted)).any():
            raise InputError(
                f"{name} has rows between those of {own_name}; give them the same steps, as with "
                "pandas' resample"
            )
        own, theirs = [pd.Index(each.as_unit("ms").asi8) for each in (own, theirs)]
    elif timeline.time_of_day is not None and other.time_of_day is not None:
        own, theirs = timeline.time_of_day, other.time_of_day
    else:
        own, theirs = timeline.labels.astype(str), other.labels.astype(str)
    positions = _with_occurrence(theirs).get_indexer(_with_occurrence(own)[rows])
    if (positions < 0).any():
        missing = timeline.labels[rows][int(np.argmin(positions))]
        raise InputError(
            f"{name} has no row {missing}, which {own_name} has; its own rows run from "
            f"{other.labels[0]} to {other.labels[-1]}"
        )
    return positions


def _with_occurrence(labels: pd.Index) -> pd.MultiIndex:
    """The second row with some label matches the second row with that label."""
    return pd.MultiIndex.from_arrays([labels, labels.to_series().groupby(level=0).cumcount()])

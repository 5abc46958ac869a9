"""Finding each period's value in a series of the user's own, such as a price."""

import re
import warnings
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, require_finite
from rpf_opt.files.spacing import hours_of_times, spacing_of
from rpf_opt.files.time_rows import hours_of_rows, same_rows
from rpf_opt.files.timeline import Timeline, comparable_times, timeline_of

_HOUR = 3600.0  # seconds
_DAY = 86_400.0  # seconds
_UNCOVERED_SECONDS = 1e-3  # of a period, which rounding may leave without a value
_HOUR_HEADING = re.compile(r"(hours?|hr|h|he)(?![a-z]).*|time")


def values_at(
    values: Any, timeline: Timeline, rows: slice, name: str, zone: tzinfo | None
) -> np.ndarray:
    """Return a number for each of the selected `rows`. `name` says what they are, in messages.

    `values` is one number, a Series with labels or times of its own, or else a number for each
    selected row or for each row of the whole timeline.
    """
    wanted = timeline.labels[rows]
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if np.ndim(values) == 0:
        return np.full(len(wanted), require_finite(name, values))
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold only numbers") from None
    found = None
    if isinstance(values, pd.Series) and len(values):
        found = _by_label(numbers, timeline_of(values.index), timeline, rows, name, zone)
    if found is None:
        if numbers.shape not in ((len(wanted),), (len(timeline.labels),)):
            raise InputError(
                f"{name} has {len(numbers)} values for {len(wanted)} periods; give one for each "
                "period, or a Series with their times"
            )
        found = numbers if len(numbers) == len(wanted) else numbers[rows]
    if not np.isfinite(found).all():
        raise InputError(f"{name} has no number at {wanted[np.isfinite(found).argmin()]}")
    return found


def _by_label(
    numbers: np.ndarray,
    own: Timeline,
    periods: Timeline,
    rows: slice,
    name: str,
    zone: tzinfo | None,
) -> np.ndarray | None:
    """Return None if only their positions can match the values with the periods."""
    if own.labels.equals(periods.labels):
        return numbers[rows]
    if own.clock is not None and periods.clock is not None:
        return _by_time(numbers, own, periods, rows, name, zone)
    if periods.clock is not None or periods.time_of_day is not None:
        starts, lengths = _times_of_day(periods, rows)
        pattern = _daily_pattern(own, starts, name)
        if pattern is not None:
            return _by_time_of_day(numbers, pattern, starts, lengths, periods.labels[rows], name)
    if isinstance(own.labels, pd.RangeIndex) and own.is_unlabelled:
        return None
    texts = own.labels.astype(str)
    if texts.isin(periods.labels.astype(str)).any():
        is_whole_table = periods.is_unlabelled and len(numbers) == len(periods.labels)
        if is_whole_table and not texts.isin(periods.labels.astype(str)).all():
            return None  # The periods have no labels, and the values may count from 1.
        if texts.has_duplicates and periods.labels.is_unique:
            raise InputError(f"{name} has two values for {texts[texts.duplicated()][0]}; keep one")
        return numbers[same_rows(periods, rows, own, ("the profile", name), zone)]
    counts = [str(k) for k in range(len(numbers) + 1)]
    if not periods.is_unlabelled and texts.tolist() not in (counts[:-1], counts[1:]):
        warnings.warn(
            f"the labels of {name}, such as {texts[0]}, match none of the periods', such as "
            f"{periods.labels[rows][0]}, so its values are taken in their order",
            stacklevel=4,
        )
    return None


def _by_time(
    numbers: np.ndarray,
    own: Timeline,
    periods: Timeline,
    rows: slice,
    name: str,
    zone: tzinfo | None,
) -> np.ndarray:
    all_times, times = comparable_times({"the profile": periods, name: own}, zone)
    wanted, labels = all_times[rows], periods.labels[rows]
    if wanted.hasnans:
        raise InputError(
            f"the profile has a row at {labels[wanted.isna()][0]}, which the clock of {name} "
            'skips; for a clock without summer time, give a zone such as "Etc/GMT-1"'
        )
    series = pd.Series(numbers, times)[times.notna()]
    if times.tz is not None and not own.has_zone:
        series = _in_both_passes(series)
    series = series[~pd.MultiIndex.from_arrays([series.index, series]).duplicated()].sort_index()
    if series.index.has_duplicates:
        twice = series.index[series.index.duplicated()][0]
        raise InputError(f"{name} has two values for {twice}; keep one of them")
    stamps = pd.DatetimeIndex(series.index)
    own_starts = (stamps - wanted[0]).total_seconds().to_numpy()
    starts = (wanted - wanted[0]).total_seconds().to_numpy()
    ends = starts + _HOUR * hours_of_rows(all_times, rows)
    own_ends = own_starts + _HOUR * hours_of_times(stamps)
    return _means(series.to_numpy(), own_starts, own_ends, starts, ends, labels, name)


def _in_both_passes(series: pd.Series) -> pd.Series:
    """A series without a zone may give the autumn's repeated hour once. It then holds twice."""
    times = pd.DatetimeIndex(series.index)
    second = times.tz_localize(None).tz_localize(times.tz, ambiguous=np.zeros(len(times), bool))
    is_missing = ~second.isin(times)
    return pd.concat([series, series[is_missing].set_axis(second[is_missing])])


def _times_of_day(periods: Timeline, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return the periods' starts on their own clock, and their lengths, in seconds."""
    if periods.clock is not None:
        clock = periods.clock[rows]
        hours = hours_of_rows(pd.DatetimeIndex(periods.labels), rows)
        return (clock - clock.normalize()).total_seconds().to_numpy(), _HOUR * hours
    texts = periods.labels.astype(str).tolist()
    found = spacing_of({str(periods.labels.name or "time").lower(): texts}, texts).hours
    hours = np.ones(len(texts)) if found is None else found
    return pd.TimedeltaIndex(periods.time_of_day)[rows].total_seconds().to_numpy(), _HOUR * hours[
        rows
    ]


def _daily_pattern(
    own: Timeline, starts: np.ndarray, name: str
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return when each value starts and ends, if the labels are times of day or hours' numbers."""
    labels = own.labels
    if own.time_of_day is not None:
        seconds = own.time_of_day.total_seconds().to_numpy() % _DAY
        if len(np.unique(seconds)) < len(seconds):
            return None  # They run over several days.
        order = np.argsort(seconds)
        lengths = np.empty(len(seconds))
        lengths[order] = _HOUR * hours_of_times(pd.to_datetime(seconds[order], unit="s"))
        if len(np.unique(lengths)) > 1:  # A tariff lists its changes, and the last holds overnight.
            lengths[order] = np.diff(seconds[order], append=seconds.min() + _DAY)
        return seconds, seconds + lengths
    hours = pd.to_numeric(labels.astype(str), errors="coerce").to_numpy(float)
    is_named = labels.name is None or _HOUR_HEADING.fullmatch(str(labels.name).lower())
    if not (is_named and labels.is_unique and np.isin(hours, range(25)).all()):
        return None
    period_hours = starts // _HOUR % 24
    if isinstance(labels, pd.RangeIndex) and own.is_unlabelled:
        if len(labels) == len(starts) == 24 and period_hours[0] != 0:
            warnings.warn(
                f"{name} has no labels, so its first value is that of the first period, at hour "
                f'{period_hours[0]:.0f}; if it goes by the hour of the day, name its index "hour"',
                stacklevel=5,
            )
        return None
    if hours.max() == 24 and hours.min() > 0:  # Hour 1 is the one that ends at 01:00.
        hours = hours - 1
    if not np.isin(period_hours, hours).all() and len(hours) == len(starts):
        return None
    return _HOUR * hours, _HOUR * (hours + 1)


def _by_time_of_day(
    numbers: np.ndarray,
    pattern: tuple[np.ndarray, np.ndarray],
    starts: np.ndarray,
    lengths: np.ndarray,
    labels: pd.Index,
    name: str,
) -> np.ndarray:
    """The pattern repeats each day."""
    order, starts = np.argsort(pattern[0]), starts % _DAY
    days = _DAY * np.arange(-1, np.ceil(lengths.max() / _DAY) + 1)[:, None]
    own_starts, own_ends = [(days + each[order]).ravel() for each in pattern]
    repeated = np.tile(numbers[order], len(days))
    return _means(repeated, own_starts, own_ends, starts, starts + lengths, labels, name)


def _means(
    numbers: np.ndarray,
    own_starts: np.ndarray,
    own_ends: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    labels: pd.Index,
    name: str,
) -> np.ndarray:
    """Return each period's mean of values that each hold for a time, which is in seconds.

    So an hour's price holds for its quarters, and the prices of four quarters give their hour's.
    """
    own_ends = np.minimum(own_ends, np.append(own_starts[1:], np.inf))
    firsts = np.searchsorted(own_ends, starts, "right")
    stops = np.searchsorted(own_starts, ends, "left")
    means = np.empty(len(starts))
    for k, part in enumerate(map(slice, firsts, stops)):
        overlap = np.minimum(own_ends[part], ends[k]) - np.maximum(own_starts[part], starts[k])
        if overlap.sum() < ends[k] - starts[k] - _UNCOVERED_SECONDS:
            raise InputError(f"{name} has no value for {labels[k]}; it must cover every period")
        means[k] = (overlap / overlap.sum()) @ numbers[part]
    return means

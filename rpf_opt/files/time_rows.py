"""Selecting rows of a time series, and aligning another series with their times."""

from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, require_count, require_finite
from rpf_opt.files.spacing import read_times


def as_index(labels: pd.Index) -> pd.Index:
    """Convert labels to a DatetimeIndex if they are time stamps with dates. Keep any others."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if not isinstance(labels, pd.DatetimeIndex) and labels.dtype.kind not in "iufm":
        times = read_times(labels.astype(str).tolist())
        if times is not None:
            labels = times
    if labels.name is None and isinstance(labels, pd.DatetimeIndex):
        return labels.rename("time")
    return labels


def select_rows(index: pd.Index, start: Any, count: int | None) -> slice:
    """Select `count` rows from `start`, which is a time, a label, or else a row's position."""
    first = 0 if start is None else _first_row(index, start)
    if count is not None:
        require_count("count", count)
        if first + count > len(index):
            raise InputError(
                f"count is {count}, but only {len(index) - first} rows lie from {index[first]} "
                f"to the last, {index[-1]}"
            )
    return slice(first, len(index) if count is None else first + count)


def _first_row(index: pd.Index, start: Any) -> int:
    if isinstance(index, pd.DatetimeIndex) and not _is_number(start):
        time = _in_zone_of(index, _parse_start(start))
        is_from_start = index >= time
        if index[0].normalize() <= time and is_from_start.any():
            return int(is_from_start.argmax())
    elif (has_label := index.astype(str) == str(start)).any():
        return int(has_label.argmax())
    elif _is_number(start) and index.dtype.kind not in "iu" and 0 <= int(start) < len(index):
        return int(start)
    raise InputError(f"start is {start}, but the rows run from {index[0]} to {index[-1]}")


def _is_number(start: Any) -> bool:
    return isinstance(start, Integral) or (isinstance(start, str) and start.isdecimal())


def _parse_start(start: Any) -> pd.DatetimeIndex:
    """Return an index that holds this one time."""
    if isinstance(start, str):
        is_month = len(start) == len("2016-07")
        times = read_times([f"{start}-01" if is_month else start])
        if times is not None:
            return times
    else:
        with suppress(TypeError, ValueError):
            return pd.DatetimeIndex([start])
    raise InputError(f"start must be a time such as 2016-07-25 12:00, not {start!r}")


def _in_zone_of(index: pd.DatetimeIndex, times: pd.DatetimeIndex) -> Any:
    """Make the first of `times` comparable with `index`.

    If only one of the two has a zone, both are taken to be in the same local time.
    """
    if index.tz is None:
        return times.tz_localize(None)[0]
    if times.tz is not None:
        return times[0]
    return times.tz_localize(index.tz, ambiguous=True, nonexistent="shift_forward")[0]


def values_at(values: Any, index: pd.Index, rows: slice, name: str) -> np.ndarray:
    """Return a number for each of the selected `rows` of `index`.

    `values` is one number, a number for each selected row, a number for each row of the whole
    index, or a Series with its own times. `name` says what they are, in messages.
    """
    wanted = index[rows]
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if np.ndim(values) == 0:
        return np.full(len(wanted), require_finite(name, values))
    if isinstance(values, pd.Series) and isinstance(wanted, pd.DatetimeIndex):
        times = as_index(values.index)
        if isinstance(times, pd.DatetimeIndex) and not (
            times.equals(wanted) or times.equals(index)
        ):
            values = values.to_numpy()[_positions_in_effect(times, wanted, name)]
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold only numbers") from None
    if numbers.shape not in ((len(wanted),), (len(index),)):
        raise InputError(
            f"{name} has {len(numbers)} values for {len(wanted)} periods; give one for each period"
        )
    if len(numbers) != len(wanted):
        numbers = numbers[rows]
    is_finite = np.isfinite(numbers)
    if not is_finite.all():
        raise InputError(f"{name} has no number at {wanted[is_finite.argmin()]}")
    return numbers


def _positions_in_effect(
    times: pd.DatetimeIndex, wanted: pd.DatetimeIndex, name: str
) -> np.ndarray:
    """For each wanted time, find the position in `times` of the value that is in effect then.

    An hourly price, for example, is in effect for all four quarters of its hour.
    """
    if (times.tz is None) != (wanted.tz is None):
        times, wanted = times.tz_localize(None), wanted.tz_localize(None)
    order = times.argsort(kind="stable")
    times = times[order]
    if times.nunique() > 1:
        steps = pd.Series(times).diff()
        step = steps[steps > pd.Timedelta(0)].median()
    else:
        step = pd.Timedelta(hours=1)
    last = times.searchsorted(wanted, "right") - 1
    is_missing = (last < 0) | (wanted - times[last] >= step)
    if is_missing.any():
        raise InputError(
            f"{name} has no value for {wanted[is_missing.argmax()]}; it must cover every period"
        )
    if wanted.nunique() > 1 and step < pd.Series(wanted).diff().median():
        raise InputError(
            f"{name} has shorter steps than the periods; take each period's mean first"
        )
    # Where clocks go back, the first pass of the repeated hour takes the first of its values.
    is_second_pass = wanted.duplicated()
    return order[np.where(is_second_pass, last, times.searchsorted(times[last], "left"))]

"""Choosing rows of a time series, and bringing another series to their times."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, require_count, require_finite
from rpf_opt.files.spacing import read_times


def as_index(labels: pd.Index) -> pd.Index:
    """Text that is time stamps with dates becomes a DatetimeIndex. Other labels stay."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if not isinstance(labels, pd.DatetimeIndex) and labels.dtype.kind not in "iufm":
        labels = labels if (times := read_times(labels.astype(str).tolist())) is None else times
    is_nameless = labels.name is None and isinstance(labels, pd.DatetimeIndex)
    return labels.rename("time") if is_nameless else labels


def rows_from(index: pd.Index, start: Any, count: int | None) -> slice:
    """`start` is a time, or a label, or else a row's number."""
    first = 0 if start is None else _first(index, start)
    if count is not None:
        require_count("count", count)
        if first + count > len(index):
            raise InputError(
                f"count is {count}, but only {len(index) - first} rows lie from {index[first]} "
                f"to the last, {index[-1]}"
            )
    return slice(first, len(index) if count is None else first + count)


def _first(index: pd.Index, start: Any) -> int:
    if isinstance(index, pd.DatetimeIndex) and not _is_number(start):
        time = _in_zone_of(index, _time(start))
        if index[0].normalize() <= time and (is_later := index >= time).any():
            return int(is_later.argmax())
    elif (is_named := index.astype(str) == str(start)).any():
        return int(is_named.argmax())
    elif _is_number(start) and index.dtype.kind not in "iu" and 0 <= int(start) < len(index):
        return int(start)
    raise InputError(f"start is {start}, but the rows run from {index[0]} to {index[-1]}")


def _is_number(start: Any) -> bool:
    return isinstance(start, Integral) or (isinstance(start, str) and start.isdecimal())


def _time(start: Any) -> pd.DatetimeIndex:
    if not isinstance(start, str):
        try:
            return pd.DatetimeIndex([start])
        except (TypeError, ValueError):
            pass
    elif (times := read_times([start + "-01" * (len(start) == 7)])) is not None:
        return times
    raise InputError(f"start must be a time such as 2016-07-25 12:00, not {start!r}")


def _in_zone_of(index: pd.DatetimeIndex, times: pd.DatetimeIndex) -> Any:
    """A time without a zone is one on the other's clock."""
    if index.tz is None or times.tz is not None:
        return (times.tz_localize(None) if index.tz is None else times)[0]
    return times.tz_localize(index.tz, ambiguous=True, nonexistent="shift_forward")[0]


def values_at(values: Any, index: pd.Index, rows: slice, name: str) -> np.ndarray:
    """From a number, one for each of the rows or of the whole index, or a Series over time."""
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
            values = values.to_numpy()[_holding(times, wanted, name)]
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers") from None
    if numbers.shape not in ((len(wanted),), (len(index),)):
        raise InputError(f"{name} has {len(numbers)} values for {len(wanted)} periods")
    numbers = numbers if len(numbers) == len(wanted) else numbers[rows]
    if not (is_finite := np.isfinite(numbers)).all():
        raise InputError(f"{name} has no number at {wanted[is_finite.argmin()]}")
    return numbers


def _holding(times: pd.DatetimeIndex, wanted: pd.DatetimeIndex, name: str) -> np.ndarray:
    """The position of the value that holds at each time, as an hour's does for its quarters."""
    if (times.tz is None) != (wanted.tz is None):
        times, wanted = times.tz_localize(None), wanted.tz_localize(None)
    order = times.argsort(kind="stable")
    times = times[order]
    steps = pd.Series(times).diff()
    step = steps[steps > pd.Timedelta(0)].median() if times.nunique() > 1 else pd.Timedelta(hours=1)
    last = times.searchsorted(wanted, "right") - 1
    if (is_missing := (last < 0) | (wanted - times[last] >= step)).any():
        raise InputError(f"{name} has no value for {wanted[is_missing.argmax()]}")
    if (wanted.nunique() > 1) and step < pd.Series(wanted).diff().median():
        raise InputError(
            f"{name} has shorter steps than the periods; take each period's mean first"
        )
    # Where clocks go back, the first pass of the repeated hour takes the first of its values.
    is_second_pass = wanted.duplicated()
    return order[np.where(is_second_pass, last, times.searchsorted(times[last], "left"))]

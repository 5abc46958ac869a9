"""How long each row lasts, by its time stamps, and what is odd about them."""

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

_HOUR, _DAY = 3600, 86_400  # seconds
_AMBIGUOUS = "day and month are ambiguous"
# One for each rule of summer time, since stamps without a zone may be any of theirs.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"),
    *("America/Santiago", "Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo"),
)


class Spacing(NamedTuple):
    hours: np.ndarray | None  # None where the labels do not say
    doubt: str = ""  # what a user must hear before relying on them
    is_reversed: bool = False


def spacing_of(columns: Mapping[str, Sequence[str]], labels: Sequence[str]) -> Spacing:
    """By these columns of labels. A row lasts until the next, unless one is missing."""
    if len(labels) < 2:
        return Spacing(None)
    if not (readings := read_stamps(columns)):
        return Spacing(None, _unread(columns))
    return _likeliest(readings, labels)[1]


def read_times(labels: Sequence[str]) -> pd.DatetimeIndex | None:
    """None unless they are all dates. They are in UTC if their distances from it differ."""
    if not (readings := read_stamps({"time": labels})) or not readings[0].has_dates:
        return None
    stamps = readings[0]
    if len(readings) > 1 and len(labels) > 1:
        stamps, spacing = _likeliest(readings, labels)
        if spacing.doubt.startswith(_AMBIGUOUS):
            warnings.warn(spacing.doubt, stacklevel=2)
    elif len(readings) > 1 and "." not in labels[0]:  # dots always have the day first
        raise InputError(f"{_AMBIGUOUS} in {labels[0]}; write the year first, as in 2016-07-25")
    if len(set(stamps.ahead)) > 1:
        return pd.DatetimeIndex(stamps.instants, tz="UTC")
    return pd.DatetimeIndex(stamps.wall, tz=timezone(stamps.ahead[0]) if stamps.has_zone else None)


def _likeliest(readings: list[Stamps], labels: Sequence[str]) -> tuple[Stamps, Spacing]:
    """The reading with even steps, and of two such the one with the shorter."""
    found = [_of_reading(each, labels) for each in readings]
    sound = [each for each in found if not each.doubt] or found
    best = min(sound, key=lambda each: np.inf if each.hours is None else each.hours.sum())
    stamps = readings[best is not found[0]]
    if not best.doubt and any(np.any(each.hours != best.hours) for each in sound):
        order = "day" if best is found[0] else "month"
        doubt = (
            f"{_AMBIGUOUS} in {labels[1]}; it is read with the {order} first, "
            f"so a period lasts {_words(_HOUR * np.median(np.asarray(best.hours)))}"
        )
        best = best._replace(doubt=doubt)
    return stamps, best


def _of_reading(stamps: Stamps, labels: Sequence[str]) -> Spacing:
    steps = _steps(stamps.instants)
    is_reversed = np.sum(steps < 0) > np.sum(steps > 0)
    if not stamps.has_dates:  # the clock goes round
        is_reversed &= np.sum(-steps % _DAY) < np.sum(steps % _DAY)
        steps = (-steps if is_reversed else steps) % _DAY
    elif is_reversed:
        steps = -steps
    if not stamps.has_clock and np.mean(steps == 0) >= 0.5:
        return Spacing(None, f"the dates repeat, as {labels[0]} does, and there is no time of day")
    if not (steps > 0).any():  # such as noon of many days
        return Spacing(None, f"every row has the time {labels[0]}")
    usual = min(Counter(steps[steps > 0].tolist()).most_common(), key=lambda s: (-s[1], s[0]))[0]
    is_regular = _follows_calendar(stamps)
    may_change = stamps.has_dates and not (is_regular or stamps.has_zone)
    for k in np.flatnonzero(np.abs(steps - usual) == _HOUR) if may_change else ():
        earlier, later = stamps.wall[k : k + 2][:: -1 if is_reversed else 1]
        if _is_clock_change(earlier, later, usual):
            steps[k] = usual
    if np.all(steps == usual) or is_regular:
        return Spacing(np.append(steps, _last(stamps, steps)) / _HOUR, "", bool(is_reversed))
    lengths, doubts = _uneven(steps, usual, labels)
    return Spacing(np.append(lengths, lengths[-1]) / _HOUR, listing(doubts, 3), bool(is_reversed))


def _steps(times: Sequence[datetime]) -> np.ndarray:
    return np.array([(later - earlier).total_seconds() for earlier, later in pairwise(times)])


def _is_clock_change(earlier: datetime, later: datetime, step: float) -> bool:
    """A stamp may mark its period's start or its end."""
    for zone, shift in product(map(ZoneInfo, _ZONES), (timedelta(), timedelta(seconds=step))):
        first = (earlier - shift).replace(tzinfo=zone)
        second = (later - shift).replace(tzinfo=zone, fold=1)
        if second.timestamp() - first.timestamp() == step:
            return True
    return False


def _months(stamps: Stamps) -> set[int]:
    """The distances, if each stamp is the same time of a month, or its last day."""
    days = [(time.day, (time + timedelta(days=1)).day == 1) for time in stamps.wall]
    if len({day for day, _ in days}) > 1 and not all(is_last for _, is_last in days):
        return set()
    return {12 * (b.year - a.year) + b.month - a.month for a, b in pairwise(stamps.wall)}


def _follows_calendar(stamps: Stamps) -> bool:
    """Days differ in length where the clock changes, and months always."""
    on_the_wall, months = set(_steps(stamps.wall).tolist()), _months(stamps)
    return any(len(each) == 1 and 0 not in each for each in (on_the_wall, months))


def _last(stamps: Stamps, steps: np.ndarray) -> float:
    last, months = stamps.wall[-1], _months(stamps)
    if len(months) == 1 and (count := months.pop()) > 0 and last.day <= 28:
        years, month = divmod(last.month - 1 + count, 12)
        return (last.replace(year=last.year + years, month=month + 1) - last).total_seconds()
    is_even = np.all(steps == steps[0])
    return float(steps[0] if is_even else np.median(np.abs(_steps(stamps.wall))))


def _uneven(steps: np.ndarray, usual: float, labels: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """A spacing that comes twice in a row is meant. A longer one on its own is a gap."""
    is_twice = (steps[1:] == steps[:-1]) & (steps[1:] > 0)
    is_meant = np.r_[is_twice, False] | np.r_[False, is_twice]
    is_meant |= (steps == usual) & (np.sum(steps == usual) > 1)
    lengths, doubts = steps.copy(), []
    current = steps[is_meant][0] if is_meant.any() else usual
    for k, step in enumerate(steps.tolist()):
        here, then = labels[k], labels[k + 1]
        if step <= 0:
            lengths[k] = current
            doubts.append(f"{then} is repeated" if step == 0 else f"{then} comes after {here}")
        elif step > current and is_meant.any() and not is_meant[k]:
            lengths[k] = current
            missing = _words(step - current)
            doubts.append(f"a gap of {missing} between {here} and {then} is left out")
        elif step != current:
            doubts.append(f"the spacing changes to {_words(step)} at {here}")
            current = step if is_meant[k] or not is_meant.any() else current
    return lengths, doubts


def _unread(columns: Mapping[str, Sequence[str]]) -> str:
    """Where labels that are no stamps still hint at another length than an hour."""
    for name, cells in columns.items():
        if 2 * sum(map(looks_like_stamp, cells[:9])) > len(cells[:9]):
            odd = next((cell for cell in cells if not looks_like_stamp(cell)), None)
            if odd is None:
                return f"the times under {name} are not all written alike"
            return f"{odd[:40]!r} under {name} is no time"
    try:
        name, cells = next(item for item in columns.items() if item[0] in ("hour", "hours"))
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    except (StopIteration, ValueError):
        return ""
    if (step := float(np.median(steps))) != 1 and step >= 0 and np.mean(steps == step) > 0.5:
        return f"the numbers under {name} go up by {step:g}, but they are only labels"
    return ""


def _words(seconds: float) -> str:
    for unit, size in (("days", _DAY), ("h", _HOUR)):
        if seconds > size * (unit == "days") and seconds % size == 0:
            return f"{seconds / size:g} {unit}"
    return f"{seconds / 60:g} min"

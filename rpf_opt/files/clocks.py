"""Wall clocks and their zones: which instant a stamp without a zone stands for."""

from datetime import UTC, datetime, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, suggestion

# One zone for each rule of daylight saving time, since stamps without a zone may follow any.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"),
    *("America/Santiago", "Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo"),
)
_HOUR = 3600  # seconds, by which all those clocks change


def require_zone(zone: Any) -> tzinfo | None:
    if zone is None or isinstance(zone, tzinfo):
        return zone
    try:
        return ZoneInfo(zone)
    except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        hint = suggestion(str(zone), available_timezones())
        raise InputError(
            f'zone must name a time zone such as "Europe/Berlin", not {zone!r}.{hint}'
        ) from None


def zone_of_change(earlier: datetime, later: datetime, step: float) -> tzinfo | None:
    """Return a zone in which these two readings of the clock are `step` seconds apart."""
    for zone in map(ZoneInfo, _ZONES):
        first, second = earlier.replace(tzinfo=zone), later.replace(tzinfo=zone, fold=1)
        exists = second.astimezone(UTC).astimezone(zone).replace(tzinfo=None) == later
        if exists and second.timestamp() - first.timestamp() == step:
            return zone
    return None


def zone_of_changes_in(clock: pd.DatetimeIndex) -> tzinfo | None:
    """Return a zone that explains a skipped or a repeated hour in these stamps, if there is one."""
    if len(clock) > 1 and clock[0] > clock[-1] + pd.Timedelta(hours=1):
        clock = clock[::-1]
    steps = (clock[1:] - clock[:-1]).total_seconds().to_numpy()
    if not (steps > 0).any():
        return None
    usual = float(np.median(steps[steps > 0]))
    for k in np.flatnonzero(np.abs(steps - usual) == _HOUR).tolist():
        if zone := zone_of_change(clock[k].to_pydatetime(), clock[k + 1].to_pydatetime(), usual):
            return zone
    return None


def second_passes(clock: pd.DatetimeIndex) -> np.ndarray:
    """Mark the stamps that come after the clocks have gone back, if the hour is a repeated one."""
    if len(clock) > 1 and clock[0] > clock[-1] + pd.Timedelta(hours=1):  # The newest comes first.
        return second_passes(clock[::-1])[::-1]
    behind = (pd.Series(clock).cummax().shift() - clock).dt.total_seconds().to_numpy()
    return clock.duplicated() | ((behind >= 0) & (behind < _HOUR))


def instants_of(clock: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    """A time that the zone skips becomes NaT."""
    return clock.tz_localize(zone, ambiguous=~second_passes(clock), nonexistent="NaT")

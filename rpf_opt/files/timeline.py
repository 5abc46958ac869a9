"""The labels of a time series' rows, and the one rule by which two of them are compared.

A stamp with a zone is an instant, and a stamp without one is a reading of a wall clock. Where the
two kinds meet, the user's `zone` says whose clock that is. Without it, the clock is taken to be
that of the zoned stamps, and a warning says so.
"""

import warnings
from datetime import UTC, timezone, tzinfo
from typing import NamedTuple

import pandas as pd

from rpf_opt.files.clocks import instants_of, zone_of_changes_in
from rpf_opt.files.spacing import read_times
from rpf_opt.files.stamps import offset_in_heading
from rpf_opt.files.tables import heading


class Timeline(NamedTuple):
    """`labels` is a `DatetimeIndex` if they have dates. It is in UTC if their offsets differ."""

    labels: pd.Index
    clock: pd.DatetimeIndex | None = None  # stamps with dates as written, without their zone
    time_of_day: pd.TimedeltaIndex | None = None  # for stamps without dates

    @property
    def has_zone(self) -> bool:
        return getattr(self.labels, "tz", None) is not None

    @property
    def is_unlabelled(self) -> bool:
        """Whether the rows have only the numbers that pandas gives them."""
        labels = self.labels
        is_default = labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))
        return is_default and labels.name is None

    def in_zone(self, zone: tzinfo | None) -> "Timeline":
        """Show instants on this zone's clock. Other labels stay as they are."""
        if zone is None or not self.has_zone:
            return self
        return timeline_of(pd.DatetimeIndex(self.labels).tz_convert(zone))


def timeline_of(labels: pd.Index) -> Timeline:
    name = "time" if labels.name is None else labels.name
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        clock, offset = labels.tz_localize(None), offset_in_heading(heading(name))
        if labels.tz is None and offset is not None:
            labels = labels.tz_localize(timezone(offset))
        return Timeline(labels.rename(name), clock)
    if isinstance(labels, pd.TimedeltaIndex):
        return Timeline(labels, time_of_day=labels)
    if not len(labels) or (labels.dtype.kind in "iuf" and labels.name is None):
        return Timeline(labels)
    stamps = read_times(labels.astype(str).tolist(), heading(name))
    if stamps is None:
        return Timeline(labels)
    clock = pd.DatetimeIndex(stamps.local_times, name=name)
    if not stamps.has_dates:
        return Timeline(labels, time_of_day=clock - clock.min().normalize())
    if not stamps.has_zone:
        return Timeline(clock, clock)
    if len(set(stamps.utc_offsets)) > 1:
        return Timeline(pd.DatetimeIndex(stamps.instants, tz=UTC, name=name), clock)
    return Timeline(clock.tz_localize(timezone(stamps.utc_offsets[0])), clock)


def comparable_times(timelines: dict[str, Timeline], zone: tzinfo | None) -> list[pd.DatetimeIndex]:
    """Put the stamps of timelines with dates on one axis. The keys name them in the warning.

    A reading of the clock that its zone skips becomes NaT.
    """
    zoned = [name for name, each in timelines.items() if each.has_zone]
    if len(zoned) == len(timelines) or (zoned and zone is not None):
        return [_instants(each, zone or UTC) for each in timelines.values()]
    if zoned:
        plain = next(name for name in timelines if name not in zoned)
        warnings.warn(
            f"{zoned[0]} has a time zone and {plain} has none, so both are read on the clock of "
            f"{zoned[0]}, which begins at {_as_written(timelines[zoned[0]])}; say whose clock "
            f'{plain} follows, as with zone="Europe/Berlin" or --zone',
            stacklevel=4,
        )
    clocks = [pd.DatetimeIndex(each.clock) for each in timelines.values()]
    # The clocks' own zone matters only where it skips or repeats an hour.
    changing = next(filter(None, map(zone_of_changes_in, clocks)), None)
    return (
        clocks if changing is None else [instants_of(clock, zone or changing) for clock in clocks]
    )


def _instants(timeline: Timeline, zone: tzinfo) -> pd.DatetimeIndex:
    if timeline.has_zone:
        return pd.DatetimeIndex(timeline.labels).tz_convert(zone)
    return instants_of(pd.DatetimeIndex(timeline.clock), zone)


def _as_written(timeline: Timeline) -> str:
    clock = pd.DatetimeIndex(timeline.clock)[0]
    offset = clock - timeline.labels[0].tz_convert(None)
    return f"{clock:%Y-%m-%d %H:%M} {timezone(offset).tzname(None)}"

"""Reading time stamps as people write them, in one column or spread over several."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# An optional weekday, then three fields in any usual order, or eight digits as in 20160725.
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* *)?"
    r"(?:(?P<first>\d{1,4}|[a-z]{3,9})(?:[-./ ]|\. )"
    r"(?P<middle>\d\d?|[a-z]{3,9})(?:[-./ ]|[,.] )"
    r"(?P<last>\d{1,4})(?![\d:])|(?P<packed>(?:19|20)\d{6}))"
)
# A time such as 12:15, 12h15, 12:15:30 or 3 pm, or digits after a packed date: 20160725T1215.
# German tables write the two passes of the autumn's repeated hour as 2A:15 and 2B:15.
_CLOCK = (
    r"(?:(?P<hour>\d\d?)(?P<passing>[ab](?=:))?"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?|(?= ?[ap]m))"
    r"|(?:(?<=\d{8}[t _])|(?<=\d{8}))(?P<digits>\d{4}(?:\d\d)?))(?: ?(?P<am_pm>[ap])\.?m\.?)?"
)
_ZONE = (
    r"\(?(?P<zone>[a-z]{1,5})?"
    r"(?:(?P<sign>[-+])(?P<offset_hours>\d\d)(?::?(?P<offset_minutes>\d\d))?)?\)?"
)
# A date, a time with its zone, and the end of an interval, each optional.
# The look-arounds keep the end of "23:30-23:45" from being read as an offset from UTC.
_STAMP = re.compile(
    rf"(?:{_DATE})?(?:[t ,_]*{_CLOCK}(?:(?:(?<=:\d\d:\d\d)|(?<=\d\d:\d\d)(?!-\d\d?:\d\d$)"
    rf"|(?<=\d{{3}})) ?{_ZONE})?)?(?: *(?:-|\u2013|to) *(?P<end>\d.*[:./].*))?"
)
_HOURS_AHEAD_OF_UTC = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2},
    **{"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
# A heading such as `time (UTC)` or `time_utc+1` gives the zone of stamps that have none.
_UTC_HEADING = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])(?:([-+]\d\d?)(?::?00)?)?(?![-+:\d])")
_END_HEADING = re.compile(r"(?<![a-z])(?:end|to|until|stop|finish|bis|ende)(?![a-z])")
# The heading of a count of elapsed time, which names its unit. A plain `hour` only numbers rows.
_ELAPSED_HEADING = re.compile(
    r"(?:(?:time|t|elapsed)[_(\[/]+(?:in_)?(?:(?P<h>h|hrs?|hours?)|(?P<s>s|sec)|(?P<min>min))"
    r"|(?:(?:time|t|elapsed)[_(\[/]+(?:in_)?)?(?:(?P<minutes>minutes?)|(?P<seconds>seconds?)))[)\]]?"
)
_SECONDS_PER_UNIT = {"h": 3600, "min": 60, "minutes": 60, "s": 1, "seconds": 1}
_TIMEDELTA = re.compile(
    r"(\d{1,5}) days?(?:,? (\d\d?):(\d\d):(\d\d(?:\.\d+)?))?"
)  # as pandas has it
# A long table repeats each date and each time of day many times, so they are cached. This many
# entries hold every minute of a day, or the dates of five years.
_CACHE_SIZE = 2048
# The headings of columns that each hold one part of a time stamp as a number.
_PART_HEADINGS = {
    "year": r"years?",
    "month": r"months?",
    "day": r"days?",
    "hour": r"(?:hours?|hr|h|he)(?:_(?:ending|beginning|of_day))?|hour_?end",
    "minute": r"minutes?|min",
}
_NO_DATE = datetime(2001, 1, 1)  # an arbitrary day for stamps that give only a time of day
_SERIAL_NUMBER = re.compile(r"\d{5,13}(?:[.,]\d+)?")
# A spreadsheet's days are written with few digits, so a time this near a whole minute is taken as
# that minute. Four decimals of a day are off by up to 4.3 s.
_SNAP_TO_MINUTE_SECONDS = 5


class _SerialFormat(NamedTuple):
    """A way to write a time as one number, which is recognised by the range of its values."""

    origin: datetime
    unit_seconds: float
    lowest: float  # about the year 1990
    highest: float  # about the year 2070
    is_utc: bool


_SERIAL_FORMATS = (
    _SerialFormat(datetime(1899, 12, 30), 86_400, 33_000, 62_000, False),  # a spreadsheet's days
    _SerialFormat(datetime(1970, 1, 1), 1, 6e8, 3.2e9, True),  # Unix time in seconds
    _SerialFormat(datetime(1970, 1, 1), 1e-3, 6e11, 3.2e12, True),  # Unix time in milliseconds
)


class Stamps(NamedTuple):
    """One way to read the time stamps of a table."""

    local_times: list[datetime]  # as written, without their zone
    utc_offsets: list[timedelta]  # 0 where a stamp has no zone
    has_dates: bool
    has_time_of_day: bool
    has_zone: bool = False
    is_elapsed: bool = False  # whether they count from some start, and so go on past midnight
    ends: "Stamps | None" = None  # where the table also says when each row ends

    @property
    def instants(self) -> list[datetime]:
        """The times less their offsets from UTC, so that their differences are elapsed time."""
        pairs = zip(self.local_times, self.utc_offsets, strict=True)
        return [time - offset for time, offset in pairs]


def read_stamps(columns: Mapping[str, Sequence[str]]) -> list[Stamps]:
    """Return each way to read these label columns as times.

    There is none if they are not times. There are two if day and month could be swapped, and the
    one with the day first then comes first.
    """
    by_heading = {heading: _read_column(heading, cells) for heading, cells in columns.items()}
    by_heading = {heading: readings for heading, readings in by_heading.items() if readings}
    end_headings = list(filter(_END_HEADING.search, by_heading))
    ends = []
    if end_headings and len(end_headings) < len(by_heading):
        ends = by_heading.pop(end_headings[0])
    starts = _read_starts(columns, list(by_heading.values()))
    return _with_ends(starts, ends)


def _with_ends(starts: list[Stamps], ends: list[Stamps]) -> list[Stamps]:
    """If only one of the two could have day and month swapped, the ends are left unread."""
    if len(ends) == 1 and not ends[0].has_dates:
        ends = ends * len(starts)
    if len(ends) == 2 and len(starts) == 1:
        first = starts[0].local_times[0]
        ends = [min(ends, key=lambda reading: abs(reading.local_times[0] - first))]
    if len(ends) != len(starts):
        return starts
    return [start._replace(ends=end) for start, end in zip(starts, ends, strict=True)]


def _read_column(heading: str, cells: Sequence[str]) -> list[Stamps]:
    readings = _read_text_column(cells) or _read_serial_column(heading, cells)
    readings = readings or _read_digits_of_a_clock(heading, cells)
    offset = offset_in_heading(heading)
    if offset is None:
        return readings
    offsets = [offset] * len(cells)
    return [
        each if each.has_zone else each._replace(utc_offsets=offsets, has_zone=True)
        for each in readings
    ]


def _read_starts(
    columns: Mapping[str, Sequence[str]], readings_by_column: list[list[Stamps]]
) -> list[Stamps]:
    for readings in readings_by_column:
        if readings[0].has_dates and readings[0].has_time_of_day:
            return readings

    # No column holds complete stamps, so the date and the time of day may have their own columns.
    parts = _numbered_parts(columns)
    date_columns = [readings for readings in readings_by_column if readings[0].has_dates]
    clock_columns = [readings for readings in readings_by_column if not readings[0].has_dates]
    dates = date_columns[0] if date_columns else _dates_from_parts(parts)
    if clock_columns:
        clock = clock_columns[0][0]
    elif "hour" in parts and (dates or "minute" in parts):
        clock = _clock_from_parts(parts)
    elif elapsed := _read_elapsed_time(columns):
        clock = elapsed
    else:
        return dates
    if not dates:
        return [clock]
    return [_combine(reading, clock) for reading in dates]


def offset_in_heading(heading: str) -> timedelta | None:
    zone = _UTC_HEADING.search(heading)
    return (
        None if zone is None or abs(int(zone[1] or 0)) > 14 else timedelta(hours=int(zone[1] or 0))
    )


def looks_like_stamp(cell: str) -> bool:
    return bool(_read_text_column([cell]))


def _combine(dates: Stamps, clock: Stamps) -> Stamps:
    pairs = zip(dates.local_times, clock.local_times, strict=True)
    times = [date + (time - _NO_DATE) for date, time in pairs]
    return clock._replace(local_times=times, has_dates=True, is_elapsed=False)


def _read_text_column(cells: Sequence[str]) -> list[Stamps]:
    matches = []
    for cell in cells:
        match = _STAMP.fullmatch(" ".join(cell[:80].lower().split()))
        if match is None or not any(match.group("first", "packed", "hour")):
            return []
        matches.append(match)
    is_dated = {bool(match["first"] or match["packed"]) for match in matches}
    if len(is_dated) != 1:  # Some cells have a date, and others have none.
        return []
    has_dates = is_dated.pop()
    has_time_of_day = any(match["hour"] or match["digits"] for match in matches)
    offsets, has_zone = _utc_offsets(matches)
    readings: list[Stamps] = []
    for day_first in (True, False):
        try:
            times = [
                _date(day_first, *match.group("first", "middle", "last", "packed"))
                + _time_of_day(*match.group("hour", "minute", "second", "digits", "am_pm"))
                for match in matches
            ]
        except ValueError:
            continue
        if not readings or times != readings[0].local_times:
            readings.append(Stamps(times, offsets, has_dates, has_time_of_day, has_zone))
    if all(match["end"] for match in matches):
        return _with_ends(readings, _read_text_column([match["end"] for match in matches]))
    return readings


def _utc_offsets(matches: list[re.Match[str]]) -> tuple[list[timedelta], bool]:
    """Return the offsets, and whether every stamp has a zone that we know.

    Even if not, a change of offset counts in the periods' lengths.
    """
    names = {match["zone"] for match in matches if not match["sign"]}
    is_ambiguous = "cst" in names and "cdt" not in names  # It may be China's or America's.
    if names <= _HOURS_AHEAD_OF_UTC.keys():
        groups = ("zone", "sign", "offset_hours", "offset_minutes")
        return [_utc_offset(*match.group(*groups)) for match in matches], not is_ambiguous
    passes = [match["passing"] for match in matches]
    summer_rows = passes.index("b") if "b" in passes else 0
    return [timedelta(hours=int(k < summer_rows)) for k in range(len(matches))], False


def _read_digits_of_a_clock(heading: str, cells: Sequence[str]) -> list[Stamps]:
    """Read 0030 as 00:30. A leading zero shows that the cells are not plain numbers."""
    if not re.search("time|hhmm|clock|zeit", heading) or not any(c[:1] == "0" for c in cells):
        return []
    if not all(re.fullmatch(r"([01]\d|2[0-4])[0-5]\d", cell) for cell in cells):
        return []
    return _read_text_column([f"{cell[:2]}:{cell[2:]}" for cell in cells])


def _read_elapsed_time(columns: Mapping[str, Sequence[str]]) -> Stamps | None:
    """Read a column such as `time (s)`, or the text of a `TimedeltaIndex`."""
    for heading, cells in columns.items():
        unit = _ELAPSED_HEADING.fullmatch(heading)
        if unit and all(re.fullmatch(r"\d{1,7}([.,]\d+)?", cell) for cell in cells):
            factor = _SECONDS_PER_UNIT[str(unit.lastgroup)]
            seconds = [factor * float(cell.replace(",", ".")) for cell in cells]
        elif all(map(_TIMEDELTA.fullmatch, cells)):
            parts = [[float(part or 0) for part in _TIMEDELTA.findall(cell)[0]] for cell in cells]
            seconds = [((days * 24 + hours) * 60 + mins) * 60 + s for days, hours, mins, s in parts]
        else:
            continue
        times = [_NO_DATE + timedelta(seconds=round(each, 3)) for each in seconds]
        return Stamps(times, [timedelta()] * len(times), False, True, is_elapsed=True)
    return None


def _read_serial_column(heading: str, cells: Sequence[str]) -> list[Stamps]:
    """Read a spreadsheet's count of days, or Unix time, if the heading speaks of time."""
    if not re.search("time|date|utc", heading) or not all(map(_SERIAL_NUMBER.fullmatch, cells)):
        return []
    values = [float(cell.replace(",", ".")) for cell in cells]
    for origin, unit_seconds, lowest, highest, is_utc in _SERIAL_FORMATS:
        if lowest < min(values) and max(values) < highest:
            seconds = (_round_seconds(value * unit_seconds) for value in values)
            times = [origin + timedelta(seconds=each) for each in seconds]
            has_time_of_day = any(time.hour or time.minute for time in times)
            return [Stamps(times, [timedelta()] * len(times), True, has_time_of_day, is_utc)]
    return []


def _round_seconds(seconds: float) -> int:
    from_whole_minute = abs((seconds + 30) % 60 - 30)
    if from_whole_minute < _SNAP_TO_MINUTE_SECONDS:
        return 60 * round(seconds / 60)
    return round(seconds)


@lru_cache(maxsize=_CACHE_SIZE)
def _date(day_first: bool, first: str, middle: str, last: str, packed: str) -> datetime:
    """`day_first` decides only where neither a leading year nor a month's name shows the order."""
    if packed:
        return datetime(int(packed[:4]), int(packed[4:6]), int(packed[6:]))
    if not first:
        return _NO_DATE
    if len(first) == 4 and first.isdecimal():
        year, month, day = first, middle, last
    elif first.isalpha() or not (day_first or middle.isalpha()):
        month, day, year = first, middle, last
    else:
        day, month, year = first, middle, last
    if len(year) not in (2, 4):
        raise ValueError(year)
    month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    century = 2000 if len(year) == 2 else 0
    return datetime(century + int(year), month_number, int(day))


@lru_cache(maxsize=_CACHE_SIZE)
def _time_of_day(hour: str, minute: str, second: str, digits: str, am_pm: str) -> timedelta:
    if digits:
        hour, minute, second = digits[:2], digits[2:4], digits[4:]
    hours = int(hour or 0)
    if am_pm == "a":
        hours = hours % 12
    elif am_pm == "p":
        hours = hours % 12 + 12
    # A spreadsheet's times are fractions of a day, and may miss the second by a rounding error.
    return timedelta(hours=hours, minutes=int(minute or 0), seconds=round(float(second or 0)))


@lru_cache(maxsize=_CACHE_SIZE)
def _utc_offset(zone: str, sign: str, hours: str, minutes: str) -> timedelta:
    if not sign:
        return timedelta(hours=_HOURS_AHEAD_OF_UTC[zone])
    size = timedelta(hours=int(hours), minutes=int(minutes or 0))
    return size if sign == "+" else -size


def _numbered_parts(columns: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    """Return the numbers of the columns such as `year` or `hour`, by the part that each gives."""
    return {
        part: list(map(int, cells))
        for part, pattern in _PART_HEADINGS.items()
        for name, cells in columns.items()
        if re.fullmatch(pattern, name) and all(re.fullmatch(r"\d{1,4}", cell) for cell in cells)
    }


def _dates_from_parts(parts: Mapping[str, list[int]]) -> list[Stamps]:
    if not {"year", "month", "day"} <= parts.keys():
        return []
    try:
        dates = list(map(datetime, parts["year"], parts["month"], parts["day"]))
    except ValueError:
        return []
    return [Stamps(dates, [timedelta()] * len(dates), has_dates=True, has_time_of_day=False)]


def _clock_from_parts(parts: Mapping[str, list[int]]) -> Stamps:
    minutes = parts.get("minute", [0] * len(parts["hour"]))
    times = [
        _NO_DATE + timedelta(hours=hour, minutes=minute)
        for hour, minute in zip(parts["hour"], minutes, strict=True)
    ]
    return Stamps(times, [timedelta()] * len(times), has_dates=False, has_time_of_day=True)

"""Time stamps as people write them, in one column or spread over several."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* *)?"
    r"(?:(?P<a>\d{1,4}|[a-z]{3,9})(?:[-./ ]|\. )(?P<b>\d\d?|[a-z]{3,9})(?:[-./ ]|[,.] )"
    r"(?P<c>\d{1,4})(?![\d:])|(?P<packed>(?:19|20)\d{6}))"
)
_CLOCK = (
    r"(?:(?P<hour>\d\d?)(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?|(?= ?[ap]m))"
    r"|(?<=\d{8}[t ])(?P<digits>\d{4}(?:\d\d)?))(?: ?(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r"\(?(?P<zone>[a-z]{1,5})?(?:(?P<sign>[-+])(?P<ahead>\d\d)(?::?(?P<part>\d\d))?)?\)?"
# An interval such as "00:00 - 00:15" counts by its start.
_STAMP = re.compile(
    rf"(?:{_DATE})?(?:[t ,_]*{_CLOCK}(?:(?:(?<=:\d\d:\d\d)|(?<=\d\d:\d\d)(?!-\d\d?:\d\d$)"
    rf"|(?<=\d{{3}})) ?{_ZONE})?)?(?: *(?:-|\u2013|to) *\d.*[:./].*)?"
)
_SUMMER = ("cest", "mesz", "eest", "west", "bst", "edt", "cdt", "mdt", "pdt", "aedt")
_REMEMBERED = 2048  # dates, and times of day: a long table repeats each many times
_PARTS = {
    "year": r"years?",
    "month": r"months?",
    "day": r"days?",
    "hour": r"(?:hours?|hr|h|he)(?:_(?:ending|beginning|of_day))?|hour_?end",
    "minute": r"minutes?|min",
}
_NO_DATE, _COUNT = datetime(2001, 1, 1), re.compile(r"\d{5,13}(?:[.,]\d+)?")
_COUNTS = (  # each one's origin, its unit in seconds, and its values from about 1990 to 2070
    (datetime(1899, 12, 30), 86_400, 33_000, 62_000),
    (datetime(1970, 1, 1), 1, 6e8, 3.2e9),
    (datetime(1970, 1, 1), 1e-3, 6e11, 3.2e12),
)


class Stamps(NamedTuple):
    """`wall` is each time as written, and `ahead` its zone's distance from UTC, or else 0."""

    wall: list[datetime]
    ahead: list[timedelta]
    has_dates: bool
    has_clock: bool
    has_zone: bool = False

    @property
    def instants(self) -> list[datetime]:
        return [time - offset for time, offset in zip(self.wall, self.ahead, strict=True)]


def read_stamps(columns: Mapping[str, Sequence[str]]) -> list[Stamps]:
    """Each way to read these labels as times: none, one, or day first and then month first."""
    found = [
        each for item in columns.items() if (each := _of_column(item[1]) or _of_numbers(*item))
    ]
    if whole := next((each for each in found if each[0].has_dates and each[0].has_clock), None):
        return whole
    parts = _numbered_parts(columns)
    dates = next((each for each in found if each[0].has_dates), None) or _dates_of(parts)
    clock = next((each[0] for each in found if not each[0].has_dates), None)
    if clock is None and "hour" in parts and (dates or "minute" in parts):
        minutes = parts.get("minute", [0] * len(parts["hour"]))
        wall = [
            _NO_DATE + timedelta(hours=hour, minutes=minute)
            for hour, minute in zip(parts["hour"], minutes, strict=True)
        ]
        clock = Stamps(wall, [timedelta()] * len(wall), False, True)
    if clock is None or not dates:
        return dates or ([clock] if clock else [])
    since = [time - _NO_DATE for time in clock.wall]
    return [
        clock._replace(wall=[a + b for a, b in zip(each.wall, since, strict=True)], has_dates=True)
        for each in dates
    ]


def looks_like_stamp(cell: str) -> bool:
    return bool(_of_column([cell]))


def _of_column(cells: Sequence[str]) -> list[Stamps]:
    matches = []
    for cell in cells:
        match = _STAMP.fullmatch(" ".join(cell[:80].lower().split()))
        if match is None or not any(match.group("a", "packed", "hour")):
            return []
        matches.append(match)
    dated = {bool(match["a"] or match["packed"]) for match in matches}
    has_clock = any(match["hour"] or match["digits"] for match in matches)
    has_zone = all(match["sign"] or match["zone"] in ("z", "utc", "gmt") for match in matches)
    readings: list[Stamps] = []
    for day_first in (True, False) if len(dated) == 1 else ():
        try:
            wall = [
                _date(day_first, *match.group("a", "b", "c", "packed"))
                + _time_of_day(*match.group("hour", "minute", "second", "digits", "half"))
                for match in matches
            ]
        except ValueError:
            continue
        if not readings or wall != readings[0].wall:
            ahead = [_ahead(*match.group("zone", "sign", "ahead", "part")) for match in matches]
            readings.append(Stamps(wall, ahead, True in dated, has_clock, has_zone))
    return readings


def _of_numbers(heading: str, cells: Sequence[str]) -> list[Stamps]:
    """A spreadsheet's count of days, or Unix time, under a heading that speaks of time."""
    if not re.search("time|date|utc", heading) or not all(map(_COUNT.fullmatch, cells)):
        return []
    values = [float(cell.replace(",", ".")) for cell in cells]
    for origin, seconds, low, high in _COUNTS:
        if low < min(values) and max(values) < high:
            # Days are written with few digits, so a time near a whole minute is that minute.
            since = (value * seconds for value in values)
            wall = [origin + timedelta(seconds=_rounded(each)) for each in since]
            has_clock = any(time.hour or time.minute for time in wall)
            return [Stamps(wall, [timedelta()] * len(wall), True, has_clock, seconds <= 1)]
    return []


def _rounded(seconds: float) -> int:
    return 60 * round(seconds / 60) if abs((seconds + 30) % 60 - 30) < 5 else round(seconds)


@lru_cache(maxsize=_REMEMBERED)
def _date(day_first: bool, first: str, second: str, year: str, packed: str) -> datetime:
    if packed:
        return datetime(int(packed[:4]), int(packed[4:6]), int(packed[6:]))
    if not first:
        return _NO_DATE
    if len(first) == 4 and first.isdecimal():
        year, month, day = first, second, year
    elif first.isalpha() or not (day_first or second.isalpha()):
        month, day = first, second
    else:
        day, month = first, second
    if len(year) not in (2, 4):
        raise ValueError(year)
    number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    return datetime(int(year) + 2000 * (len(year) == 2), number, int(day))


@lru_cache(maxsize=_REMEMBERED)
def _time_of_day(hour: str, minute: str, second: str, digits: str, half: str) -> timedelta:
    if digits:
        hour, minute, second = digits[:2], digits[2:4], digits[4:]
    hours = int(hour or 0)
    if half:
        hours = hours % 12 + 12 * (half == "p")
    # A spreadsheet's times are fractions of a day, and may miss the second by a rounding error.
    return timedelta(hours=hours, minutes=int(minute or 0), seconds=round(float(second or 0)))


@lru_cache(maxsize=_REMEMBERED)
def _ahead(zone: str, sign: str, hours: str, minutes: str) -> timedelta:
    """Of a zone's name, only whether it is summer time matters to the spacing."""
    if not sign:
        return timedelta(hours=zone in _SUMMER)
    size = timedelta(hours=int(hours), minutes=int(minutes or 0))
    return size if sign == "+" else -size


def _numbered_parts(columns: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    return {
        part: list(map(int, cells))
        for part, pattern in _PARTS.items()
        for name, cells in columns.items()
        if re.fullmatch(pattern, name) and all(re.fullmatch(r"\d{1,4}", cell) for cell in cells)
    }


def _dates_of(parts: Mapping[str, list[int]]) -> list[Stamps]:
    if not {"year", "month", "day"} <= parts.keys():
        return []
    try:
        wall = list(map(datetime, parts["year"], parts["month"], parts["day"]))
    except ValueError:
        return []
    return [Stamps(wall, [timedelta()] * len(wall), True, False)]

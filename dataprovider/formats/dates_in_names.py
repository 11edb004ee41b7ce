"""Finds the period that a file's name or path states.

First the *stamps* are found: the runs of characters that have the form of a date. Then one stamp,
or one pair, is chosen. A wrong time is worse than none, so any doubt gives no period.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple


class Precision(IntEnum):
    YEAR = 1
    MONTH = 2
    DAY = 3
    TIME = 4


@dataclass(frozen=True)
class Moment:
    time: datetime  # This is the moment's start, in UTC.
    precision: Precision

    def __str__(self) -> str:
        if self.precision == Precision.TIME:
            return f"{self.time.isoformat()}Z"
        return self.time.date().isoformat()[: 1 + 3 * self.precision]

    def holds(self, other: "Moment") -> bool:
        return self.precision < other.precision and str(other).startswith(str(self))


class Stamp(NamedTuple):
    start: Moment
    end: Moment | None = None
    at: slice = slice(0)  # This is where it stands in the text.


class Reading(NamedTuple):
    start: str  # This is a year, a month, a day or a time, in ISO 8601.
    end: str | None
    written: str


class Ambiguous(ValueError):
    """The text can be read in two ways. The message says what can."""


Parts = dict[str, str]
_NAMES = [f"{date(2000, month, 1):%B}".lower() for month in range(1, 13)]
_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>\d\d)", r"(?P<day>\d\d)"
_NAME = rf"(?P<name>{'|'.join([*_NAMES, 'sept', *(name[:3] for name in _NAMES)])})"
_GAP = "[-_. ]?"
# A time of day may follow a day. It has colons or the like, or it is one run of digits.
_TIMES = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?:[-_. ]|[-_.]?T| at )(\d\d)([-_:.h])(\d\d)"
        r"(?:(?:\2|m)(\d\d)(?:[_.]\d{1,3}(?=z))?)?(?!\d)",
        r"(?:[-_. ]S?|[-_.]?T)(\d\d)()(\d\d)(?:(\d\d)(?:\d|\d{3})?|(?<=T....)(\d\d)\d{2,6})?(?!\d)",
        r"(?:[-_.]?T(?=\d\d(?!\d))|[-_.](?=\d\d(?:z|utc|h)(?![a-z])))(\d\d)()()()",
    )
]
_STARTS_A_DATE = re.compile(r"[-_. ](19|20)\d\d([-_.])\d\d\2\d\d(?!\d)")
_TWO_DAYS_OF_THE_YEAR = re.compile(r"\d{7}[-_](19|20)\d\d[0-3]\d\d(?!\d)")
_UNREAD_STAMP = re.compile(r"\d{2,}(19|20)\d{8}(?!\d)")  # This ends in a year and a time of day.
_OFFSET = re.compile(r"\+(\d\d):?(\d\d)(?!\d)|-(\d\d):(\d\d)(?!\d)")
_END_TIME = re.compile(r"[-_.]E(\d\d)(\d\d)(?:(\d\d)\d?)?(?!\d)", re.IGNORECASE)
_LENGTH = re.compile(r"_(\d\d)([MHD])_")  # A RINEX name has this after its start.
# A date with such a prefix says when the file was made, or which version it is.
_OF_PROCESSING = re.compile(
    r"(?:^|[^a-z])(?:[cv]|(?:rev|ver|version|proc|processed|created|generated)[-_.]?)$", re.I
)
# A number with such a prefix is a counter, or the end of a range of other numbers.
_OF_A_NUMBER = re.compile(
    r"(?:(?:^|[^a-z])(?:img|dsc|run|no|id|orbit|frame|scan|part|seq|shot|site|station|epsg)[-_ ]?"
    r"|[a-z]|(?:^|[^a-z\d])\d+[-.])$",
    re.I,
)
_BETWEEN_A_PAIR = re.compile(r"Z?(?:[-_ ]+|[-_ ]?to[-_ ]?|[-_.]e(?:nd)?)", re.IGNORECASE)


def period_in(path: str) -> Reading | None:
    """Returns the period that a name states, or else its folders. Raises Ambiguous."""
    name = path.rpartition("/")[2]
    of_the_name = _chosen(name, list(_stamps(name)))
    if name != path and not (of_the_name and of_the_name.start.precision >= Precision.DAY):
        # The folders may complete the name, as in 2024/06/01.csv, or be finer than it.
        of_the_path = _chosen(path, list(_stamps(path)))
        if of_the_path and (not of_the_name or of_the_name.start.holds(of_the_path.start)):
            return _reading(path, of_the_path)
    return of_the_name and _reading(name, of_the_name)


def _reading(text: str, stamp: Stamp) -> Reading:
    return Reading(str(stamp.start), str(stamp.end) if stamp.end else None, text[stamp.at])


# Choosing among the stamps


def _chosen(text: str, stamps: list[Stamp]) -> Stamp | None:
    """Returns the period of observation. The other stamps say when the file was processed."""
    ranges = [stamp for stamp in stamps if stamp.end]
    ranges += filter(None, (_as_a_range(text, *pair) for pair in pairwise(stamps)))
    stamps = [stamp for stamp in stamps if not _OF_PROCESSING.search(text[: stamp.at.start])]
    finest = max((stamp.start.precision for stamp in stamps), default=0)
    # A range of years, such as that of a climatology, says less than a day beside it.
    for stamp in ranges:
        if stamp.start.precision >= min(finest, Precision.DAY):
            return stamp
    if not (stamps := [stamp for stamp in stamps if not stamp.end]):
        return None
    first = stamps[0]
    if unread := _UNREAD_STAMP.search(text, endpos=first.at.start):
        raise Ambiguous(f"both {unread[0]} and {text[first.at]} could be its date")
    for later in stamps[1:]:
        if first.start.holds(later.start):
            first = later
        elif _are_rivals(first.start, later.start):
            raise Ambiguous(f"both {text[first.at]} and {text[later.at]} could be its date")
    return first


def _are_rivals(first: Moment, later: Moment) -> bool:
    """Tells whether a stamp that stands later in a name cannot be that of the processing."""
    if later.holds(first) or later.precision < first.precision >= Precision.DAY:
        return False
    return later.time < first.time or (first.precision == Precision.YEAR and later != first)


def _as_a_range(text: str, first: Stamp, second: Stamp) -> Stamp | None:
    """Returns two neighbours as one range, or None if they are not the two ends of one."""
    between, start, end = text[first.at.stop : second.at.start], first.start, second.start
    is_alike = start.precision == end.precision and not (first.end or second.end)
    if not (is_alike and _BETWEEN_A_PAIR.fullmatch(between) and start.time <= end.time):
        return None
    # Two days may be those of observation and of processing, if they stand in a row of fields or
    # are months apart.
    are_far_apart = text[first.at].isdecimal() and end.time - start.time > timedelta(92)
    is_a_row = text[second.at.stop :].startswith("_")
    are_fields = start.precision == Precision.DAY and between == "_" and (is_a_row or are_far_apart)
    are_whole_months = start.time.day == 1 and 1 in (end.time.day, (end.time + timedelta(1)).day)
    if are_fields and not are_whole_months:
        return None
    return Stamp(start, end, slice(first.at.start, second.at.stop))


# Finding the stamps


def _stamps(text: str) -> Iterator[Stamp]:
    """Yields the stamps from left to right. Where several forms fit, the first of `_FORMS` wins."""
    position = 0
    while position < len(text):
        for form, read in _FORMS:
            if found := form.match(text, position):
                try:
                    stamp = read(found.groupdict("") | {"before": text[:position]})
                except Ambiguous:
                    raise Ambiguous(f"{found[0]} can be read as two dates") from None
                except (ValueError, OverflowError):
                    continue
                yield (stamp := _with_what_follows(text, stamp._replace(at=slice(*found.span()))))
                position = stamp.at.stop - 1
                break
        position += 1


def _with_what_follows(text: str, stamp: Stamp) -> Stamp:
    """Adds any time of day, offset, end or length that is written after a stamp."""
    time, end, stop = stamp.start.time, stamp.end, stamp.at.stop
    if end or stamp.start.precision < Precision.DAY:
        return stamp
    if stamp.start.precision == Precision.DAY:
        if not (timed := _time_of_day(text, stamp)):
            return stamp
        time, stop = timed
    if found := _OFFSET.match(text, stop):
        hours, minutes = map(int, filter(None, found.groups()))
        time -= timedelta(hours=hours, minutes=minutes) * (1 if found[1] else -1)
        stop = found.end()
    if found := _END_TIME.match(text, stop):
        with suppress(ValueError):
            last = _at(time, *found.groups(""))
            end, stop = Moment(last + timedelta(last < time), Precision.TIME), found.end()
    elif (found := _LENGTH.match(text, stop)) and stop - stamp.at.start == len("YYYYDDDHHMM"):
        seconds = int(found[1]) * {"M": 60, "H": 3600, "D": 86_400}[found[2]]
        if seconds:
            end, stop = (
                Moment(time + timedelta(seconds=seconds - 1), Precision.TIME),
                found.end() - 1,
            )
    return Stamp(Moment(time, Precision.TIME), end, slice(stamp.at.start, stop))


def _time_of_day(text: str, day: Stamp) -> tuple[datetime, int] | None:
    """Returns the time that is written after a day, and where it ends in the text."""
    if _STARTS_A_DATE.match(text, day.at.stop) or _TWO_DAYS_OF_THE_YEAR.match(text, day.at.start):
        return None
    for found in filter(None, (form.match(text, day.at.stop) for form in _TIMES)):
        hour, _, minute, *seconds = found.groups("")
        with suppress(ValueError):
            return _at(day.start.time, hour, minute, "".join(seconds)), found.end()
    return None


def _at(day: datetime, hour: str, minute: str = "", second: str = "") -> datetime:
    return day.replace(hour=int(hour), minute=int(minute or 0), second=int(second or 0))


# Reading one form. Each function raises ValueError if the parts make no date.


def _year(written: str, is_surely_a_date: bool = True) -> int:
    """Checks a year. A form that a plain number could have must be of a recent one."""
    year = int(written) if len(written) == 4 else int(written) + (1900 if written > "7" else 2000)
    first, last = (1800, 2300) if is_surely_a_date else (1950, datetime.now(UTC).year + 1)
    if not first <= year <= last:
        raise ValueError(written)
    return year


def _calendar_day(parts: Parts) -> Stamp:
    named = (at for at, name in enumerate(_NAMES, 1) if name.startswith(parts["name"].lower()))
    month = next(named) if parts.get("name") else int(parts["month"])
    time = datetime(_year(parts["year"]), month, int(parts.get("day") or 1))
    return (
        _with_its_digits(time, parts) if parts.get("day") else Stamp(Moment(time, Precision.MONTH))
    )


def _day_of_the_year(parts: Parts) -> Stamp:
    year = _year(parts["year"], is_surely_a_date=False)
    if (time := datetime(year, 1, 1) + timedelta(int(parts["day"]) - 1)).year != year:
        raise ValueError(parts["day"])
    return _with_its_digits(time, parts)


def _with_its_digits(day: datetime, parts: Parts) -> Stamp:
    """Adds the time that is in the same run of digits. Any fraction of a second is dropped."""
    if not (digits := parts.get("time")):
        return Stamp(Moment(day, Precision.DAY))
    return Stamp(Moment(_at(day, digits[:2], digits[2:4], digits[4:6]), Precision.TIME))


def _the_only(*readings: Callable[[], Stamp]) -> Stamp:
    """Returns the one reading that makes a date. Raises Ambiguous if two differ."""
    found = []
    for reading in readings:
        with suppress(ValueError):
            found.append(reading())
    if any(stamp != found[0] for stamp in found):
        raise Ambiguous
    if not found:
        raise ValueError("no reading makes a date")
    return found[0]


def _day_and_month_in_any_order(parts: Parts) -> Stamp:
    _year(parts["year"], is_surely_a_date=False)
    return _the_only(
        lambda: _calendar_day(parts),
        lambda: _calendar_day(parts | {"month": parts["day"], "day": parts["month"]}),
    )


def _twelve_digits(parts: Parts) -> Stamp:
    """Reads a time to the minute. An old year may instead be a short year and a month."""
    stamp = _calendar_day(parts)
    if stamp.start.time.year >= 1950:
        return stamp
    short = {"year": parts["year"][:2], "month": parts["year"][2:], "day": parts["month"]}
    short["time"] = parts["day"] + parts["time"]
    return _the_only(lambda: stamp, lambda: _calendar_day(short))


def _fourteen_digits(parts: Parts) -> Stamp:
    """Reads a calendar time, or two days of the year, or one with a time to a tenth of a second."""
    digits = parts["digits"]

    def ordinal(at: int, time: str = "") -> Stamp:
        return _day_of_the_year({"year": digits[at:][:4], "day": digits[at:][4:7], "time": time})

    def two_days() -> Stamp:
        if (start := ordinal(0).start).time > (end := ordinal(7).start).time:
            raise ValueError("it ends before it starts")
        return Stamp(start, end)

    calendar = {"year": digits[:4], "month": digits[4:6], "day": digits[6:8], "time": digits[8:]}
    # Tenths of a second are written only in names that mark a start, an end and a creation.
    is_marked = re.search("_[sec]$", parts["before"])
    other = (lambda: ordinal(0, digits[7:])) if is_marked else two_days
    return _the_only(lambda: _calendar_day(calendar), other)


def _six_digits(parts: Parts) -> Stamp:
    """Reads a year and a month, unless they could be a short year, a month and a day."""
    digits = parts["year"] + parts["month"]
    _year(parts["year"], is_surely_a_date=False)
    short = {"year": digits[:2], "month": digits[2:4], "day": digits[4:]}
    month = _calendar_day(parts)
    return _the_only(lambda: month, lambda: _calendar_day(short))


def _two_months(parts: Parts) -> Stamp:
    start, end = (
        _calendar_day({"year": parts[side][:4], "month": parts[side][4:]}).start
        for side in ("start", "end")
    )
    if start.time > end.time:
        raise ValueError("it ends before it starts")
    return Stamp(start, end)


def _two_years(parts: Parts) -> Stamp:
    start, end = (datetime(_year(parts[side]), 1, 1) for side in ("start", "end"))
    # Round numbers are more often depths or heights.
    if start > end or start.year % 100 == end.year % 100 == 0 or _is_a_number(parts):
        raise ValueError("they are no years")
    return Stamp(Moment(start, Precision.YEAR), Moment(end, Precision.YEAR))


def _one_year(parts: Parts) -> Stamp:
    year = _year(parts["year"], is_surely_a_date=False)
    # 2000 is often a size, unless it ends the name or is a folder.
    if _is_a_number(parts) or (year == 2000 and parts["next"] not in "./"):
        raise ValueError("it is no year")
    return Stamp(Moment(datetime(year, 1, 1), Precision.YEAR))


def _is_a_number(parts: Parts) -> bool:
    return bool(_OF_A_NUMBER.search(parts["before"]))


_FORMS: list[tuple[re.Pattern[str], Callable[[Parts], Stamp]]] = [
    (re.compile(rf"(?<!\d){form}(?!\d)", re.IGNORECASE | re.ASCII), read)
    for form, read in (
        (rf"{_YEAR}(?P<gap>[-_./]){_MONTH}(?P=gap){_DAY}", _calendar_day),
        (rf"{_YEAR}-(?P<month>\d\d?)-(?P<day>\d\d?)", _calendar_day),
        (rf"{_YEAR}[m/]{_MONTH}{_DAY}", _calendar_day),
        (rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}", _calendar_day),
        (rf"(?P<day>\d\d?){_GAP}{_NAME}{_GAP}{_YEAR}", _calendar_day),
        (rf"(?<![a-z]){_NAME}{_GAP}(?P<day>\d\d?),?[-_. ]{_YEAR}", _calendar_day),
        (r"(?P<digits>\d{14})", _fourteen_digits),
        (rf"{_YEAR}{_MONTH}{_DAY}(?P<time>\d{{4}})", _twelve_digits),
        (rf"{_YEAR}{_MONTH}{_DAY}(?P<time>\d\d|\d{{7}}|\d{{9}})?", _calendar_day),
        (rf"{_YEAR}(?P<day>\d{{3}})(?P<time>(\d\d){{1,3}})?", _day_of_the_year),
        (rf"{_DAY}(?P<gap>[-_.]?){_MONTH}(?P=gap){_YEAR}", _day_and_month_in_any_order),
        (rf"{_YEAR}(?:[./]|[-_]?(?:d|doy))(?P<day>\d{{3}})(?![a-z])", _day_of_the_year),
        # A short year is read only in the two forms that mark it: NOAA's, and that of RINEX 2.
        (r"(?<=\.)D(?P<year>\d\d)(?P<day>\d{3})(?=\.S\d{4})", _day_of_the_year),
        (r"(?<![^/])\w{4}(?P<day>\d{3})[0a-x]\.(?P<year>\d\d)[a-z](?!\w)", _day_of_the_year),
        (r"(?P<start>\d{6})[-_](?P<end>\d{6})", _two_months),
        (rf"{_YEAR}{_MONTH}", _six_digits),
        (rf"(?<![a-z]){_YEAR}[-_/m]{_MONTH}(?![a-z])", _calendar_day),
        (rf"{_YEAR}[-_. /]?{_NAME}(?![a-z])", _calendar_day),
        (rf"(?<![a-z]){_NAME}{_GAP}{_YEAR}", _calendar_day),
        (r"(?P<start>\d{4})[-_](?P<end>\d{4})(?![a-z])", _two_years),
        (rf"{_YEAR}(?![a-z]|[-.]\d)(?=(?P<next>.?))", _one_year),
    )
]

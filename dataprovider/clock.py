"""Parses and formats dates and durations.

Inside the program, a "moment" is a number of seconds since the epoch.
"""

import re
from calendar import isleap, monthrange
from datetime import UTC, datetime, tzinfo
from functools import lru_cache

NANOSECONDS = 1_000_000_000
DAY = 86_400

_UNITS = {"w": 604_800, "d": 86_400, "h": 3600, "m": 60, "s": 1, "ms": 0.001}
_PART = r"(\d+(?:\.\d+)?)\s*(ms|[wdhms])\s*"
_CALENDAR = re.compile(r"(?P<year>\d{4})(?:-(?P<month>\d\d)(?:-(?P<day>\d\d))?)?Z?", re.ASCII)
_LEAP_SECOND = re.compile(r"(:\d\d):60(\.\d*)?")
# A later moment could be rounded up into the year 10000, which `datetime` cannot hold.
_LAST_MOMENT = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC).timestamp()
_LONGEST = 100 * 365 * _UNITS["d"]


@lru_cache(maxsize=64)  # The cache helps because all the items of a batch get the same moment.
def iso(moment: float, precision: str = "milliseconds") -> str:
    """Formats a moment as ISO 8601 in UTC. A fraction of a second is left out if it is zero."""
    text = datetime.fromtimestamp(moment, UTC).isoformat(timespec=precision)
    return text.removesuffix("+00:00").removesuffix(".000").removesuffix(".000000") + "Z"


def exact_iso(moment: float) -> str:
    """Does as `iso`, but keeps any microseconds, so that the text reads back as the same moment."""
    return iso(moment, "microseconds" if round(moment * 1e6) % 1000 else "milliseconds")


def iso_or_none(moment: float | None) -> str | None:
    return None if moment is None else iso(moment)


@lru_cache(maxsize=64)
def parse_date(text: str, zone: tzinfo = UTC) -> float:
    """Parses an ISO 8601 date or time. If the text has no offset, it is taken to be in `zone`."""
    try:
        date = datetime.fromisoformat(text.strip().upper())
        moment = date.replace(tzinfo=date.tzinfo or zone).astimezone(UTC).timestamp()
        return min(moment, _LAST_MOMENT)
    except (ValueError, OverflowError):
        ambiguous = re.match(r"\s*\d\d?[/.-]\d\d?[/.-]\d", text)
        fault = "is an ambiguous date" if ambiguous else "is not a date"
        raise ValueError(
            f'"{text}" {fault}. Write year-month-day: 2024-06-01 or 2024-06-01T12:00:00Z.'
        ) from None


def parse_period(text: str) -> tuple[float, float]:
    """Returns the first and last moments of a year, a month or a day, in UTC.

    If the text has a time of day, that one moment is both the first and the last.
    """
    found = _CALENDAR.fullmatch(text := text.strip())
    if not found:
        text = _LEAP_SECOND.sub(r"\1:59.999", text) if ":60" in text else text
        return (moment := parse_date(text)), moment
    year, month, day = found["year"], found["month"], found["day"]
    try:
        first = datetime(int(year), int(month or 1), int(day or 1), tzinfo=UTC)
    except ValueError:
        raise ValueError(f'"{text}" is not a date: there is no such day.') from None
    days = (
        1 if day else monthrange(first.year, first.month)[1] if month else 365 + isleap(first.year)
    )
    return first.timestamp(), min(first.timestamp() + days * DAY - 1e-6, _LAST_MOMENT)


def parse_duration(text: str) -> float:
    """Parses `90s`, `1h30m` or a bare number of seconds, and returns the seconds."""
    compact = text.strip().lower()
    if re.fullmatch(r"\d+(\.\d+)?", compact):
        compact += "s"
    if re.fullmatch(f"(?:{_PART})+", compact):
        seconds = sum(float(count) * _UNITS[unit] for count, unit in re.findall(_PART, compact))
        if seconds > _LONGEST:
            raise ValueError(f'"{text}" is too long: the most is 100 years.')
        return seconds
    raise ValueError(f'"{text}" is not a duration. Write 500ms, 30s, 5m, 1h30m or 2d.')


def duration_text(seconds: float) -> str:
    """Formats a duration for people to read, in one unit or two, as in `90d` or `1d 12h`."""
    pairs = (("d", "h"), ("h", "m"))
    large, small = next((pair for pair in pairs if seconds >= _UNITS[pair[0]]), ("m", "s"))
    whole, rest = divmod(round(seconds / _UNITS[small]), round(_UNITS[large] / _UNITS[small]))
    parts = ((whole, large), (rest, small))
    return " ".join(f"{count}{unit}" for count, unit in parts if count) or "0s"


def rough_duration_text(seconds: float) -> str:
    """Formats a duration, rounded to the largest unit that fits in it."""
    unit = next((unit for unit in "dhm" if seconds >= _UNITS[unit]), "s")
    return f"{seconds / _UNITS[unit]:.0f}{unit}"

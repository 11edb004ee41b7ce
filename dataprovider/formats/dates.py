"""Parses dates as people type them. A form that could mean two different moments is refused."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, tzinfo

from dataprovider import clock

# The names are in English, because the program never sets a locale.
_MONTHS = [f"{date(2000, month, 1):%B}".lower() for month in range(1, 13)]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4})"
_FORMS = [
    re.compile(rf"{_WEEKDAY}{form}(?:(?:,?\s+|[T_])(?P<rest>.+))?", re.IGNORECASE | re.ASCII)
    for form in (
        rf"{_YEAR}[-/.:](?P<month>\d\d?)[-/.:]{_DAY}",
        rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
        rf"{_DAY}[-/ ]+{_NAME}[-/, ]+{_YEAR}",
        rf"{_NAME} +{_DAY},? +{_YEAR}",
        rf"(?P<one>\d\d?)[-/.](?P<other>\d\d?)[-/.]{_YEAR}",
    )
]
# This matches a time such as 14.5 or 14:30.5, whose fraction Python would read as part of a second.
_DECIMAL_HOUR = re.compile(r"\d[ Tt_]\d\d(:?\d\d)?[.,]\d")
_HOUR = re.compile(
    r"(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?)?\s*([ap]m)?\s*(z|utc|gmt)?\s*([-+]\d\d:?(?:\d\d)?)?",
    re.IGNORECASE,
)


def as_written(text: str) -> datetime:
    """Returns the date and time in the text, naive if it names no zone. Raises ValueError."""
    compact = " ".join(text.split())
    if compact.startswith("UTC="):  # ESA's headers write dates with this prefix.
        return as_written(compact.removeprefix("UTC=")).replace(tzinfo=UTC)
    if _DECIMAL_HOUR.search(compact):
        raise ValueError(f'"{text}" has an ambiguous time. Write it with colons, as 14:30:00.')
    compact = re.sub(r"(?<=\d)h(?=\d\d)", ":", compact)
    with suppress(ValueError):
        return datetime.fromisoformat(compact.upper())
    for found in filter(None, (form.fullmatch(compact) for form in _FORMS)):
        with suppress(ValueError):
            return datetime.fromisoformat(
                f"{_day(found.groupdict())}T{_hour(found['rest'] or '0:00')}"
            )
    clock.parse_date(text)  # This raises a ValueError that explains how to write the date.
    raise ValueError(f'"{text}" is not a date.')


def moment_of(written: datetime, zone: tzinfo) -> float:
    """Returns a date as seconds since the epoch. A naive date is taken to be in `zone`.

    Raises ValueError for a time that a change of the clocks repeats or skips.
    """
    first, second = (written.replace(tzinfo=written.tzinfo or zone, fold=fold) for fold in (0, 1))
    if first.utcoffset() != second.utcoffset():
        raise ValueError(
            f"{written:%Y-%m-%d %H:%M} came twice or never in {zone}, as the clocks changed. "
            "It needs an offset."
        )
    return clock.parse_date(first.isoformat())


def parse(text: str, zone: tzinfo) -> float:
    """Returns a typed date as seconds since the epoch. A date with no zone is in `zone`.

    Unlike `moment_of`, it accepts a time that a change of the clocks repeats or skips. Use it for a
    limit that a person sets, where an error of an hour does no harm.
    """
    return clock.parse_date(as_written(text).isoformat(), zone)


def _day(parts: dict[str, str]) -> str:
    """Returns YYYY-MM-DD from the groups that one of `_FORMS` matched. Raises ValueError."""
    if name := parts.get("name"):
        (month,) = (n for n, full in enumerate(_MONTHS, start=1) if full.startswith(name.lower()))
        day = int(parts["day"])
    elif "one" in parts:
        month, day = sorted((int(parts["one"]), int(parts["other"])))
        if month != day <= 12:
            raise ValueError("either could be the month")
    else:
        month, day = int(parts["month"]), int(parts["day"])
    return f"{parts['year']}-{month:02}-{day:02}"


def _hour(text: str) -> str:
    """Returns a time of day, such as `2:30 pm UTC`, in ISO 8601. Raises ValueError."""
    if not (found := _HOUR.fullmatch(text)) or not (found[2] or found[3]):
        raise ValueError("it is no hour")
    hour, rest, half, is_utc, offset = found.groups("")
    if half and not 0 < int(hour) <= 12:
        raise ValueError("it is no hour")
    number = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    return f"{number:02}{rest or ':00'}{offset or ('Z' if is_utc else '')}"

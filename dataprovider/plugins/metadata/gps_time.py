"""Converts the time of satellite navigation systems, which has no leap seconds, to UTC."""

from datetime import datetime, timedelta
from functools import cache
from importlib.resources import files

EPOCH = datetime(1980, 1, 6)  # GPS time was the same as UTC on this day, and counts from it.


def in_utc(gps: datetime) -> datetime:
    utc = gps
    for leap in _leap_seconds():
        if utc > leap > EPOCH:
            utc -= timedelta(seconds=1)
    return utc


@cache
def _leap_seconds() -> list[datetime]:
    """Returns the midnight after each leap second, from the database of time zones."""
    lines = files("tzdata").joinpath("zoneinfo/leapseconds").read_text().splitlines()
    days = (" ".join(line.split()[1:4]) for line in lines if line.startswith("Leap"))
    return [datetime.strptime(day, "%Y %b %d") + timedelta(days=1) for day in days]

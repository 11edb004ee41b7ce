"""The bars of the chart of matches over time."""

import math
from collections import Counter
from datetime import date, timedelta
from typing import NamedTuple

from dataprovider.clock import DAY

_MOST_BARS = 62
_DAY_0 = date(1970, 1, 1)


class Bar(NamedTuple):
    period: str  # This is a day, a month, a year or a range of years, as a search takes it.
    matches: int


def bars(by_day: dict[int | None, int], since: float = -math.inf) -> list[Bar]:
    """Returns a bar for each period from the first match to the last, in the finest unit that fits.

    What began before the moment `since` counts for its day. A single day gets no chart.
    """
    counts = Counter[date]()
    for number, count in by_day.items():
        if number is not None:
            counts[_date(math.floor(max(number, since / DAY)))] += count
    if len(counts) < 2:
        return []
    first, last = min(counts), max(counts)
    if (last - first).days < _MOST_BARS:
        days = (first + timedelta(number) for number in range((last - first).days + 1))
        return [Bar(day.isoformat(), counts.get(day, 0)) for day in days]
    months = 1
    if _month(last) - _month(first) >= _MOST_BARS:
        months = 12 * ((last.year - first.year) // _MOST_BARS + 1)
    totals = Counter[int]()
    for day, count in counts.items():
        totals[_month(day) // months] += count
    steps = range(min(totals), max(totals) + 1)
    return [Bar(_period(step * months, months), totals[step]) for step in steps]


def _date(day: int) -> date:
    return date.fromordinal(min(max(_DAY_0.toordinal() + day, 1), date.max.toordinal()))


def _month(day: date) -> int:
    return 12 * day.year + day.month - 1


def _period(first_month: int, months: int) -> str:
    year, month = divmod(first_month, 12)
    if months == 1:
        return f"{year:04}-{month + 1:02}"
    last_year = min(year + months // 12 - 1, date.max.year)
    return f"{year:04}" if months == 12 else f"{max(year, 1):04}/{last_year:04}"

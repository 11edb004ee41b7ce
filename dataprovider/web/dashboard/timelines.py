"""The numbers behind a chain's calendar and its chart."""

import time
from typing import NamedTuple

from dataprovider import clock
from dataprovider.acquisition.control import ChainState
from dataprovider.acquisition.reports import days
from dataprovider.acquisition.submission import throughput
from dataprovider.acquisition.submission.throughput import MINUTES_A_DAY, Totals
from dataprovider.clock import DAY
from dataprovider.service.site import Site

# For each span of the chart, this gives the minutes that one bar covers and the number of bars.
SPANS = {
    "hour": (1, 60),
    "day": (60, 24),
    "month": (MINUTES_A_DAY, 30),
    "year": (7 * MINUTES_A_DAY, 53),
}


class Chart(NamedTuple):
    span: str
    bars: list[tuple[float, Totals]]  # Each bar has its start time and its totals.
    whole: Totals


def chart(site: Site, chain: str, span: str) -> Chart:
    """Returns a chain's throughput over one of the `SPANS`. The last bar includes the present."""
    step, count = SPANS[span]
    unit = min(step, MINUTES_A_DAY)
    first = (int(time.time() // 60) // unit + 1) * unit - step * count
    totals = throughput.in_steps(site.db, chain, first, step, count)
    return Chart(
        span, [((first + at * step) * 60, bar) for at, bar in enumerate(totals)], Totals.of(totals)
    )


def last_days(site: Site, state: ChainState, count: int) -> list[days.Day]:
    return _days(site, state, time.time() // DAY * DAY - (count - 1) * DAY, count)


class Month(NamedTuple):
    name: str  # For example, 2026-03.
    first_weekday: int  # Monday is 0.
    days: list[days.Day]


def months(site: Site, state: ChainState, last: str, count: int) -> list[Month]:
    """Returns `count` months that end with `last`, oldest first, without the days after today."""
    found, (start, end) = [], clock.parse_period(last)
    for _ in range(count):
        length = max(int((min(end, time.time()) - start) // DAY) + 1, 0)
        found.append(
            Month(
                clock.iso(start)[:7], time.gmtime(start).tm_wday, _days(site, state, start, length)
            )
        )
        start, end = clock.parse_period(clock.iso(start - 1)[:7])
    return found[::-1]


def _days(site: Site, state: ChainState, first: float, count: int) -> list[days.Day]:
    chain = site.config.chains.get(state.name)
    return days.of_chain(site.db, state, bool(chain and chain.expect), first, count)

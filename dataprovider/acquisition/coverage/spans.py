"""Set operations on spans of time. This module does no I/O.

A span includes its start and excludes its end. A set is a sorted list of spans that neither overlap
nor touch.
"""

from collections.abc import Iterable

from dataprovider.config.expectation import Periods

Span = tuple[float, float]

# An overlap is a sliver if it is under this share of both the period and the observation.
_SLIVER = 1 / 20


def joined(spans: Iterable[Span]) -> list[Span]:
    """Returns the union of any spans, as a set."""
    found: list[Span] = []
    for start, end in sorted(spans):
        if found and start <= found[-1][1]:
            found[-1] = found[-1][0], max(found[-1][1], end)
        elif start < end:
            found.append((start, end))
    return found


def without(spans: list[Span], others: list[Span]) -> list[Span]:
    found, at = [], 0
    for start, end in spans:
        while at < len(others) and others[at][1] <= start:
            at += 1
        for low, high in (others[index] for index in range(at, len(others))):
            if low >= end:
                break
            found.append((start, low))
            start = high
        found.append((start, end))
    return [span for span in found if span[0] < span[1]]


def common(spans: list[Span], others: list[Span]) -> list[Span]:
    return without(spans, without(spans, others))


def uncovered(whole: Span, observations: Iterable[Span], periods: Periods) -> list[Span]:
    """Returns the runs of periods in `whole` that no observation covers.

    The observations may be instants. If they are sorted by their starts, this needs little memory.
    """
    covered: list[Span] = []
    for start, end in observations:
        if covered and covered[-1][0] <= start <= end < covered[-1][1]:
            continue
        first, last = _periods_covered((start, end), whole, periods)
        if covered and covered[-1][0] <= first <= covered[-1][1]:
            covered[-1] = covered[-1][0], max(covered[-1][1], last)
        else:
            covered.append((first, last))
    return without([whole], joined(covered))


def _periods_covered(observation: Span, whole: Span, periods: Periods) -> Span:
    """Returns the run of periods in `whole` that one observation covers, which may be empty.

    It does not cover a period of which it has only a sliver, nor one that starts just as it ends.
    """
    start, end = observation

    def is_a_sliver(period: Span) -> bool:
        overlap = min(end, period[1]) - max(start, period[0])
        return overlap < _SLIVER * min(period[1] - period[0], end - start)

    low, high = (min(max(moment, whole[0]), whole[1]) for moment in observation)
    first, last = ((periods.start_of(moment), periods.end_of(moment)) for moment in (low, high))
    if end < whole[0] or start >= whole[1]:
        return low, low
    return first[1] if is_a_sliver(first) else first[0], last[0] if is_a_sliver(last) else last[1]

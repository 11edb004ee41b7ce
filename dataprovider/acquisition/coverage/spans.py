"""Set operations on spans of time. This module does no I/O.

A span includes its start and excludes its end. A set is a sorted list of spans that neither overlap
nor touch.
"""

from collections.abc import Iterable, Iterator

from dataprovider.config.expectation import Periods

Span = tuple[float, float]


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


def uncovered(whole: Span, observations: Iterable[Span], periods: Periods) -> Iterator[Span]:
    """Yields the runs of periods in `whole` that no observation overlaps.

    The observations must be sorted by their starts, and may be instants. An observation that ends
    just as a period starts does not overlap that period.
    """
    reached, last = whole
    for start, end in observations:
        if reached >= last:
            return
        if start >= reached and (first := periods.start_of(min(start, last))) > reached:
            yield reached, min(first, last)
        if start >= reached or end > reached:
            reached = (
                periods.first_from(min(end, last))
                if end > start
                else periods.end_of(min(end, last))
            )
    if reached < last:
        yield reached, last

"""Keeps a chain's gaps: the periods in which a product was expected, and none is archived.

Gaps are stored as rows. A "review" brings them up to date, and computes only the times that may
have changed. An operator can "accept" a span of time with a reason, which explains the gaps in it.
"""

import time
from bisect import bisect_left
from collections.abc import Iterator
from enum import StrEnum

from sqlalchemy import Connection, Index, func, select, update

from dataprovider import clock, events
from dataprovider.acquisition import control
from dataprovider.acquisition.control import ChainState
from dataprovider.acquisition.coverage import covered, spans
from dataprovider.acquisition.coverage.covered import covers
from dataprovider.acquisition.coverage.spans import Span
from dataprovider.config.expectation import Expectation
from dataprovider.config.recipient import NoticeType
from dataprovider.config.settings import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, word
from dataprovider.errors import BadInput
from dataprovider.formats.json import Json
from dataprovider.notices import outbox

# Date arithmetic cannot step back from a much earlier date.
_YEAR_1000 = clock.parse_date("1000-01-01")
# Raise this when `spans.uncovered` changes its rules, so that every gap is worked out afresh.
_EDITION = 2


class GapSort(StrEnum):
    OPEN = "missing"
    EXPLAINED = "explained"  # The time has no product, but lies in an accepted span.
    LATE = "late"  # The time was an open gap, until a product came for it.
    ACCEPTED = "accepted"  # This is a span as an operator gave it. It stays whatever products come.


class Gap(TableModel, table=True):
    __tablename__ = "gaps"
    __table_args__ = (Index("gaps_by_end", "chain", "sort", "end"),)

    id: int | None = row_id()
    chain: int  # This is the id of the chain's `ChainState`.
    start: float
    end: float
    sort: str = word()
    reason: str | None = None

    def to_json(self, chain: str) -> Json:
        return {
            "chain": chain,
            "start": clock.iso(self.start),
            "end": clock.iso(self.end),
            "reason": self.reason,
        }


gaps = Rows(Gap)


def listed(
    db: Database, state: ChainState, *sorts: GapSort, after: float = -1e12, most: int | None = None
) -> list[Gap]:
    """Returns the gaps of these sorts that end after `after`, the oldest first.

    With `most`, only that many of the latest gaps are returned.
    """
    own = gaps.query.where(gaps.c.chain == state.id, gaps.c.sort.in_(sorts), gaps.c.end > after)
    with db.read() as connection:
        return gaps.load(connection, own.order_by(gaps.c.end.desc()).limit(most))[::-1]


def to_review(db: Database, state: ChainState, span: Span, window: slice) -> list[Gap]:
    """Returns a page of the open gaps in a span, and then of the acceptances, the latest first."""
    sorts = gaps.c.sort.in_([GapSort.OPEN, GapSort.ACCEPTED])
    own = gaps.c.chain == state.id, sorts, gaps.c.end > span[0], gaps.c.start <= span[1]
    query = gaps.query.where(*own).order_by(gaps.c.sort != GapSort.OPEN, gaps.c.end.desc())
    with db.read() as connection:
        return gaps.load(connection, query.slice(window.start, window.stop))


def open_or_accepted(db: Database, config: Config, state: ChainState) -> list[Gap]:
    ahead = planned(db, state, expect) if (expect := config.chain(state.name).expect) else []
    return [*listed(db, state, GapSort.OPEN, GapSort.EXPLAINED), *ahead]


def count_open(db: Database, state: ChainState) -> int:
    return queries.count(db, Gap, gaps.c.chain == state.id, gaps.c.sort == GapSort.OPEN)


def next_review(state: ChainState, expect: Expectation) -> float | None:
    """Returns when the next review is due: 0 for at once, or None if no period is awaited."""
    if state.expected != _recipe(expect) or state.stale_from is not None:
        return 0
    if state.reviewed_until is None or state.reviewed_until > (expect.until or float("inf")):
        return None
    return expect.periods.end_of(state.reviewed_until) + expect.within


def review(db: Database, config: Config, name: str) -> None:
    """Opens and closes the chain's gaps if a review is due, and queues notices of the changes."""
    if not (expect := config.chain(name).expect):
        return
    with db.try_lock(f"gaps {name}", patience=10) as lock:
        state = control.states(db)[name]
        if lock is None or (due := next_review(state, expect)) is None or due > time.time():
            return
        whole = _expected_time(db, state, expect)
        doubtful = _in_doubt(state, expect, whole)
        empty = [
            span
            for part in doubtful
            for span in spans.uncovered(part, _observations(db, state, part), expect.periods)
        ]
        with db.write("gaps") as connection:
            _bring_up_to_date(connection, config, state, whole, doubtful, spans.joined(empty))
            own = update(ChainState).filter_by(id=state.id)
            start, end = whole or (None, None)
            connection.execute(
                own.values(expected=_recipe(expect), reviewed_from=start, reviewed_until=end)
            )
            connection.execute(
                # If more time was marked stale during this review, it stays stale for the next.
                own.filter_by(stale_marks=state.stale_marks).values(stale_from=None, stale_to=None)
            )


def accept(db: Database, config: Config, name: str, span: Span, reason: str) -> list[Gap]:
    """Accepts a span of time, widened to whole periods, and records why it has no products.

    Returns the gaps that it explains, and any part of it that is not due yet, as for a planned
    outage.
    """
    if not (expect := config.chain(name).expect):
        raise BadInput(f"Chain {name} has no `expect`, and so no gaps.")
    if max(map(abs, span)) > -_YEAR_1000:
        raise BadInput("Give both a start and an end. For a chain that has ended, set `until`.")
    review(db, config, name)
    state, (start, end) = control.states(db)[name], span
    start, end = expect.periods.start_of(start), expect.periods.first_from(max(end, start + 1e-3))
    known = listed(db, state, GapSort.OPEN, GapSort.EXPLAINED, after=start)
    if end <= expect.due_until(time.time()) and not any(gap.start < end for gap in known):
        raise BadInput(f"Chain {name} has no gap in that time. See `dataprovider gaps {name}`.")
    with db.write("gaps") as connection:
        gaps.add(connection, gaps.of([(None, state.id, start, end, GapSort.ACCEPTED, reason)]))
        covered.mark_stale(connection, name, start, end)
    review(db, config, name)
    found = [*listed(db, state, GapSort.EXPLAINED, after=start), *planned(db, state, expect)]
    return [gap for gap in found if gap.start < end and gap.end > start]


def planned(db: Database, state: ChainState, expect: Expectation) -> list[Gap]:
    """Returns the parts of the accepted spans whose products are not due yet."""
    due = expect.due_until(time.time())
    ahead = listed(db, state, GapSort.ACCEPTED, after=due)
    return gaps.of(
        (gap.id, gap.chain, max(gap.start, due), gap.end, gap.sort, gap.reason) for gap in ahead
    )


def withdraw(db: Database, config: Config, name: str, span: Span, only: int | None = None) -> None:
    """Removes each accepted span that overlaps this time, or `only` the one with that id.

    A span is always removed whole.
    """
    accepted = listed(db, control.states(db)[name], GapSort.ACCEPTED, after=span[0])
    if not (own := [gap for gap in accepted if gap.start <= span[1] and only in (None, gap.id)]):
        raise BadInput(f"Nothing of chain {name} is accepted in that time.")
    with db.write("gaps") as connection:
        connection.execute(gaps.delete().where(gaps.c.id.in_([gap.id for gap in own])))
        covered.mark_stale(connection, name, min(gap.start for gap in own), own[-1].end)
    review(db, config, name)


def _recipe(expect: Expectation) -> str:
    """Returns a hash of the `expect` setting, by which a change to it is detected."""
    settings = expect.every.text, expect.within, expect.since, expect.until
    return fingerprint(repr((*settings, _EDITION)))


def _expected_time(db: Database, state: ChainState, expect: Expectation) -> Span | None:
    """Returns the whole span for which products should have come.

    Without `since`, it starts with the period of the earliest product, and is None if there is no
    product.
    """
    if expect.since is not None:
        start = expect.periods.first_from(expect.since)
    else:
        earliest = select(func.min(covers.c.start)).where(covers.c.chain == state.id)
        is_known = state.expected == _recipe(expect)
        if (
            is_known
            and state.reviewed_from is not None
            and (state.stale_from or 1e12) >= state.reviewed_from
        ):
            start = state.reviewed_from
        elif (first := db.scalar(earliest)) is None:
            return None
        else:
            start = expect.periods.start_of(max(first, _YEAR_1000))
            period = start, expect.periods.end_of(start)
            # The earliest product may have only a sliver of that period.
            if spans.uncovered(period, _observations(db, state, period), expect.periods):
                start = period[1]
    return start, max(start, expect.due_until(time.time()))


def _in_doubt(state: ChainState, expect: Expectation, whole: Span | None) -> list[Span]:
    """Returns the parts of the expected time that were never reviewed, or have changed since."""
    if whole is None or state.expected != _recipe(expect) or state.reviewed_until is None:
        return spans.joined([whole] if whole else [])
    known = [(state.reviewed_from or 0, state.reviewed_until)]
    if state.stale_from is not None and state.stale_to is not None:
        start, end = (
            min(max(moment, whole[0]), whole[1]) for moment in (state.stale_from, state.stale_to)
        )
        known = spans.without(known, [(expect.periods.start_of(start), expect.periods.end_of(end))])
    return spans.without([whole], known)


def _observations(db: Database, state: ChainState, span: Span) -> Iterator[Span]:
    """Yields the chain's covers that overlap the span, in the order of their starts."""
    query = select(covers.c.start, covers.c.end).where(*covered.meeting(state.id, *span))
    with db.read() as connection:
        rows = connection.execute(
            query.order_by(covers.c.start), execution_options={"yield_per": 5000}
        )
        yield from ((start, end) for start, end in rows)


def _bring_up_to_date(
    connection: Connection,
    config: Config,
    state: ChainState,
    whole: Span | None,
    doubtful: list[Span],
    empty: list[Span],
) -> None:
    """Rewrites the chain's rows of gaps, and reports the gaps that have opened or closed.

    `whole` is all the expected time, and `doubtful` the parts of it that were just reviewed.
    `empty` has the spans in those parts that no product covers.
    """
    rows = gaps.load(connection, gaps.query.where(gaps.c.chain == state.id).order_by(gaps.c.id))
    were = {
        sort: spans.joined((gap.start, gap.end) for gap in rows if gap.sort == sort)
        for sort in GapSort
    }
    earlier = spans.without(spans.joined([*were[GapSort.OPEN], *were[GapSort.EXPLAINED]]), doubtful)
    lacking = spans.common(spans.joined([*earlier, *empty]), [whole] if whole else [])
    still_open, now = lacking, list[tuple[Span, str, str | None]]()
    latest_first = (gap for gap in reversed(rows) if gap.sort == GapSort.ACCEPTED)
    for accepted in latest_first:
        own = [(accepted.start, accepted.end)]
        now += [
            (span, GapSort.EXPLAINED, accepted.reason) for span in spans.common(still_open, own)
        ]
        still_open = spans.without(still_open, own)
    closed = spans.without(were[GapSort.OPEN], still_open)
    expect = config.chain(state.name).expect
    filled = spans.without(closed, lacking) if expect and state.expected == _recipe(expect) else []
    late = spans.without(spans.joined([*were[GapSort.LATE], *filled]), lacking)
    now += [
        (span, sort, None)
        for sort, own in ((GapSort.OPEN, still_open), (GapSort.LATE, late))
        for span in own
    ]

    before = {
        ((gap.start, gap.end), gap.sort, gap.reason): gap.id
        for gap in rows
        if gap.sort != GapSort.ACCEPTED
    }
    gone = [before[key] for key in before.keys() - set(now)]
    connection.execute(gaps.delete().where(queries.among(connection, gaps.c.id, gone)))
    gaps.add(
        connection,
        gaps.of(
            (None, state.id, *span, *rest) for span, *rest in now if (span, *rest) not in before
        ),
    )

    grown = spans.common(still_open, were[GapSort.OPEN])
    opened = [
        span for span in spans.without(still_open, were[GapSort.OPEN]) if _stands_alone(span, grown)
    ]
    reasons = [(span, reason) for span, _, reason in now if reason]
    reasons += [
        (span, "no longer expected") for span in spans.without(closed, [whole] if whole else [])
    ]
    for kind, own in ((NoticeType.GAP_OPENED, opened), (NoticeType.GAP_CLOSED, closed)):
        told = [_as_data(state.name, span, reasons) for span in own]
        outbox.tell(connection, config, kind, state.name, told)
        for item in told[:10]:
            (events.warning if own is opened else events.info)(
                kind, f"{kind}: {item['start']}/{item['end']}", chain=state.name
            )


def _stands_alone(span: Span, others: list[Span]) -> bool:
    """Returns True if the span touches no other. A gap that only grows is not reported."""
    at = bisect_left(others, span)
    return not any(
        span[0] == end or span[1] == start for start, end in others[max(at - 1, 0) : at + 1]
    )


def _as_data(chain: str, span: Span, reasons: list[tuple[Span, str]]) -> Json:
    reason = next(
        (text for (start, end), text in reasons if start < span[1] and end > span[0]), None
    )
    return {
        "chain": chain,
        "start": clock.iso(span[0]),
        "end": clock.iso(span[1]),
        "reason": reason,
    }

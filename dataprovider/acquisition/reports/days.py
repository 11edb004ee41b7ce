"""Gives a verdict on each of a chain's recent days, in UTC, for the dashboard's calendar."""

from typing import NamedTuple

from sqlalchemy import select

from dataprovider import clock
from dataprovider.acquisition.control import ChainState
from dataprovider.acquisition.coverage import gaps
from dataprovider.acquisition.coverage.covered import covers
from dataprovider.acquisition.coverage.gaps import GapSort
from dataprovider.clock import DAY
from dataprovider.db.database import Database

_WORST_FIRST = (GapSort.OPEN, GapSort.EXPLAINED, GapSort.LATE)


class Day(NamedTuple):
    date: str
    # For a day in the expected time, this is missing, explained, late, complete or awaited.
    # Otherwise it is empty. A day with a product is received, in place of awaited or empty.
    verdict: str


def of_chain(db: Database, state: ChainState, expects: bool, first: float, count: int) -> list[Day]:
    """Returns the verdicts on `count` days. `first` must be the start of the first day.

    `expects` says whether the chain has an `expect` setting.
    """
    found = gaps.listed(db, state, *_WORST_FIRST, after=first) if expects else []
    start, due = state.reviewed_from if expects else None, state.reviewed_until or 0
    with db.read() as connection:

        def verdict(day: float) -> str:
            sorts = {gap.sort for gap in found if gap.start < day + DAY and gap.end > day}
            if worst := next((sort for sort in _WORST_FIRST if sort in sorts), None):
                return worst
            if start is not None and start < day + DAY and day + DAY <= due:
                return "complete"
            ending = (covers.c.chain == state.id, covers.c.end > day, covers.c.end <= day + DAY)
            at_its_start = (covers.c.chain == state.id, covers.c.end == day, covers.c.start == day)
            for where in ((*ending, covers.c.start < day + DAY), at_its_start):
                if connection.scalar(select(covers.c.product).where(*where).limit(1)):
                    return "received"
            return "awaited" if start is not None and start < day + DAY else "empty"

        return [
            Day(clock.iso(day)[:10], verdict(day))
            for day in (first + n * DAY for n in range(count))
        ]

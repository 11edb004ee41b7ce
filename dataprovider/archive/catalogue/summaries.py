"""Sums up the versions that a search finds: when they were observed, and which values they have."""

from collections import defaultdict
from collections.abc import Iterable

from sqlalchemy import Integer, case, cast, func, select

from dataprovider.archive.catalogue.search import Search
from dataprovider.archive.catalogue.tables import BRIEF, TIME, aips
from dataprovider.archive.catalogue.terms import flattened
from dataprovider.archive.record import Record
from dataprovider.clock import DAY
from dataprovider.db.database import Database
from dataprovider.oais import observed

_DAYS_BEFORE_1970 = 1_000_000  # Adding these makes every day's number positive.
_SAMPLE = 20


def count_by_day(db: Database, wanted: Search) -> dict[int | None, int]:
    """Counts the versions by the day on which their observation starts, with None for no time.

    Day 0 is 1 January 1970.
    """
    days = TIME / DAY + _DAYS_BEFORE_1970
    whole = cast(days if db.is_sqlite else func.floor(days), Integer)
    found = select(case((aips.c.observed_to.is_not(None), whole)).label("day"))
    day = found.where(*wanted.conditions(db)).subquery().c.day
    counts = db.rows(select(day, func.count()).group_by(day))
    return {number and number - _DAYS_BEFORE_1970: count for number, count in counts}


def sample_of_values(db: Database, searches: Iterable[Search]) -> dict[str, list[object]]:
    """Returns the descriptive values, by key, of the few versions of each search stored last."""
    found = defaultdict[str, dict[object, None]](dict)
    for wanted in searches:
        latest = select(aips.c.id).where(*wanted.conditions(db)).order_by(aips.c.stored_at.desc())
        for (brief,) in db.rows(select(BRIEF).where(aips.c.id.in_(latest.limit(_SAMPLE)))):
            for key, value in flattened("", observed.values_of(Record.from_bytes(brief).aip)):
                found[key][value] = None
    return {key: list(values) for key, values in sorted(found.items())}

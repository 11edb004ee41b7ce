"""Counts the products that each chain has had ingested, and their delay after observation.

There is a row for each minute of the last day. Older rows are merged into one for each day.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass

from sqlalchemy import Connection, Index, select

from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id

MINUTES_A_DAY = 24 * 60
_MINUTES_KEPT = 25 * 60


class Throughput(TableModel, table=True):
    __tablename__ = "throughput"
    __table_args__ = (Index("throughput_by_minute", "minute"),)

    id: int | None = row_id()
    chain: str
    minute: int
    products: int
    observed: int = 0  # This counts the products that have a time of observation.
    delay: float = 0  # This is the sum of their delays, in seconds.
    longest_delay: float = 0


_rows = Rows(Throughput)


@dataclass
class Totals:
    products: int = 0
    observed: int = 0
    delay: float = 0
    longest_delay: float = 0

    @classmethod
    def of(cls, parts: "Iterable[Totals | Throughput]") -> "Totals":
        total = cls()
        for part in parts:
            total.products += part.products
            total.observed += part.observed
            total.delay += part.delay
            total.longest_delay = max(total.longest_delay, part.longest_delay)
        return total

    @property
    def mean_delay(self) -> float | None:
        return self.delay / self.observed if self.observed else None


def add(
    connection: Connection, chain: str, now: float, observed_until: Sequence[float | None]
) -> None:
    """Counts newly ingested products.

    `observed_until` has the end of each product's observation, or None for a product that has none.
    """
    delays, minute = (
        [max(now - end, 0) for end in observed_until if end is not None],
        int(now // 60),
    )
    new = Totals(len(observed_until), len(delays), sum(delays), max(delays, default=0))
    # Old rows are merged at most once a minute, when the minute's row is created.
    if not _merge(connection, chain, minute, new, _rows.c.minute == minute):
        _gather_into_days(connection, chain, minute - _MINUTES_KEPT)


def _merge(
    connection: Connection, chain: str, minute: int, new: Totals, *where: queries.Condition
) -> int:
    """Replaces the matching rows by one that sums them and `new`. Returns how many had matched."""
    found = _rows.load(
        connection, _rows.query.where(_rows.c.chain == chain, *where).with_for_update()
    )
    connection.execute(
        _rows.delete().where(queries.among(connection, _rows.c.id, [row.id for row in found]))
    )
    _rows.add(connection, _rows.of([(None, chain, minute, *astuple(Totals.of([new, *found])))]))
    return len(found)


def _gather_into_days(connection: Connection, chain: str, before: int) -> None:
    old = (_rows.c.minute < before, _rows.c.chain == chain, _rows.c.minute % MINUTES_A_DAY != 0)
    for day in {
        minute - minute % MINUTES_A_DAY
        for minute in connection.scalars(select(_rows.c.minute).where(*old))
    }:
        _merge(
            connection,
            chain,
            day,
            Totals(),
            _rows.c.minute.between(day, min(day + MINUTES_A_DAY, before) - 1),
        )


def in_steps(db: Database, chain: str, first_minute: int, step: int, count: int) -> list[Totals]:
    """Returns the totals for `count` intervals of `step` minutes, starting at `first_minute`."""
    by_step = defaultdict(list)
    with db.read() as connection:
        own = _rows.query.where(_rows.c.minute >= first_minute, _rows.c.chain == chain)
        for row in _rows.load(connection, own):
            by_step[(row.minute - first_minute) // step].append(row)
    return [Totals.of(by_step[at]) for at in range(count)]

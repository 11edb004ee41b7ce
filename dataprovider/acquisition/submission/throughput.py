"""How many products each chain has had ingested, and how long after their observation.

It is kept by the minute for the last day, and by the day before that.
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
    observed: int = 0  # those of them that have a time of observation
    delay: float = 0  # the sum of theirs, in seconds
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
        for it in parts:
            total.products += it.products
            total.observed += it.observed
            total.delay += it.delay
            total.longest_delay = max(total.longest_delay, it.longest_delay)
        return total

    @property
    def mean_delay(self) -> float | None:
        return self.delay / self.observed if self.observed else None


def add(
    connection: Connection, chain: str, now: float, observed_until: Sequence[float | None]
) -> None:
    """Given the end of each product's observation, where it has one."""
    delays, minute = [max(now - it, 0) for it in observed_until if it is not None], int(now // 60)
    new = Totals(len(observed_until), len(delays), sum(delays), max(delays, default=0))
    if not _merge(connection, chain, minute, new, _rows.c.minute == minute):
        _gather_into_days(connection, chain, minute - _MINUTES_KEPT)


def _merge(
    connection: Connection, chain: str, minute: int, new: Totals, *where: queries.Condition
) -> int:
    """Makes one row of it and of those that are chosen. Returns how many those were."""
    found = _rows.load(
        connection, _rows.query.where(_rows.c.chain == chain, *where).with_for_update()
    )
    connection.execute(
        _rows.delete().where(queries.among(connection, _rows.c.id, [it.id for it in found]))
    )
    _rows.add(connection, _rows.of([(None, chain, minute, *astuple(Totals.of([new, *found])))]))
    return len(found)


def _gather_into_days(connection: Connection, chain: str, before: int) -> None:
    old = (_rows.c.minute < before, _rows.c.chain == chain, _rows.c.minute % MINUTES_A_DAY != 0)
    for day in {
        it - it % MINUTES_A_DAY for it in connection.scalars(select(_rows.c.minute).where(*old))
    }:
        _merge(
            connection,
            chain,
            day,
            Totals(),
            _rows.c.minute.between(day, min(day + MINUTES_A_DAY, before) - 1),
        )


def in_steps(db: Database, chain: str, first_minute: int, step: int, count: int) -> list[Totals]:
    by_step = defaultdict(list)
    with db.read() as connection:
        own = _rows.query.where(_rows.c.minute >= first_minute, _rows.c.chain == chain)
        for row in _rows.load(connection, own):
            by_step[(row.minute - first_minute) // step].append(row)
    return [Totals.of(by_step[at]) for at in range(count)]

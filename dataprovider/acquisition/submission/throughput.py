"""How many products each chain has had ingested, by the minute, over the last day."""

from sqlalchemy import Connection, Index
from sqlmodel import col, delete, func, insert, select, update

from dataprovider.db.database import Database
from dataprovider.db.schema import TableModel, row_id

_MINUTES_KEPT = 25 * 60


class Throughput(TableModel, table=True):
    __tablename__ = "throughput"
    __table_args__ = (Index("throughput_by_minute", "minute"),)

    id: int | None = row_id()
    chain: str
    minute: int
    products: int


def add(connection: Connection, chain: str, minute: int, count: int) -> None:
    same = update(Throughput).filter_by(minute=minute, chain=chain)
    if not connection.execute(same.values(products=Throughput.products + count)).rowcount:
        connection.execute(insert(Throughput).values(chain=chain, minute=minute, products=count))
        connection.execute(
            delete(Throughput).where(col(Throughput.minute) < minute - _MINUTES_KEPT)
        )


def by_minute(db: Database, chain: str, first_minute: int) -> dict[int, int]:
    query = (
        select(Throughput.minute, func.sum(Throughput.products))
        .where(Throughput.minute >= first_minute, Throughput.chain == chain)
        .group_by(col(Throughput.minute))
    )
    return {minute: int(count) for minute, count in db.rows(query)}

"""The time that each archived version is of: when it was observed, or else when it was archived."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from sqlalchemy import Connection, Index, Select, case, select, update
from sqlmodel import Field, col

from dataprovider.acquisition.control import ChainState
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows, fetch
from dataprovider.db.schema import TableModel
from dataprovider.formats import long_lists
from dataprovider.oais import observed, urn


class Cover(TableModel, table=True):
    __tablename__ = "coverage"
    __table_args__ = (
        Index("coverage_by_end", "chain", "end", "start"),
        {"sqlite_with_rowid": False},
    )

    product: int = Field(primary_key=True)
    version: int = Field(primary_key=True)
    chain: int  # its id
    start: float
    end: float


covers = Rows(Cover)


def of(
    product_id: int | None, sip_id: str | None, period: observed.Period | None, archived_at: float
) -> Cover:
    """With no chain yet."""
    start, end = period or (archived_at, archived_at)
    return covers.new(
        product=product_id or 0, version=version_of(sip_id), chain=0, start=start, end=end
    )


def version_of(sip_id: str | None) -> int:
    _, version = urn.parse(sip_id or "") or ("", 0)
    return version


def period_of(product: TrackedProduct) -> observed.Period | None:
    start, end = product.observed_from, product.observed_to
    return None if start is None or end is None else (start, end)


def add(connection: Connection, new: Iterable[tuple[str, Cover]]) -> None:
    """Each comes with the name of its chain. One that is known already stays as it is."""
    by_chain = defaultdict(list)
    for chain, cover in new:
        by_chain[chain].append(cover)
    for chain, own in sorted(by_chain.items()):
        chain_id = mark_stale(
            connection, chain, min(it.start for it in own), max(it.end for it in own)
        )
        _allow_for(connection, chain_id, max(it.end - it.start for it in own))
        chosen = queries.among(connection, covers.c.product, [it.product for it in own])
        known = set(fetch(connection, select(covers.c.product, covers.c.version).where(chosen)))
        for cover in own:
            cover.chain = chain_id
        by_key = {(it.product, it.version): it for it in own}
        covers.add(connection, [it for key, it in by_key.items() if key not in known])


def hand_over(connection: Connection, old: ChainState, new: ChainState) -> None:
    connection.execute(covers.update().where(covers.c.chain == old.id).values(chain=new.id))
    _allow_for(connection, new.id, connection.scalar(_longest(old.id)) or 0)


def _allow_for(connection: Connection, chain_id: int | None, length: float) -> None:
    is_news = col(ChainState.id) == chain_id, col(ChainState.longest_cover) < length
    connection.execute(update(ChainState).where(*is_news).values(longest_cover=length))


def _longest(chain_id: int | None) -> Select[float]:
    return select(col(ChainState.longest_cover)).where(col(ChainState.id) == chain_id)


def remove(connection: Connection, product: TrackedProduct, versions: Collection[int]) -> None:
    """Forgets the times of a product's deleted versions."""
    if not versions:
        return
    own = covers.c.product == product.id, queries.among(connection, covers.c.version, versions)
    for cover in covers.load(connection, covers.query.where(*own)):
        mark_stale(connection, product.chain, cover.start, cover.end)
    connection.execute(covers.delete().where(*own))


def mark_stale(connection: Connection, chain: str, start: float, end: float) -> int:
    """Has the gaps of that time worked out again. Returns the chain's id."""
    low = col(ChainState.stale_from)
    high = col(ChainState.stale_to)
    own = col(ChainState.name) == chain
    wider = {
        "stale_from": case((low < start, low), else_=start),
        "stale_to": case((high > end, high), else_=end),
    }
    connection.execute(
        update(ChainState).where(own).values(stale_marks=ChainState.stale_marks + 1, **wider)
    )
    return connection.scalar(select(col(ChainState.id)).where(own)) or 0


def meeting(chain_id: int | None, start: float, end: float) -> list[queries.Condition]:
    is_on = (covers.c.end > start) | (covers.c.start == start)
    # Spares reading all that came later. One second is added for rounding.
    may_meet = covers.c.end.between(start, _longest(chain_id).scalar_subquery() + (end + 1))
    return [covers.c.chain == chain_id, may_meet, is_on, covers.c.start < end]


def is_of(db: Database, chain_id: int | None, start: float, end: float) -> queries.Condition:
    """Chooses the products of that time."""
    found, then = select(covers.c.product), meeting(chain_id, start, end)
    is_then = found.where(covers.c.product == products.c.id, queries.unindexed(*then)).exists()
    return queries.few_or(db, products.c.id, found.where(*then), is_then)


def catch_up(db: Database) -> None:
    """After a migration. The database has only the last SIP of each product; `rebuild` has all."""
    for state in db.find(select(ChainState).where(col(ChainState.lacks_coverage))):
        columns = select(*products.c["id", "sip_id", "archived", "sent_at", "changed_at"])
        for page in queries.pages(
            db, columns.where(products.c.chain + "" == state.name), products.c.id
        ):
            with db.write("products", is_private=True) as connection:
                found = []
                for it in (it for it in page if it.archived):
                    sip = connection.scalar(select(products.c.sip).where(products.c.id == it.id))
                    period = observed.period_of(long_lists.loads(sip)) if sip else None
                    found.append(
                        (state.name, of(it.id, it.sip_id, period, it.sent_at or it.changed_at))
                    )
                add(connection, found)
        with db.write() as connection:
            connection.execute(
                update(ChainState).filter_by(id=state.id).values(lacks_coverage=False)
            )

"""Keeps the span of time that each archived version covers, which is called its "cover".

That is the version's period of observation. If it has none, it is the instant when it was archived.
"""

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
    chain: int  # This is the id of the chain's `ChainState`.
    start: float
    end: float


covers = Rows(Cover)


def of(
    product_id: int | None, sip_id: str | None, period: observed.Period | None, archived_at: float
) -> Cover:
    """Returns a new cover for a version. `add` fills in its chain."""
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
    """Saves covers, each given with its chain's name. A known cover is left unchanged."""
    by_chain = defaultdict(list)
    for chain, cover in new:
        by_chain[chain].append(cover)
    for chain, own in sorted(by_chain.items()):
        chain_id = mark_stale(
            connection, chain, min(cover.start for cover in own), max(cover.end for cover in own)
        )
        _allow_for(connection, chain_id, max(cover.end - cover.start for cover in own))
        chosen = queries.among(connection, covers.c.product, [cover.product for cover in own])
        known = set(fetch(connection, select(covers.c.product, covers.c.version).where(chosen)))
        for cover in own:
            cover.chain = chain_id
        by_key = {(cover.product, cover.version): cover for cover in own}
        covers.add(connection, [cover for key, cover in by_key.items() if key not in known])


def hand_over(
    connection: Connection, old: ChainState, new: ChainState, *chosen: queries.Condition
) -> None:
    """Moves the covers of a renamed or split chain from its old state to a new one."""
    own = queries.unindexed(covers.c.chain == old.id) if chosen else covers.c.chain == old.id
    connection.execute(covers.update().where(own, *chosen).values(chain=new.id))
    _allow_for(connection, new.id, connection.scalar(_longest(old.id)) or 0)


def _allow_for(connection: Connection, chain_id: int | None, length: float) -> None:
    """Raises the chain's `longest_cover` to `length`, if it is less."""
    is_news = col(ChainState.id) == chain_id, col(ChainState.longest_cover) < length
    connection.execute(update(ChainState).where(*is_news).values(longest_cover=length))


def _longest(chain_id: int | None) -> Select[float]:
    return select(col(ChainState.longest_cover)).where(col(ChainState.id) == chain_id)


def remove(connection: Connection, versions: Collection[tuple[TrackedProduct, int]]) -> None:
    """Forgets the times of versions, each given as its product and its number."""
    if not versions:
        return
    chains = {(product.id, number): product.chain for product, number in versions}
    own = queries.among(connection, covers.c.product, {product.id for product, _ in versions})
    by_chain = defaultdict(list)
    for cover in covers.load(connection, covers.query.where(own)):
        if chain := chains.get((cover.product, cover.version)):
            by_chain[chain].append(cover)
    for chain, gone in sorted(by_chain.items()):
        mark_stale(connection, chain, min(it.start for it in gone), max(it.end for it in gone))
        covers.remove(connection, [(cover.product, cover.version) for cover in gone])


def mark_stale(connection: Connection, chain: str, start: float, end: float) -> int:
    """Marks a span of time so that its gaps are computed again. Returns the chain's id."""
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
    """Returns the conditions for the chain's covers that overlap the time from `start` to `end`."""
    is_on = (covers.c.end > start) | (covers.c.start == start)
    # An overlapping cover cannot end later than `end` plus the longest cover. This bound saves
    # reading all the later rows of the index. One second is added for rounding.
    may_meet = covers.c.end.between(start, _longest(chain_id).scalar_subquery() + (end + 1))
    return [covers.c.chain == chain_id, may_meet, is_on, covers.c.start < end]


def is_of(db: Database, chain_id: int | None, start: float, end: float) -> queries.Condition:
    """Returns the condition for the products that cover some of the time from `start` to `end`."""
    found, then = select(covers.c.product), meeting(chain_id, start, end)
    is_then = found.where(covers.c.product == products.c.id, queries.unindexed(*then)).exists()
    return queries.few_or(db, products.c.id, found.where(*then), is_then)


def catch_up(db: Database) -> None:
    """Fills in the covers of products that are older than the `coverage` table, after a migration.

    The database has only the last SIP of each product, so only that version gets a cover. `rebuild`
    adds the covers of all versions.
    """
    for state in db.find(select(ChainState).where(col(ChainState.lacks_coverage))):
        columns = select(*products.c["id", "sip_id", "archived", "sent_at", "changed_at"])
        for page in queries.pages(
            db, columns.where(products.c.chain + "" == state.name), products.c.id
        ):
            with db.write("products", is_private=True) as connection:
                found = []
                for row in (row for row in page if row.archived):
                    sip = connection.scalar(select(products.c.sip).where(products.c.id == row.id))
                    period = observed.period_of(long_lists.loads(sip)) if sip else None
                    found.append(
                        (state.name, of(row.id, row.sip_id, period, row.sent_at or row.changed_at))
                    )
                add(connection, found)
        with db.write() as connection:
            connection.execute(
                update(ChainState).filter_by(id=state.id).values(lacks_coverage=False)
            )

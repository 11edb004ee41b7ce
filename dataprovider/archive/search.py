"""Searches of the catalogue. Results come in the order they were stored, and stream."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from sqlalchemy import Select, func, select
from sqlmodel import col

from dataprovider import batches
from dataprovider.archive import narrowing
from dataprovider.archive.catalogue import IS_LIVE, by_ids, find
from dataprovider.archive.indexing import loose_tag
from dataprovider.archive.record import Record
from dataprovider.archive.terms import Comparison
from dataprovider.archive.version import BRIEF, WEIGHT, Standing, Version, aips, labels
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.oais import geometry
from dataprovider.oais.observed import Period

if TYPE_CHECKING:
    from dataprovider.oais.footprints import Shape


@dataclass(frozen=True)
class Search:
    provider_id: str | None = None
    all_versions: bool = False
    tags: Sequence[str] = ()
    categories: Sequence[str] = ()
    owners: Sequence[str] = ()  # Give all of a chain's names: see `Config.names_of`.
    session: str | None = None
    after: float | None = None
    before: float | None = None
    box: geometry.Box | None = None
    observed: Period | None = None
    comparisons: Sequence[Comparison] = ()
    name: str | None = None  # a part of it
    shape: "Shape | None" = None
    holding: Sequence[queries.Condition] = ()  # in a storage

    @property
    def chooses_everything(self) -> bool:
        filters = (value for name, value in vars(self).items() if name != "all_versions")
        return self.all_versions and all(value in (None, (), []) for value in filters)

    @property
    def labels(self) -> list[str]:
        return [*map(loose_tag, self.tags)] + [f"category:{it}" for it in self.categories]

    def conditions(self, db: Database) -> list[queries.Condition]:
        where = [IS_LIVE if self.all_versions else col(Version.standing) == Standing.LATEST]
        given = (
            (Version.provider_id, self.provider_id),
            (Version.session, self.session),
        )
        where += [col(column) == value for column, value in given if value is not None]
        if self.owners:
            where.append(col(Version.owner).in_(self.owners))
        where += [_is_labelled(label) for label in self.labels]
        if self.after is not None:
            where.append(col(Version.stored_at) >= self.after)
        if self.before is not None:
            where.append(col(Version.stored_at) < self.before)
        if self.box:
            where.append(narrowing.in_box(db, self.box))
        if self.observed:
            where.append(narrowing.observed_in(db, self.observed))
        if self.name:
            where.append(narrowing.named_like(db, self.name))
        if self.holding:
            where.append(narrowing.held_as(db, self.holding))
        where += [narrowing.with_value(db, it) for it in self.comparisons]
        if self.shape is not None:
            where.append(narrowing.intersecting(db, self.shape, *where))
        return where


def has_label(matches: Callable[[queries.AnyColumn], queries.Condition]) -> queries.Condition:
    own = labels.table.alias()
    return col(Version.id).in_(select(own.c.aip).where(matches(own.c.label)))


def _is_labelled(label: str) -> queries.Condition:
    """One seek for each AIP, where `has_label` reads a whole label first."""
    own = labels.table.alias()
    same = (own.c.stored_at == col(Version.stored_at), own.c.aip == col(Version.id))
    return select(own.c.aip).where(own.c.label == label, *same).exists()


def documents(db: Database, search: Search, in_brief: bool) -> Iterator[Json]:
    """The stored records, as JSON."""
    query, order = _ordered(db, search)
    for document in map(json.loads, db.stream(query.order_by(*order))):
        if "omitted" in document and not in_brief:  # fetched alone, as it is large
            document = json.loads(find(db, document["aip"]["id"]).to_bytes())
        yield document


def in_order_of(db: Database, search: Search, order: str, window: slice) -> list[Record]:
    """In brief. `order` names a column, after a `-` for descending."""
    if order == "-stored_at":
        query, keys = _ordered(db, search)
        query = query.order_by(keys[0].desc()).slice(window.start, window.stop)
        return [Record.from_bytes(data) for (data,) in db.rows(query)]
    key, ids = col(Version.id), queries.ids_by(db, Version, search.conditions(db), order, window)
    briefs = {id_: data for id_, data in db.rows(select(key, BRIEF).where(key.in_(ids)))}
    return [Record.from_bytes(briefs[it]) for it in ids if briefs.get(it)]


def count_up_to(db: Database, search: Search, most: int) -> int:
    found = select(aips.c.id).where(*search.conditions(db)).limit(most)
    return int(db.scalar(select(func.count()).select_from(found.subquery())))


def _ordered(db: Database, search: Search) -> tuple[Select[Any], list[queries.AnyColumn]]:
    query = select(BRIEF).where(*search.conditions(db))
    order: list[queries.AnyColumn] = [
        col(Version.stored_at),
        col(Version.provider_id),
        col(Version.version),
    ]
    if search.provider_id is not None:
        order = [col(Version.version)]
    elif search.labels:  # led by a label's index, so that the rest of the catalogue is not read
        query = query.select_from(labels.table.join(Version, labels.c.aip == col(Version.id)))
        query = query.where(labels.c.label == search.labels[0])
        order[0] = labels.c.stored_at
    return query, order


def records(db: Database, search: Search) -> Iterator[Record]:
    """For slow work: no transaction stays open."""
    for ids in batches_of(db, search.conditions(db)):
        with db.read() as connection:
            found = by_ids(connection, ids)
        yield from (Record.from_bytes(it.record or b"") for it in found)


def batches_of(db: Database, chosen: list[queries.Condition]) -> Iterator[list[int]]:
    """The ids of as many versions at a time as memory holds the records of."""
    for page in queries.pages(db, select(aips.c.id, WEIGHT).where(*chosen), aips.c.id):
        for batch in batches.by_bytes(page, itemgetter(1), LARGEST_DOCUMENT):
            yield [row.id for row in batch]

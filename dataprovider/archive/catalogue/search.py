"""Searches the catalogue. By default, results are streamed in the order they were stored.

`Search` holds the filters. The functions from `observed_in` on make the SQL for the filters that
need a secondary index: period, box, shape, name, descriptive values and holdings. A *brief* is a
large record with only some of its files.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from sqlalchemy import (
    ColumnElement,
    FromClause,
    Select,
    and_,
    column,
    func,
    or_,
    select,
    text,
    true,
    union_all,
)
from sqlmodel import col

from dataprovider import batches, clock
from dataprovider.archive.catalogue import catalogue, range_keys
from dataprovider.archive.catalogue.catalogue import IS_LIVE, by_ids
from dataprovider.archive.catalogue.index import loose_tag
from dataprovider.archive.catalogue.sight import Sight
from dataprovider.archive.catalogue.tables import (
    BRIEF,
    TIME,
    WEIGHT,
    Standing,
    Version,
    aips,
    holdings,
    labels,
    names,
    terms,
)
from dataprovider.archive.catalogue.terms import Comparison, range_of_key
from dataprovider.archive.record import Record
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.queries import AnySelect, Condition
from dataprovider.db.schema import Packed
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.names import folded
from dataprovider.oais import geometry
from dataprovider.oais.longitudes import pieces_of
from dataprovider.oais.observed import Period

if TYPE_CHECKING:
    from dataprovider.oais.footprints import Shape


AS_STORED = tuple(aips.c["stored_at", "provider_id", "version"])


class Among(Flag):
    """Says whether a search chooses among the live versions, or those that can be undeleted."""

    LIVE = auto()
    KEPT = auto()


@dataclass(frozen=True)
class Search:
    """The one way to choose versions, for commands, routes and pages alike."""

    provider_id: str | None = None
    all_versions: bool = False
    tags: Sequence[str] = ()
    categories: Sequence[str] = ()
    owners: Sequence[str] = ()  # Give all of a chain's names: see `Config.names_of`.
    # These stand for collections: see `collections.placements`. An empty list matches nothing.
    placements: Sequence[str] | None = None
    session: str | None = None
    after: float | None = None
    before: float | None = None
    box: geometry.Box | None = None
    observed: Period | None = None
    # This is as `observed`, but a version with no time of observation has that of its storing.
    dated: Period | None = None
    comparisons: Sequence[Comparison] = ()
    name: str | None = None  # This is a part of the provider id or of a file's name.
    shape: "Shape | None" = None
    is_undated: bool = False
    is_unplaced: bool = False
    is_held: bool = False
    # One of the version's rows in `holdings` must meet these conditions.
    holding: Sequence[queries.Condition] = ()
    more: Sequence[queries.Condition] = ()  # These are any further conditions on its row.
    limit: int | None = None  # Only this many are chosen: those that were stored first.
    among: Among = Among.LIVE
    sight: Sight | None = None  # This is what the caller may see. With None, that is everything.

    @property
    def has_filters(self) -> bool:
        """Returns whether anything is asked for, beside `all_versions` and `limit`."""
        single = (self.provider_id, self.placements, self.session, self.after, self.before)
        of_place = (self.box, self.observed, self.dated, self.shape)
        listed = (
            self.tags,
            self.categories,
            self.owners,
            self.comparisons,
            self.holding,
            self.more,
        )
        flags = (self.name, self.is_undated, self.is_unplaced, self.is_held)
        return any(value is not None for value in (*single, *of_place)) or any((*listed, *flags))

    @property
    def chooses_everything(self) -> bool:
        return self.all_versions and not (self.has_filters or self.limit)

    @property
    def labels(self) -> list[str]:
        return [*map(loose_tag, self.tags)] + [
            f"category:{category}" for category in self.categories
        ]

    def conditions(self, db: Database) -> list[queries.Condition]:
        where = [self._has_the_standing(), *self.in_sight(), *self.more]
        given = (
            (Version.provider_id, self.provider_id),
            (Version.session, self.session),
        )
        where += [col(column) == value for column, value in given if value is not None]
        if self.owners:
            where.append(col(Version.owner).in_(self.owners))
        if self.placements is not None:
            where.append(aips.c.placement.in_(self.placements))
        flags = (
            (self.is_undated, aips.c.observed_from.is_(None)),
            (self.is_unplaced, aips.c.cell.is_(None)),
            (self.is_held, aips.c.held_since.is_not(None)),
        )
        where += [condition for is_wanted, condition in flags if is_wanted]
        where += [_is_labelled(label) for label in self.labels]
        if self.after is not None:
            where.append(col(Version.stored_at) >= self.after)
        if self.before is not None:
            where.append(col(Version.stored_at) < self.before)
        if self.box:
            where.append(in_box(db, self.box))
        if self.observed:
            where.append(observed_in(db, self.observed))
        if self.dated:
            where.append(dated_in(db, self.dated))
        if self.name:
            where.append(named_like(db, self.name))
        if self.holding:
            where.append(held_as(db, self.holding))
        where += [with_value(db, comparison) for comparison in self.comparisons]
        if self.shape is not None:
            where.append(intersecting(db, self.shape, *where))
        if self.limit:
            first = select(aips.c.id).where(*where).order_by(*AS_STORED).limit(self.limit)
            ids = [row_id for (row_id,) in db.rows(first)]
            return [self._has_the_standing(), queries.among(db.engine, aips.c.id, ids)]
        return where

    def in_sight(self) -> list[Condition]:
        """Returns only the conditions that keep the hidden versions from the caller."""
        if self.sight is None:
            return []
        is_of_the_latest = self.among == Among.LIVE and not self.all_versions
        return [self.sight.of_the_latest() if is_of_the_latest else self.sight.of_any_version()]

    def _has_the_standing(self) -> Condition:
        is_live = IS_LIVE if self.all_versions else aips.c.standing == Standing.LATEST
        is_kept = aips.c.kept_until > time.time()
        wanted = ((Among.LIVE, is_live), (Among.KEPT, is_kept))
        return or_(*(condition for kind, condition in wanted if kind in self.among))


def find(db: Database, name: str, sight: Sight | None, in_brief: bool = False) -> Record:
    """Does as `catalogue.find`, and raises the same NotFound for a version that is hidden."""
    return catalogue.find(db, name, in_brief, Search(all_versions=True, sight=sight).in_sight())


def has_label(matches: Callable[[queries.AnyColumn], queries.Condition]) -> queries.Condition:
    own = labels.table.alias()
    return col(Version.id).in_(select(own.c.aip).where(matches(own.c.label)))


def _is_labelled(label: str) -> queries.Condition:
    """Returns the condition that a version has this label.

    It costs one index seek for each AIP, while `has_label` first reads all the rows of a label.
    """
    own = labels.table.alias()
    same = (own.c.stored_at == col(Version.stored_at), own.c.aip == col(Version.id))
    return select(own.c.aip).where(own.c.label == label, *same).exists()


def documents(db: Database, search: Search, in_brief: bool) -> Iterator[Json]:
    """Yields the record of each matching version, as JSON."""
    query, order = _ordered(db, search)
    for document in map(json.loads, db.stream(query.order_by(*order))):
        # This is only the brief. The whole record is large, so it is fetched by itself.
        if "omitted" in document and not in_brief:
            document = json.loads(catalogue.find(db, document["aip"]["id"]).to_bytes())
        yield document


def count_up_to(db: Database, search: Search, most: int) -> int:
    found = select(aips.c.id).where(*search.conditions(db)).limit(most)
    return int(db.scalar(select(func.count()).select_from(found.subquery())))


def labels_among(db: Database, search: Search, prefix: str) -> list[str]:
    """Returns the labels with a prefix that the matching versions have, sorted and without it."""
    is_of_the_kind = func.substr(labels.c.label, 1, len(prefix)) == prefix
    chosen = select(aips.c.id).where(*search.conditions(db))
    found = select(labels.c.label).where(is_of_the_kind, labels.c.aip.in_(chosen)).distinct()
    return sorted(label.removeprefix(prefix) for (label,) in db.rows(found))


def storages_among(db: Database, search: Search) -> list[str]:
    """Returns the storages that have a part of any matching version, sorted."""
    found = db.rows(select(aips.c.storages).where(*search.conditions(db)).distinct())
    return sorted({name for (lines,) in found for name in (lines or "").split("\n") if name})


def _ordered(db: Database, search: Search) -> tuple[Select[Any], list[queries.AnyColumn]]:
    query = select(BRIEF).where(*search.conditions(db))
    order: list[queries.AnyColumn] = list(AS_STORED)
    if search.provider_id is not None:
        order = [col(Version.version)]
    # Start from a label's index, so that the rest of the catalogue is not read.
    elif search.labels:
        query = query.select_from(labels.table.join(Version, labels.c.aip == col(Version.id)))
        query = query.where(labels.c.label == search.labels[0])
        order[0] = labels.c.stored_at
    return query, order


def records(db: Database, search: Search) -> Iterator[Record]:
    """Yields each matching record. No transaction stays open, so the caller may do slow work."""
    for ids in batches_of(db, search.conditions(db)):
        with db.read() as connection:
            found = by_ids(connection, ids)
        yield from (Record.from_bytes(row.record or b"") for row in found)


def batches_of(db: Database, chosen: list[queries.Condition]) -> Iterator[list[int]]:
    """Yields the ids of the chosen versions, in batches whose records fit in memory."""
    for page in queries.pages(db, select(aips.c.id, WEIGHT).where(*chosen), aips.c.id):
        for batch in batches.by_bytes(page, itemgetter(1), LARGEST_DOCUMENT):
            yield [row.id for row in batch]


def observed_in(db: Database, period: Period) -> Condition:
    return queries.few_or(
        db, aips.c.id, _ids_observed_in(db, period), _is_observed_in(aips.table, period)
    )


def dated_in(db: Database, period: Period) -> Condition:
    """Returns the condition that a version was observed in the period.

    For a version with no time of observation, the time when it was stored counts instead.
    """
    is_stored_then = and_(aips.c.observed_from.is_(None), TIME.between(*period))
    found = union_all(_ids_observed_in(db, period), select(aips.c.id).where(is_stored_then))
    is_then = or_(_is_observed_in(aips.table, period), is_stored_then)
    return queries.few_or(db, aips.c.id, select(found.subquery()), is_then)


def _ids_observed_in(db: Database, period: Period) -> AnySelect:
    own, ranges = aips.table.alias(), range_keys.ranges_of_period(period)
    return _in_ranges(db, own.c.slot, ranges, _is_observed_in(own, period))


def _is_observed_in(table: FromClause, period: Period) -> Condition:
    """Returns the condition that a row's observation meets the period.

    An observation that ends just as the period starts does not meet it, if that moment is a
    boundary. A daily mean ends at the next midnight, and holds nothing of the next day.
    """
    (start, end), row = period, table.c
    meets = and_(row.observed_from <= end, row.observed_to >= start)
    # A search for one moment may be for a swath's last one, so then only midnight is a boundary.
    is_a_boundary = start % (60 if end > start else clock.DAY) == 0
    if not is_a_boundary:
        return meets
    return and_(meets, or_(row.observed_to > start, row.observed_from >= start))


def in_box(db: Database, box: geometry.Box) -> Condition:
    own = aips.table.alias()
    found = _in_ranges(db, own.c.cell, range_keys.ranges_of_box(box), _meets(own, box))
    return queries.few_or(db, aips.c.id, found, _meets(aips.table, box))


def with_value(db: Database, comparison: Comparison) -> Condition:
    ranges = (and_(terms.c.term >= low, terms.c.term < high) for low, high in comparison.ranges())
    found = select(terms.c.aip).where(or_(*ranges))
    return queries.few_or(db, aips.c.id, found, aips.c.id.in_(found))


def with_key(key: str) -> Condition:
    """Returns the condition that a version has any value for this key."""
    low, high = range_of_key(key)
    found = select(terms.c.aip).where(terms.c.term >= low, terms.c.term < high)
    return col(Version.id).in_(found)


def named_like(db: Database, part: str) -> Condition:
    found = select(names.c.id).where(names.c.text.contains(folded(part), autoescape=True))
    return queries.few_or(db, aips.c.id, found, found.where(names.c.id == aips.c.id).exists())


def held_as(db: Database, where: Sequence[Condition]) -> Condition:
    """Returns the condition that one of a version's rows in `holdings` meets all of `where`."""
    found = select(holdings.c.aip).where(*where)
    return queries.few_or(db, aips.c.id, found, found.where(holdings.c.aip == aips.c.id).exists())


def intersecting(db: Database, shape: "Shape", *where: Condition) -> Condition:
    """Returns the condition that a version meets `where` and its footprint intersects the shape.

    The index has only boxes. A footprint is read only if its box lies partly in the shape.
    """
    from dataprovider.oais import footprints

    box = geometry.extent({"geometry": footprints.as_geojson(shape)}) or (0, 0, 0, 0)
    boxes = select(aips.c.id, aips.c.west, aips.c.south, aips.c.east, aips.c.north)
    ids = []
    for page in batches.batched(db.rows(boxes.where(in_box(db, box), *where))):
        inside, partly = footprints.sort_boxes(shape, [tuple(row[1:]) for row in page])
        ids += [page[at].id for at in inside]
        for row_id, aip in _documents(db, [page[at].id for at in partly]):
            ids += [row_id] if shape.intersects(footprints.of_feature(aip)) else []
    with db.read() as connection:
        return queries.among(connection, aips.c.id, ids)


def _documents(db: Database, ids: list[int]) -> Iterator[tuple[int, json.Json]]:
    with db.read() as connection:
        brief = func.coalesce(BRIEF, aips.c.kept_brief, type_=Packed)
        chosen = queries.among(connection, aips.c.id, ids), brief.is_not(None)
        query = select(aips.c.id, brief).where(*chosen)
        yield from ((row_id, json.loads(data)["aip"]) for row_id, data in connection.execute(query))


def _in_ranges(
    db: Database, key: ColumnElement[Any], ranges: range_keys.Ranges, meets: Condition
) -> AnySelect:
    """Returns a query for the ids of the rows that have `key` in a range, and satisfy `meets`."""
    values = ", ".join(f"({low}, {high})" for low, high in ranges)
    listed = text(f"VALUES {values}").columns(column("column1"), column("column2")).subquery()
    within = key.between(listed.c.column1, listed.c.column2)
    in_one = select(key.table.c.id).where(within, key.is_not(None), meets)
    if db.is_sqlite:
        return in_one
    # Without a lateral join and OFFSET 0, PostgreSQL would read the whole index.
    each = in_one.correlate(listed).offset(0).lateral()
    return select(each.c.id).select_from(listed.join(each, true()))


def _meets(table: FromClause, box: geometry.Box) -> Condition:
    """Returns the condition that a row's box overlaps this box.

    Either box may cross the antimeridian, and then its west is greater than its east.
    """
    it, (west, south, east, north) = table.c, box
    overlaps = [
        or_(
            and_(it.west <= high, it.east >= low, it.west <= it.east),
            and_(or_(it.west <= high, it.east >= low), it.west > it.east),
        )
        for low, high in pieces_of(west, east)
    ]
    return and_(it.south <= north, it.north >= south, or_(*overlaps))

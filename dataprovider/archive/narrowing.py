"""The conditions of a search that an index other than the versions' own must find."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from sqlalchemy import ColumnElement, FromClause, and_, column, or_, select, text, true, union_all

from dataprovider import batches
from dataprovider.archive import range_keys
from dataprovider.archive.catalogue import IS_LIVE
from dataprovider.archive.terms import Comparison
from dataprovider.archive.version import BRIEF, TIME, aips, holdings, names, terms
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.queries import AnySelect, Condition
from dataprovider.formats import json
from dataprovider.names import folded
from dataprovider.oais import geometry
from dataprovider.oais.longitudes import pieces_of
from dataprovider.oais.observed import Period

if TYPE_CHECKING:
    from dataprovider.oais.footprints import Shape


def observed_in(db: Database, period: Period) -> Condition:
    return queries.few_or(
        db, aips.c.id, _ids_observed_in(db, period), _is_observed_in(aips.table, period)
    )


def dated_in(db: Database, period: Period) -> Condition:
    """One that has no time of observation goes by that of its storing."""
    is_stored_then = and_(aips.c.observed_from.is_(None), TIME.between(*period))
    found = union_all(_ids_observed_in(db, period), select(aips.c.id).where(is_stored_then))
    is_then = or_(_is_observed_in(aips.table, period), is_stored_then)
    return queries.few_or(db, aips.c.id, select(found.subquery()), is_then)


def _ids_observed_in(db: Database, period: Period) -> AnySelect:
    own, ranges = aips.table.alias(), range_keys.ranges_of_period(period)
    return _in_ranges(db, own.c.slot, ranges, _is_observed_in(own, period))


def _is_observed_in(table: FromClause, period: Period) -> Condition:
    return and_(table.c.observed_from <= period[1], table.c.observed_to >= period[0])


def in_box(db: Database, box: geometry.Box) -> Condition:
    own = aips.table.alias()
    found = _in_ranges(db, own.c.cell, range_keys.ranges_of_box(box), _meets(own, box))
    return queries.few_or(db, aips.c.id, found, _meets(aips.table, box))


def with_value(db: Database, comparison: Comparison) -> Condition:
    ranges = (and_(terms.c.term >= low, terms.c.term < high) for low, high in comparison.ranges())
    found = select(terms.c.aip).where(or_(*ranges))
    return queries.few_or(db, aips.c.id, found, aips.c.id.in_(found))


def named_like(db: Database, part: str) -> Condition:
    found = select(names.c.id).where(names.c.text.contains(folded(part), autoescape=True))
    return queries.few_or(db, aips.c.id, found, found.where(names.c.id == aips.c.id).exists())


def held_as(db: Database, where: Sequence[Condition]) -> Condition:
    """`where` is about holdings."""
    found = select(holdings.c.aip).where(*where)
    return queries.few_or(db, aips.c.id, found, found.where(holdings.c.aip == aips.c.id).exists())


def intersecting(db: Database, shape: "Shape", *where: Condition) -> Condition:
    """The index has boxes. A footprint is read only where its box lies partly in the shape."""
    from dataprovider.oais import footprints

    box = geometry.extent({"geometry": footprints.as_geojson(shape)}) or (0, 0, 0, 0)
    boxes = select(aips.c.id, aips.c.west, aips.c.south, aips.c.east, aips.c.north)
    ids = []
    for page in batches.batched(db.rows(boxes.where(in_box(db, box), *where))):
        inside, partly = footprints.sort_boxes(shape, [tuple(it[1:]) for it in page])
        ids += [page[at].id for at in inside]
        for row_id, aip in _documents(db, [page[at].id for at in partly]):
            ids += [row_id] if shape.intersects(footprints.of_feature(aip)) else []
    with db.read() as connection:
        return queries.among(connection, aips.c.id, ids)


def _documents(db: Database, ids: list[int]) -> Iterator[tuple[int, json.Json]]:
    with db.read() as connection:
        query = select(aips.c.id, BRIEF).where(queries.among(connection, aips.c.id, ids), IS_LIVE)
        yield from ((it, json.loads(data)["aip"]) for it, data in connection.execute(query))


def _in_ranges(
    db: Database, key: ColumnElement[Any], ranges: range_keys.Ranges, meets: Condition
) -> AnySelect:
    values = ", ".join(f"({low}, {high})" for low, high in ranges)
    listed = text(f"VALUES {values}").columns(column("column1"), column("column2")).subquery()
    within = key.between(listed.c.column1, listed.c.column2)
    in_one = select(key.table.c.id).where(within, key.is_not(None), meets)
    if db.is_sqlite:
        return in_one
    each = in_one.correlate(listed).offset(0).lateral()  # else it would read the whole index
    return select(each.c.id).select_from(listed.join(each, true()))


def _meets(table: FromClause, box: geometry.Box) -> Condition:
    """Either box may cross the antimeridian, and then has its west above its east."""
    it, (west, south, east, north) = table.c, box
    overlaps = [
        or_(
            and_(it.west <= high, it.east >= low, it.west <= it.east),
            and_(or_(it.west <= high, it.east >= low), it.west > it.east),
        )
        for low, high in pieces_of(west, east)
    ]
    return and_(it.south <= north, it.north >= south, or_(*overlaps))

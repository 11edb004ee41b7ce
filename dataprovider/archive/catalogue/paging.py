"""Lists the latest versions for readers, as in the STAC API, with keyset pagination.

Each page starts after the sort key of the last version on the page before.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from sqlalchemy import ColumnElement, and_, case, false, func, or_, select, true

from dataprovider.archive.catalogue import search
from dataprovider.archive.catalogue.tables import BRIEF, TIME, Standing, aips
from dataprovider.archive.export.safe_names import safe_name
from dataprovider.archive.record import Record
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.queries import Condition
from dataprovider.oais import geometry
from dataprovider.oais.observed import Period

if TYPE_CHECKING:
    from dataprovider.oais.footprints import Shape

Key = Sequence[Any]  # A key has a version's value for each column of the sort order.
_IS_LATEST = aips.c.standing == Standing.LATEST
_FEW = 1000  # If fewer versions than this match, they are found first and then sorted.
_SAFE_NAME = re.compile(
    r"(?P<stem>[\w.-]+?)(?P<mark>-[0-9a-f]{12})?-V(?P<number>\d{1,9})", re.ASCII
)


class SortKey(NamedTuple):
    column: ColumnElement[Any]
    is_descending: bool


@dataclass(frozen=True)
class Wanted:
    """The filters and the order of a listing. A filter that is None is not applied."""

    placements: Sequence[str] | None = None  # These stand for collections.
    names: Sequence[str] | None = None  # These are names that `safe_names.name_of` gives.
    period: Period | None = None
    shape: "Shape | None" = None
    order: Sequence[SortKey] = (SortKey(TIME, True),)


class Extent(NamedTuple):
    period: Period
    box: geometry.Box | None


def following(
    db: Database, wanted: Wanted, after: Key | None, at_once: int
) -> Iterator[tuple[Key, Record]]:
    """Yields the sort key and the brief record of each wanted version that comes after `after`.

    It reads `at_once` rows first, and reads more only if the caller goes on iterating.
    """
    from dataprovider.oais import footprints

    # Ties go by the provider id, so that a product keeps its place when it gets a new version.
    order = [*wanted.order, SortKey(aips.c.provider_id, wanted.order[-1].is_descending)]
    query = select(*(sort_key.column for sort_key in order), aips.c.id).where(
        *_conditions(db, wanted)
    )
    query = query.order_by(*(column.desc() if down else column for column, down in order))
    while keys := db.rows(query.where(_beyond(order, after)).limit(at_once)):
        own = select(aips.c.id, BRIEF).where(aips.c.id.in_([key[-1] for key in keys]))
        briefs = {row_id: data for row_id, data in db.rows(own)}
        for key in keys:
            if not briefs.get(key[-1]):
                continue
            record = Record.from_bytes(briefs[key[-1]])
            if wanted.shape is None or wanted.shape.intersects(footprints.of_feature(record.aip)):
                yield key[:-1], record
        if len(keys) < at_once:
            return
        after, at_once = keys[-1][:-1], min(2 * at_once, _FEW)


def _conditions(db: Database, wanted: Wanted) -> list[Condition]:
    from dataprovider.oais import footprints

    where = [aips.c.placement.in_(wanted.placements)] if wanted.placements is not None else []
    if wanted.names is not None:
        where.append(
            aips.c.id.in_([row_id for name in wanted.names for row_id in _ids_named(db, name)])
        )
    if wanted.period:
        where.append(search.dated_in(db, wanted.period))
    if wanted.shape is not None:
        box = geometry.extent({"geometry": footprints.as_geojson(wanted.shape)})
        where.append(search.in_box(db, box) if box else false())
    with db.read() as connection:
        few = connection.scalars(select(aips.c.id).where(*where).limit(_FEW)).all()
        if len(few) < _FEW:
            return [queries.among(connection, aips.c.id, few), _IS_LATEST]
    # When many versions match, walking the sort order's index soon fills a page. So keep the
    # database from using any other index.
    bound = [wanted.period[1] >= TIME] if wanted.period and wanted.order[0].column is TIME else []
    return [queries.unindexed(*where, _IS_LATEST), *bound]


def _beyond(order: list[SortKey], key: Key | None) -> Condition:
    """Returns the condition that a row comes after `key` in this order."""
    if key is None:
        return true()
    found: Condition = false()
    for (column, is_descending), value in reversed(list(zip(order, key, strict=True))):
        if is_descending:
            found = and_(column <= value, or_(column < value, found))
        else:
            found = and_(column >= value, or_(column > value, found))
    return found


def _ids_named(db: Database, name: str) -> list[int]:
    """Returns the row ids of the versions to which `safe_names.name_of` gives this name.

    A safe name has a `_` where its provider id may have any character. That is also what `_` means
    to LIKE.
    """
    if not (parts := _SAFE_NAME.fullmatch(name)):
        return []
    safe, column = name.rpartition("-V")[0], aips.c.provider_id
    own = select(aips.c.id, column).where(aips.c.version == int(parts["number"]))
    if not (found := db.rows(own.where(column == safe))) and parts["mark"]:
        start = parts["stem"].partition("_")[0]
        near = [column >= start, column < f"{start}\U0010ffff"] if db.is_sqlite else []
        found = db.rows(own.where(*near, column.like(f"{parts['stem']}%")))
    return [row_id for row_id, provider_id in found if safe_name(provider_id) == safe]


def owners(db: Database) -> list[str]:
    with db.read() as connection:
        return queries.distinct(connection, aips.c.owner, aips.c.owner.is_not(None))


def extent(db: Database, placements: Sequence[str]) -> Extent | None:
    """Returns the period and the box that cover a collection's latest versions, or None if none.

    This reads every version in it, and so takes time in a large archive.
    """
    it = aips.c
    crosses = it.west > it.east

    def least(column: ColumnElement[Any]) -> Any:
        return func.min(case((it.cell.is_not(None), column)))

    def most(column: ColumnElement[Any]) -> Any:
        return func.max(case((it.cell.is_not(None), column)))

    def eastward(column: ColumnElement[Any]) -> Any:
        return case((column < 0, column + 360), else_=column)

    width = it.east - it.west + case((crosses, 360), else_=0)
    figures = select(
        func.min(TIME),
        func.max(func.coalesce(it.observed_to, it.stored_at)),
        *(least(it.south), most(it.north)),
        *(least(it.west), most(it.west + width)),
        *(least(eastward(it.west)), most(eastward(it.west) + width)),
    )
    ((start, end, south, north, *sides),) = db.rows(
        figures.where(it.placement.in_(placements), _IS_LATEST)
    )
    if start is None:
        return None
    if south is None:
        return Extent((start, end), None)
    # Measure longitudes from the antimeridian or from Greenwich, whichever gives the narrower box.
    west, east = min(sides[:2], sides[2:], key=lambda own: round(own[1] - own[0], 6))
    if east - west >= 360:
        west, east = -180, 180
    west, east = (round(x - 360 * (x > 180) - 360 * (x > 540), 9) for x in (west, east))
    return Extent((start, end), (west, south, east, north))

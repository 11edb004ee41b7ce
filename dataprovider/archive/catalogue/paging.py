"""The latest versions as readers go through them: in pages, each from the key of the last."""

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

Key = Sequence[Any]  # a version's value in each column of an order
_IS_LATEST = aips.c.standing == Standing.LATEST
_FEW = 1000  # versions, which are found first and then sorted
_SAFE_NAME = re.compile(
    r"(?P<stem>[\w.-]+?)(?P<mark>-[0-9a-f]{12})?-V(?P<number>\d{1,9})", re.ASCII
)


class SortKey(NamedTuple):
    column: ColumnElement[Any]
    is_descending: bool


@dataclass(frozen=True)
class Wanted:
    owners: Sequence[str] | None = None
    names: Sequence[str] | None = None  # as `safe_names.name_of` gives them
    period: Period | None = None
    shape: "Shape | None" = None
    order: Sequence[SortKey] = (SortKey(TIME, True),)


class Extent(NamedTuple):
    period: Period
    box: geometry.Box | None


def following(
    db: Database, wanted: Wanted, after: Key | None, at_once: int
) -> Iterator[tuple[Key, Record]]:
    """In brief. It reads only as far as it is asked to."""
    from dataprovider.oais import footprints

    # Ties go by the provider id, so that a product keeps its place when it gets a new version.
    order = [*wanted.order, SortKey(aips.c.provider_id, wanted.order[-1].is_descending)]
    query = select(*(it.column for it in order), aips.c.id).where(*_conditions(db, wanted))
    query = query.order_by(*(column.desc() if down else column for column, down in order))
    while keys := db.rows(query.where(_beyond(order, after)).limit(at_once)):
        own = select(aips.c.id, BRIEF).where(aips.c.id.in_([it[-1] for it in keys]))
        briefs = {row_id: data for row_id, data in db.rows(own)}
        for key in (it for it in keys if briefs.get(it[-1])):
            record = Record.from_bytes(briefs[key[-1]])
            if wanted.shape is None or wanted.shape.intersects(footprints.of_feature(record.aip)):
                yield key[:-1], record
        if len(keys) < at_once:
            return
        after, at_once = keys[-1][:-1], min(2 * at_once, _FEW)


def _conditions(db: Database, wanted: Wanted) -> list[Condition]:
    from dataprovider.oais import footprints

    where = [aips.c.owner.in_(wanted.owners)] if wanted.owners is not None else []
    if wanted.names is not None:
        where.append(aips.c.id.in_([it for name in wanted.names for it in _ids_named(db, name)]))
    if wanted.period:
        where.append(search.dated_in(db, wanted.period))
    if wanted.shape is not None:
        box = geometry.extent({"geometry": footprints.as_geojson(wanted.shape)})
        where.append(search.in_box(db, box) if box else false())
    with db.read() as connection:
        few = connection.scalars(select(aips.c.id).where(*where).limit(_FEW)).all()
        if len(few) < _FEW:
            return [queries.among(connection, aips.c.id, few), _IS_LATEST]
    # Many are soon met along the order's own index, so no other is to be used.
    bound = [wanted.period[1] >= TIME] if wanted.period and wanted.order[0].column is TIME else []
    return [queries.unindexed(*where, _IS_LATEST), *bound]


def _beyond(order: list[SortKey], key: Key | None) -> Condition:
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
    """A safe name has a `_` where its provider id may have anything, as LIKE reads it too."""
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


def extent(db: Database, of_owners: Sequence[str]) -> Extent | None:
    """This reads every version of theirs, and so takes time in a large archive."""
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
        figures.where(it.owner.in_(of_owners), _IS_LATEST)
    )
    if start is None:
        return None
    if south is None:
        return Extent((start, end), None)
    # Counted from the antimeridian or from Greenwich, whichever gives the narrower box.
    west, east = min(sides[:2], sides[2:], key=lambda own: round(own[1] - own[0], 6))
    if east - west >= 360:
        west, east = -180, 180
    west, east = (round(x - 360 * (x > 180) - 360 * (x > 540), 9) for x in (west, east))
    return Extent((start, end), (west, south, east, north))

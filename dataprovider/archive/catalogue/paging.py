"""Lists the latest versions for readers, as in the STAC API, with keyset pagination.

Each page starts after the sort key of the last version on the page before.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, and_, case, false, func, or_, select, true

from dataprovider.archive.catalogue.search import Among, Search
from dataprovider.archive.catalogue.tables import BRIEF, TIME, aips
from dataprovider.archive.export.safe_names import safe_name
from dataprovider.archive.record import Record
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.queries import Condition
from dataprovider.errors import BadInput
from dataprovider.oais import geometry
from dataprovider.oais.observed import Period

Key = Sequence[Any]  # A key has a version's value for each column of the sort order.
_FEW = 1000  # If fewer versions than this match, they are found first and then sorted.
_SAFE_NAME = re.compile(r"(?P<stem>[\w.-]+?)(?P<mark>-[0-9a-f]{12})?", re.ASCII)
_WITH_A_VERSION = re.compile(r"(.+)-V(\d{1,9})", re.ASCII)


class SortKey(NamedTuple):
    column: ColumnElement[Any]
    is_descending: bool


NEWEST_FIRST = (SortKey(TIME, True),)


class Extent(NamedTuple):
    period: Period
    box: geometry.Box | None
    observed: Period | None  # This is as `period`, without the versions that have no time.


def following(
    db: Database,
    wanted: Search,
    order: Sequence[SortKey],
    after: Key | None,
    at_once: int,
    most_missed: float = math.inf,
) -> Iterator[tuple[Key, Record]]:
    """Yields the sort key and the brief record of each wanted version that comes after `after`.

    It reads `at_once` rows first, and reads more only if the caller goes on iterating. It raises
    BadInput once it has read `most_missed` footprints that lie near the shape, and do not meet it.
    """
    from dataprovider.oais import footprints

    order, missed = _with_no_ties(order, wanted), 0
    query = select(*(sort_key.column for sort_key in order), aips.c.id).where(
        *_conditions(db, wanted, order[0])
    )
    query = query.order_by(*(column.desc() if down else column for column, down in order))
    while keys := db.rows(query.where(_beyond(order, after)).limit(at_once)):
        briefs = _briefs(db, wanted, [key[-1] for key in keys])
        for key in keys:
            if not (brief := briefs.get(key[-1])):
                continue
            record = Record.from_bytes(brief)
            if wanted.shape is None or wanted.shape.intersects(footprints.of_feature(record.aip)):
                yield key[:-1], record
            elif (missed := missed + 1) > most_missed:
                raise BadInput(
                    f"Over {most_missed:,} footprints lie near this shape without meeting it. "
                    "Search a smaller place or a shorter time, or send a token."
                )
        if len(keys) < at_once:
            return
        after, at_once = keys[-1][:-1], min(2 * at_once, _FEW)


def window(
    db: Database, wanted: Search, order: Sequence[SortKey], part: slice, most_missed: float
) -> list[Record]:
    """Returns the brief records of one numbered page of what `following` yields."""
    if wanted.shape is not None:
        found = following(db, wanted, order, None, min(part.stop, _FEW), most_missed)
        return [record for _, record in islice(found, part.start, part.stop)]
    keys = (column.desc() if down else column for column, down in _with_no_ties(order, wanted))
    query = select(aips.c.id).where(*_conditions(db, wanted, order[0])).order_by(*keys)
    ids = [row_id for (row_id,) in db.rows(query.slice(part.start, part.stop))]
    briefs = _briefs(db, wanted, ids)
    return [Record.from_bytes(data) for row_id in ids if (data := briefs.get(row_id))]


def _with_no_ties(order: Sequence[SortKey], wanted: Search) -> list[SortKey]:
    """Adds the provider id, so that a product keeps its place when it gets a new version."""
    further = [aips.c.provider_id, *[aips.c.version] * wanted.all_versions]
    return [*order, *(SortKey(column, order[-1].is_descending) for column in further)]


def _briefs(db: Database, wanted: Search, ids: list[int]) -> dict[int, bytes | None]:
    brief = aips.c.kept_brief if wanted.among == Among.KEPT else BRIEF
    own = select(aips.c.id, brief).where(queries.among(db.engine, aips.c.id, ids))
    return {row_id: data for row_id, data in db.rows(own)}


def _conditions(db: Database, wanted: Search, first: SortKey) -> list[Condition]:
    """Returns the conditions of a search, with the box of its shape in place of the shape."""
    from dataprovider.oais import footprints

    in_sight, rough = wanted.in_sight(), replace(wanted, shape=None, sight=None)
    if wanted.shape is not None:
        if not (box := geometry.extent({"geometry": footprints.as_geojson(wanted.shape)})):
            return [false()]
        rough = replace(rough, box=box)
    if wanted.sight and wanted.placements is None:
        rough = replace(rough, placements=wanted.sight.placements)
    where = rough.conditions(db)
    with db.read() as connection:
        few = connection.scalars(select(aips.c.id).where(*where).limit(_FEW)).all()
        if len(few) < _FEW:
            return [queries.among(connection, aips.c.id, few), queries.unindexed(*in_sight)]
    # When many versions match, walking the sort order's index soon fills a page. So keep the
    # database from using any other index.
    period = wanted.dated or wanted.observed
    bound = [period[1] >= TIME] if period and first.column is TIME else []
    return [queries.unindexed(*where, *in_sight), *bound]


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


def is_named(db: Database, names: Sequence[str], with_a_version: bool = True) -> Condition:
    """Returns the condition that `safe_names.name_of` gives a version one of these names.

    Names that are not `with_a_version` lack their `-Vn`, and stand for all versions.
    """
    ids = []
    for name in names:
        if not with_a_version:
            ids += _ids_named(db, name)
        elif parts := _WITH_A_VERSION.fullmatch(name):
            ids += _ids_named(db, parts[1], aips.c.version == int(parts[2]))
    return queries.among(db.engine, aips.c.id, ids)


def _ids_named(db: Database, safe: str, *where: Condition) -> list[int]:
    """Returns the row ids of the versions whose provider id has this safe name.

    A safe name has a `_` where its provider id may have any character. That is also what `_` means
    to LIKE.
    """
    if not (parts := _SAFE_NAME.fullmatch(safe)):
        return []
    column = aips.c.provider_id
    own = select(aips.c.id, column).where(*where)
    if not (found := db.rows(own.where(column == safe))) and parts["mark"]:
        start = parts["stem"].partition("_")[0]
        near = [column >= start, column < f"{start}\U0010ffff"] if db.is_sqlite else []
        found = db.rows(own.where(*near, column.like(f"{parts['stem']}%")))
    return [row_id for row_id, provider_id in found if safe_name(provider_id) == safe]


def owners(db: Database) -> list[str]:
    with db.read() as connection:
        return queries.distinct(connection, aips.c.owner, aips.c.owner.is_not(None))


def extent(db: Database, wanted: Search) -> Extent | None:
    """Returns the period and the box that cover the wanted versions, or None if there are none.

    This reads every one of them, and so takes time in a large archive.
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
        *(func.min(it.observed_from), func.max(it.observed_to)),
        *(least(it.south), most(it.north)),
        *(least(it.west), most(it.west + width)),
        *(least(eastward(it.west)), most(eastward(it.west) + width)),
    )
    ((start, end, first, last, south, north, *sides),) = db.rows(
        figures.where(*wanted.conditions(db))
    )
    if start is None:
        return None
    observed = None if first is None else (first, last)
    if south is None:
        return Extent((start, end), None, observed)
    # Measure longitudes from the antimeridian or from Greenwich, whichever gives the narrower box.
    west, east = min(sides[:2], sides[2:], key=lambda own: round(own[1] - own[0], 6))
    if east - west >= 360:
        west, east = -180, 180
    west, east = (round(x - 360 * (x > 180) - 360 * (x > 540), 9) for x in (west, east))
    return Extent((start, end), (west, south, east, north), observed)

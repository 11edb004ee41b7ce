"""Builds conditions and queries that stay quick in large tables, on either database."""

import json
from collections.abc import Collection, Iterable, Iterator
from typing import Any, TypeVar

from sqlalchemy import (
    ARRAY,
    ColumnElement,
    Connection,
    Engine,
    Select,
    and_,
    any_,
    bindparam,
    false,
    func,
    inspect,
    literal_column,
    select,
    true,
)
from sqlalchemy.orm import Mapped

from dataprovider import batches
from dataprovider.db.database import AnyRow, Database
from dataprovider.db.schema import TableModel, for_driver

T = TypeVar("T", bound=TableModel)

AnyColumn = ColumnElement[Any] | Mapped[Any]
AnySelect = Select[*tuple[Any, ...]]
Condition = ColumnElement[bool]
# If this many rows match, a scan in any order soon finds enough of them to fill a page.
MANY = 20_000


def among(
    connection: Connection | Engine, column: ColumnElement[Any], values: Collection[Any]
) -> Condition:
    """Returns `column IN values` with one parameter, so one compiled statement fits any size."""
    if connection.dialect.name != "sqlite":
        return column == any_(bindparam(None, list(values), type_=ARRAY(column.type)))
    if len(values) == 1:  # A file that comes alone is waited for, and this is quicker to build.
        return column.in_(list(values))
    listed = func.json_each(json.dumps(list(for_driver(column, values))))
    return column.in_(select(literal_column("value")).select_from(listed))


def few_or(
    db: Database, key: ColumnElement[Any], keys: AnySelect, otherwise: Condition, most: int = 0
) -> Condition:
    """Returns a condition that is quick whether few rows match or many.

    It runs the query `keys` first. If that finds fewer than `most` keys (by default `MANY`), the
    condition lists them. If not, it is `otherwise`, which must select the same rows.
    """
    most = most or MANY
    with db.read() as connection:
        found = connection.scalars(keys.limit(most)).all()
        return among(connection, key, set(found)) if len(found) < most else otherwise


def unindexed(*where: Condition) -> Condition:
    """Returns the AND of the conditions, in a form for which no index can be used.

    The planner then uses the index that serves the rest of the query, such as its ORDER BY.
    """
    return func.coalesce(and_(true(), *where), false())


class Distinct:
    """Finds the few distinct values of an indexed column, with one index seek for each value.

    Keep the instance if it is used often, because building a query costs more than running it.
    """

    def __init__(self, column: AnyColumn, *where: Condition) -> None:
        self._first = select(func.min(column)).where(*where)
        self._next = self._first.where(column > bindparam("last"))

    def values(self, connection: Connection) -> list[Any]:
        found, value = [], connection.scalar(self._first)
        while value is not None:
            found.append(value)
            value = connection.scalar(self._next, {"last": value})
        return found


def distinct(connection: Connection, column: AnyColumn, *where: Condition) -> list[Any]:
    return Distinct(column, *where).values(connection)


def pages(db: Database, query: AnySelect, key: ColumnElement[Any]) -> Iterator[list[AnyRow]]:
    """Yields a query's rows in batches, ordered by a unique key, with no transaction left open."""
    first = page = query.order_by(key).limit(batches.MOST_ITEMS)
    while rows := db.rows(page):
        yield rows
        page = first.where(key > rows[-1]._mapping[key])


def containing(db: Database, model: type[TableModel], name: str, part: str) -> Condition:
    """Returns a condition that the column `name` contains `part`, ignoring case.

    If few rows match, they are found by scanning the column's index. If many do, a scan in any
    order soon fills a page.
    """
    columns = inspect(model, raiseerr=True).columns
    column = columns[name]
    matches = (column.contains if db.is_sqlite else column.icontains)(part, autoescape=True)
    return few_or(db, columns.id, select(columns.id).where(matches), matches, batches.MOST_ITEMS)


def newest(db: Database, model: type[T], where: Iterable[Condition], window: slice) -> list[T]:
    return page_by(db, select(model), list(where), "-id", window)


def count(db: Database, model: type[TableModel], *where: Condition) -> int:
    return int(db.scalar(select(func.count()).select_from(model).where(*where)))


def page_by(
    db: Database, query: Select[T], where: list[Condition], order: str, window: slice
) -> list[T]:
    """Returns one page of a query's objects. `ids_by` explains the arguments."""
    model = query.column_descriptions[0]["entity"]
    ids = ids_by(db, model, where, order, window)
    found = {
        inspect(row, raiseerr=True).identity: row
        for row in db.find(query.where(inspect(model).columns.id.in_(ids)))
    }
    return [found[row_id,] for row_id in ids if (row_id,) in found]


def ids_by(
    db: Database, model: type[TableModel], where: list[Condition], order: str, window: slice
) -> list[int]:
    """Returns the ids of one page of matching rows, sorted by the column that `order` names.

    A `-` before the name means descending order. If few rows match, they are found first and then
    sorted. If many do, a scan along the column's index soon fills the page.
    """
    columns = inspect(model, raiseerr=True).columns
    column = columns[order.lstrip("-")]
    keys = [
        key.desc() if order.startswith("-") else key for key in dict.fromkeys([column, columns.id])
    ]
    ids = select(columns.id).where(*where)
    if column is not columns.id:
        ids = select(columns.id).where(few_or(db, columns.id, ids, unindexed(*where)))
    with db.read() as connection:
        return list(connection.scalars(ids.order_by(*keys).slice(window.start, window.stop)))

"""Conditions and queries that stay quick in large tables, on either database."""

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
MANY = 20_000  # rows. Beyond this, a page of them is soon met in any order


def among(
    connection: Connection | Engine, column: ColumnElement[Any], values: Collection[Any]
) -> Condition:
    """`column IN values` with one parameter, so the statement is compiled once for any size."""
    if connection.dialect.name != "sqlite":
        return column == any_(bindparam(None, list(values), type_=ARRAY(column.type)))
    listed = func.json_each(json.dumps(list(for_driver(column, values))))
    return column.in_(select(literal_column("value")).select_from(listed))


def few_or(
    db: Database, key: ColumnElement[Any], keys: AnySelect, otherwise: Condition, most: int = 0
) -> Condition:
    """A condition that is quick however many rows match: few are found first, and then named."""
    most = most or MANY
    with db.read() as connection:
        found = connection.scalars(keys.limit(most)).all()
        return among(connection, key, set(found)) if len(found) < most else otherwise


def unindexed(*where: Condition) -> Condition:
    """All of them, worded so that no index serves, and the order's own is used."""
    return func.coalesce(and_(true(), *where), false())


class Distinct:
    """The few values of an indexed column, at one seek each however many rows there are.

    Keep one that is asked again and again: making a query costs more than running it.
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
    """A query's rows in batches, in the order of a unique key, with no transaction left open."""
    first = page = query.order_by(key).limit(batches.MOST_ITEMS)
    while rows := db.rows(page):
        yield rows
        page = first.where(key > rows[-1]._mapping[key])


def containing(db: Database, model: type[TableModel], name: str, part: str) -> Condition:
    """A search that ignores case, and is quick whether few rows match or many.

    The column's index finds a few. If there are many, a page of them is soon met in any order.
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
    model = query.column_descriptions[0]["entity"]
    ids = ids_by(db, model, where, order, window)
    found = {
        inspect(it, raiseerr=True).identity: it
        for it in db.find(query.where(inspect(model).columns.id.in_(ids)))
    }
    return [found[it,] for it in ids if (it,) in found]


def ids_by(
    db: Database, model: type[TableModel], where: list[Condition], order: str, window: slice
) -> list[int]:
    """`order` names a column, after a `-` for descending. It is quick for few rows or for many.

    Few are found first, and then sorted. Many are soon met along the column's own index.
    """
    columns = inspect(model, raiseerr=True).columns
    column = columns[order.lstrip("-")]
    keys = [
        it.desc() if order.startswith("-") else it for it in dict.fromkeys([column, columns.id])
    ]
    ids = select(columns.id).where(*where)
    if column is not columns.id:
        ids = select(columns.id).where(few_or(db, columns.id, ids, unindexed(*where)))
    with db.read() as connection:
        return list(connection.scalars(ids.order_by(*keys).slice(window.start, window.stop)))

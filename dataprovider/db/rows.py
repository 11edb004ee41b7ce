"""Set-based statements: one for a whole batch."""

import json
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from sqlalchemy import (
    ARRAY,
    ColumnElement,
    Connection,
    Select,
    Table,
    any_,
    bindparam,
    func,
    literal_column,
    select,
)

from dataprovider import batches
from dataprovider.db.database import AnyRow, Database
from dataprovider.db.schema import AnyText, storable

AnyColumn = ColumnElement[Any]
AnySelect = Select[*tuple[Any, ...]]
Condition = ColumnElement[bool]


def among(connection: Connection, column: AnyColumn, values: Collection[Any]) -> Condition:
    """`column IN values` with one parameter, so the statement is compiled once for any size."""
    if connection.dialect.name != "sqlite":
        return column == any_(bindparam(None, list(values), type_=ARRAY(column.type)))
    plain = map(storable, values) if isinstance(column.type, AnyText) else values
    listed = func.json_each(json.dumps(list(plain)))
    return column.in_(select(literal_column("value")).select_from(listed))


def insert(
    connection: Connection, table: Table, columns: Sequence[str], rows: Sequence[Sequence[Any]]
) -> None:
    """Inserts rows given as values in the order of `columns`."""
    if rows:
        names = ", ".join(f'"{name}"' for name in columns)
        slots = ", ".join(_slot(connection) for _ in columns)
        statement = f"INSERT INTO {table.name} ({names}) VALUES ({slots})"
        connection.exec_driver_sql(statement, _parameters(table, columns, rows))


def update(
    connection: Connection, table: Table, columns: Sequence[str], rows: Sequence[Sequence[Any]]
) -> None:
    """Updates rows given as values in the order of `columns`, followed by their id."""
    if rows and columns:
        changes = ", ".join(f'"{name}" = {_slot(connection)}' for name in columns)
        statement = f"UPDATE {table.name} SET {changes} WHERE id = {_slot(connection)}"
        connection.exec_driver_sql(statement, _parameters(table, [*columns, "id"], rows))


def _slot(connection: Connection) -> str:
    return "?" if connection.dialect.name == "sqlite" else "%s"


def _parameters(
    table: Table, columns: Sequence[str], rows: Sequence[Sequence[Any]]
) -> list[tuple[Any, ...]]:
    """Straight to the driver: SQLAlchemy's work on each value costs more than the database's."""
    by_column = (
        map(storable, values) if isinstance(table.c[name].type, AnyText) else values
        for name, values in zip(columns, zip(*rows, strict=True), strict=True)
    )
    return list(zip(*by_column, strict=True))


def distinct(connection: Connection, column: AnyColumn, *where: Condition) -> list[Any]:
    """The few values of an indexed column, at one seek each however many rows there are."""
    found: list[Any] = []
    query = first = select(func.min(column)).where(*where)
    while (value := connection.scalar(query)) is not None:
        found.append(value)
        query = first.where(column > value)
    return found


def pages(db: Database, query: AnySelect, key: AnyColumn) -> Iterator[list[AnyRow]]:
    """A query's rows in batches, in the order of a unique key, with no transaction left open."""
    first = page = query.order_by(key).limit(batches.MOST_ITEMS)
    while rows := db.rows(page):
        yield rows
        page = first.where(key > rows[-1]._mapping[key])


def count(db: Database, table: Table, *where: Condition) -> int:
    return int(db.scalar(select(func.count()).select_from(table).where(*where)))

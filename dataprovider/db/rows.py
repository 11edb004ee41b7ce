"""Set-based statements: one for a whole batch.

Values go straight to the driver and back, as SQLAlchemy's work on each costs more than the
database's.
"""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

from sqlalchemy import (
    ARRAY,
    ColumnElement,
    Connection,
    Double,
    Select,
    Table,
    Text,
    any_,
    bindparam,
    func,
    literal_column,
    select,
)

from dataprovider import batches
from dataprovider.db.database import AnyRow, Database
from dataprovider.db.schema import AnyText, all_restored, all_storable

AnyColumn = ColumnElement[Any]
AnySelect = Select[*tuple[Any, ...]]
Condition = ColumnElement[bool]
ByColumn = dict[str, tuple[Any, ...]]

_GROUP = 40


def among(connection: Connection, column: AnyColumn, values: Collection[Any]) -> Condition:
    """`column IN values` with one parameter, so the statement is compiled once for any size."""
    if connection.dialect.name != "sqlite":
        return column == any_(bindparam(None, list(values), type_=ARRAY(column.type)))
    listed = func.json_each(json.dumps(list(_storable(column, values))))
    return column.in_(select(literal_column("value")).select_from(listed))


def fetch(connection: Connection, query: AnySelect) -> Iterable[tuple[Any, ...]]:
    """A batch of plain tuples. On SQLite, booleans come as 0 and 1."""
    with connection.execute(query) as result:
        found = result.cursor.fetchall() if result.cursor else []
    by_column = (
        all_restored(values) if isinstance(column.type, AnyText) else values
        for column, values in zip(query.selected_columns, zip(*found, strict=True), strict=False)
    )
    return zip(*by_column, strict=True)


def insert(
    connection: Connection, table: Table, columns: Sequence[str], rows: Sequence[Sequence[Any]]
) -> None:
    """Inserts rows given as values in the order of `columns`."""
    if rows:
        given = {
            name: values
            for name, values in zip(columns, zip(*rows, strict=True), strict=True)
            if values.count(None) < len(values)
        }
        names = ", ".join(f'"{name}"' for name in given)
        if connection.dialect.name == "sqlite":
            _insert_in_groups(connection, f"{table.name} ({names})", _by_row(table, given))
        else:
            source, arrays = _unnested(connection, table, given)
            connection.exec_driver_sql(
                f"INSERT INTO {table.name} ({names}) SELECT * FROM {source}", arrays
            )


def _insert_in_groups(connection: Connection, into: str, rows: list[tuple[Any, ...]]) -> None:
    """Starting a statement costs SQLite as much as a row. Two shapes, so both stay cached."""
    slots = f"({', '.join('?' * len(rows[0]))})"
    whole = len(rows) - len(rows) % _GROUP
    if groups := [tuple(chain(*rows[at : at + _GROUP])) for at in range(0, whole, _GROUP)]:
        connection.exec_driver_sql(
            f"INSERT INTO {into} VALUES {', '.join([slots] * _GROUP)}", groups
        )
    if rest := rows[whole:]:
        connection.exec_driver_sql(f"INSERT INTO {into} VALUES {slots}", rest)


def update(
    connection: Connection, table: Table, columns: Sequence[str], rows: Sequence[Sequence[Any]]
) -> None:
    """Updates rows given as values in the order of `columns`, followed by their id."""
    if rows:
        given = dict(zip([*columns, "id"], zip(*rows, strict=True), strict=True))
        if connection.dialect.name == "sqlite":
            changes = ", ".join(f'"{name}" = ?' for name in columns)
            statement = f"UPDATE {table.name} SET {changes} WHERE id = ?"
            connection.exec_driver_sql(statement, _by_row(table, given))
        else:
            source, arrays = _unnested(connection, table, given)
            changes = ", ".join(f'"{name}" = given."{name}"' for name in columns)
            statement = f"UPDATE {table.name} it SET {changes} FROM {source} WHERE it.id = given.id"
            connection.exec_driver_sql(statement, arrays)


def _by_row(table: Table, given: ByColumn) -> list[tuple[Any, ...]]:
    return list(zip(*(_storable(table.c[it], given[it]) for it in given), strict=True))


def _unnested(connection: Connection, table: Table, given: ByColumn) -> tuple[str, tuple[Any, ...]]:
    """A batch as one array for each column, which PostgreSQL takes in a single statement."""
    arrays = ", ".join(f"%b::{table.c[name].type.compile(connection.dialect)}[]" for name in given)
    names = ", ".join(f'"{name}"' for name in given)
    values = (_storable(table.c[name], values) for name, values in given.items())
    return f"unnest({arrays}) AS given({names})", tuple(map(list, values))


def _storable(column: AnyColumn, values: Collection[Any]) -> Iterable[Any]:
    if isinstance(column.type, AnyText):
        return all_storable(values)
    if isinstance(column.type, Text):  # states are enums, which drivers take slowly or not at all
        plain = {value: value and str(value) for value in set(values)}
        return map(plain.__getitem__, values)
    if isinstance(column.type, Double) and int in set(map(type, values)):  # an array has one type
        return [None if it is None else float(it) for it in values]
    return values


def next_id(connection: Connection, table: Table) -> int:
    return int(connection.scalar(select(func.max(table.c.id))) or 0) + 1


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


def containing(db: Database, table: Table, name: str, part: str) -> Condition:
    """A search that ignores case, and is quick whether few rows match or many.

    The column's index finds a few. If there are many, a page of them is soon met in any order.
    """
    column = table.c[name]
    matches = (column.contains if db.is_sqlite else column.icontains)(part, autoescape=True)
    with db.read() as connection:
        ids = connection.scalars(select(table.c.id).where(matches).limit(batches.MOST_ITEMS)).all()
        return among(connection, table.c.id, ids) if len(ids) < batches.MOST_ITEMS else matches


def count(db: Database, table: Table, *where: Condition) -> int:
    return int(db.scalar(select(func.count()).select_from(table).where(*where)))

"""Batches of light rows, moved by one statement each.

An instance of a table's class costs many times as much to make and to save, so the steps of a run
work on light rows: plain objects with the same fields, methods and properties. Values go straight
to the driver and back.

A light row is typed as the table's class, but it is no instance of that class. So a table's class
may have only such methods as can be copied to its light rows, and any other is an error at import.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import chain, compress, starmap
from operator import attrgetter, ne
from types import FunctionType
from typing import Any, Generic, ParamSpec, TypeVar

from sqlalchemy import Connection, Table, func, null, select

from dataprovider.db.queries import AnySelect, Condition
from dataprovider.db.schema import TableModel, as_array, for_driver, from_driver

T = TypeVar("T")
Fields = ParamSpec("Fields")
ByColumn = dict[str, tuple[Any, ...]]

_GROUP = 40
_METHODS = (FunctionType, property, classmethod, staticmethod, cached_property)
_models: dict[str, Any] = {}
_light_classes: dict[str, Any] = {}


class Rows(Generic[Fields, T]):
    """Loads, inserts and updates the light rows of one table, in batches.

    The fields in `write_only` are too large to load with the others, and are loaded as None.
    """

    def __init__(self, model: Callable[Fields, T], write_only: Iterable[str] = ()) -> None:
        self.table: Table = vars(model)["__table__"]
        self.c, self.update, self.delete = self.table.c, self.table.update, self.table.delete
        self._name = model.__name__
        _require_copyable_methods(model)
        _models[self._name] = model
        self._names = self.c.keys()
        self._loaded = [name for name in self._names if name not in write_only]
        self._values = attrgetter(*self._names)
        columns = (
            null().label(column.name) if column.name in write_only else column for column in self.c
        )
        self.query: AnySelect = select(*columns)

    @cached_property
    def new(self) -> Callable[Fields, T]:
        """Returns the class of the light rows, which is called like the table's class."""
        made: Callable[Fields, T] = _light_class(self._name)
        return made

    def of(self, values: Iterable[Sequence[Any]]) -> list[T]:
        """Makes a light row of each sequence of values, given in the order of the columns."""
        return list(starmap(self.new, values))

    def load(self, connection: Connection, query: AnySelect) -> list[T]:
        return self.of(fetch(connection, query))

    def next_id(self, connection: Connection) -> int:
        return int(connection.scalar(select(func.max(self.c.id))) or 0) + 1

    def add(self, connection: Connection, rows: Iterable[T]) -> None:
        """Inserts rows. The database gives them ids, unless they have ids already."""
        by_column = zip(self._names, zip(*map(self._values, rows), strict=True), strict=False)
        if given := {
            name: values for name, values in by_column if values.count(None) < len(values)
        }:
            _insert(connection, self.table, given)

    def save(self, connection: Connection, rows: Iterable[T], *names: str) -> None:
        """Writes the named fields of the rows, or by default all but the `write_only` ones."""
        names = (*(names or self._loaded[1:]), "id")
        by_column = zip(*map(attrgetter(*names), rows), strict=True)
        if given := dict(zip(names, by_column, strict=False)):
            _update(connection, self.table, given)

    def remove(self, connection: Connection, keys: Sequence[tuple[Any, ...]]) -> None:
        """Deletes the rows with these primary keys."""
        if keys:
            names = self.table.primary_key.columns.keys()
            _delete(connection, self.table, dict(zip(names, zip(*keys, strict=True), strict=True)))

    @contextmanager
    def editing(self, connection: Connection, *where: Condition) -> Iterator[list[T]]:
        """Locks and loads the matching rows, and saves their changes when the block ends.

        Only the changed columns are written, so that the indexes of the others are not updated.
        """
        # Always lock in the order of ids, so that two workers cannot deadlock.
        rows = self.load(connection, self.query.where(*where).order_by(self.c.id).with_for_update())
        before = list(map(self._values, rows))
        yield rows
        self._save_differences(connection, before, rows)

    def save_changes(self, connection: Connection, before: Iterable[T], rows: Iterable[T]) -> None:
        """Writes the fields in which each row differs from its earlier copy."""
        self._save_differences(connection, map(self._values, before), rows)

    def _save_differences(
        self, connection: Connection, before: Iterable[tuple[Any, ...]], rows: Iterable[T]
    ) -> None:
        by_change = defaultdict(list)
        for row, old in zip(rows, before, strict=True):
            by_change[tuple(map(ne, old, self._values(row)))].append(row)
        for change, alike in by_change.items():
            if any(change):
                self.save(connection, alike, *compress(self._names, change))


def _light_class(name: str) -> Any:
    """Returns the class of a table's light rows.

    It is made on first use, since a command needs few of them. If two threads make it at once, both
    get the one that was stored first.
    """
    return _light_classes.get(name) or _light_classes.setdefault(name, _derived(_models[name]))


def _derived(model: Any) -> Any:
    """Makes a dataclass with the fields, methods and properties of a table's class."""
    fields = [
        (key, Any, None if field.is_required() else field.default)
        for key, field in model.model_fields.items()
    ]
    methods = _copied_methods(model)
    values = attrgetter(*model.model_fields)
    methods["__reduce__"] = lambda row: (_unpickled, (model.__name__, values(row)))
    return dataclasses.make_dataclass(model.__name__, fields, namespace=methods, slots=True)


def _copied_methods(model: Any) -> dict[str, Any]:
    return {
        name: member
        for name, member in vars(model).items()
        if isinstance(member, FunctionType | property) and not name.startswith("__")
    }


def _require_copyable_methods(model: Any) -> None:
    """Raises TypeError for a method that light rows would lack, although mypy accepts its use."""
    copied = _copied_methods(model)
    for owner in model.__mro__[: model.__mro__.index(TableModel)]:
        for name, member in vars(owner).items():
            is_a_method = isinstance(member, _METHODS)
            # SQLModel and pydantic add methods of their own to the class, which nobody calls.
            is_ours = getattr(member, "__module__", owner.__module__) == owner.__module__
            # From 3.14, Python itself adds one that gives the class's annotations.
            if is_a_method and is_ours and name not in (*copied, "__annotate_func__"):
                raise TypeError(
                    f"{owner.__name__}.{name} cannot be copied to light rows. Make it a plain "
                    f"method or a property of {model.__name__}, or a function."
                )


def _unpickled(name: str, values: tuple[Any, ...]) -> Any:
    return _light_class(name)(*values)


def fetch(connection: Connection, query: AnySelect) -> Iterable[tuple[Any, ...]]:
    """Returns a query's rows as plain tuples. On SQLite, booleans come as 0 and 1."""
    with connection.execute(query) as result:
        found = result.cursor.fetchall() if result.cursor else []
    return zip(*map(from_driver, query.selected_columns, zip(*found, strict=True)), strict=True)


def _insert(connection: Connection, table: Table, given: ByColumn) -> None:
    into = f"{table.name} ({_quoted(given)})"
    if connection.dialect.name == "sqlite":
        _insert_in_groups(connection, into, _by_row(table, given))
    else:
        source, arrays = _unnested(connection, table, given)
        connection.exec_driver_sql(f"INSERT INTO {into} SELECT * FROM {source}", arrays)


def _insert_in_groups(connection: Connection, into: str, rows: list[tuple[Any, ...]]) -> None:
    """Inserts rows into SQLite, `_GROUP` at a time, and any remainder one at a time.

    Starting a statement costs SQLite as much as inserting a row. Only two forms of statement are
    used, so that both stay cached. OR FAIL spares SQLite a journal for each statement, and is safe
    because a failure rolls back the whole transaction anyway.
    """
    slots = f"({', '.join('?' * len(rows[0]))})"
    whole = len(rows) - len(rows) % _GROUP
    if groups := [tuple(chain(*rows[at : at + _GROUP])) for at in range(0, whole, _GROUP)]:
        connection.exec_driver_sql(
            f"INSERT OR FAIL INTO {into} VALUES {', '.join([slots] * _GROUP)}", groups
        )
    if rest := rows[whole:]:
        connection.exec_driver_sql(f"INSERT OR FAIL INTO {into} VALUES {slots}", rest)


def _update(connection: Connection, table: Table, given: ByColumn) -> None:
    """Updates rows by id. The last column in `given` must be the id."""
    *names, _ = given
    if connection.dialect.name == "sqlite":
        changes = ", ".join(f'"{name}" = ?' for name in names)
        statement = f"UPDATE {table.name} SET {changes} WHERE id = ?"
        connection.exec_driver_sql(statement, _by_row(table, given))
    else:
        source, arrays = _unnested(connection, table, given)
        changes = ", ".join(f'"{name}" = given."{name}"' for name in names)
        statement = f"UPDATE {table.name} it SET {changes} FROM {source} WHERE it.id = given.id"
        connection.exec_driver_sql(statement, arrays)


def _delete(connection: Connection, table: Table, given: ByColumn) -> None:
    """Deletes the rows that have the given values in all of the given columns."""
    if connection.dialect.name == "sqlite":
        same = " AND ".join(f'"{name}" = ?' for name in given)
        connection.exec_driver_sql(f"DELETE FROM {table.name} WHERE {same}", _by_row(table, given))
    else:
        source, arrays = _unnested(connection, table, given)
        same = " AND ".join(f'it."{name}" = given."{name}"' for name in given)
        connection.exec_driver_sql(
            f"DELETE FROM {table.name} it USING {source} WHERE {same}", arrays
        )


def _by_row(table: Table, given: ByColumn) -> list[tuple[Any, ...]]:
    """Converts values by column to one tuple for each row, ready for the driver."""
    return list(zip(*(for_driver(table.c[name], given[name]) for name in given), strict=True))


def _unnested(connection: Connection, table: Table, given: ByColumn) -> tuple[str, tuple[Any, ...]]:
    """Returns an `unnest` expression for a batch, and its parameters: one array for each column.

    This lets PostgreSQL take the whole batch in a single statement.
    """
    arrays, slots = [], []
    for name, values in given.items():
        arrays.append(array := as_array(list(for_driver(table.c[name], values))))
        form = "%s" if isinstance(array, str) else "%b"
        slots.append(f"{form}::{table.c[name].type.compile(connection.dialect)}[]")
    return f"unnest({', '.join(slots)}) AS given({_quoted(given)})", tuple(arrays)


def _quoted(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)

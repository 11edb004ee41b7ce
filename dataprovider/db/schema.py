"""Provides the base class, column types and fields with which every table is declared.

It also converts whole columns of values to and from the driver's form, for `rows.py`.
"""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

import orjson
from sqlalchemy import (
    BigInteger,
    Column,
    ColumnElement,
    Dialect,
    Double,
    Float,
    Index,
    Integer,
    LargeBinary,
    Text,
    TypeDecorator,
    event,
    orm,
    text,
)
from sqlmodel import AutoString, Field, SQLModel

from dataprovider.db.packing import packed, unpacked

# SQLite generates ids only for a primary key whose type is exactly INTEGER.
_RowId = BigInteger().with_variant(Integer(), "sqlite")

# JSON has these escapes, and PostgreSQL's array literals do not.
_NOT_AS_IN_JSON = re.compile(r"\\[bfnrtu]")
_MARK = "\uffff"
_UNSTORABLE = re.compile(f"[\0\ud800-\udfff{_MARK}]")
_ESCAPED = re.compile(f"{_MARK}(....)")


def storable(value: str | None) -> str | None:
    """Escapes NUL and surrogates, which databases refuse, as `_MARK` and four hex digits."""
    if value is None or (value.isascii() and "\0" not in value):
        return value
    return _UNSTORABLE.sub(lambda found: f"{_MARK}{ord(found[0]):04x}", value)


def restored(value: str | None) -> str | None:
    """Undoes the escaping of `storable`."""
    if value is None or _MARK not in value:
        return value
    return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), value)


def all_storable(values: Collection[str | None]) -> Iterable[str | None]:
    """Applies `storable` to a column of values.

    Nearly always none needs escaping, and one test of the joined text costs less than one of each.
    """
    joined = "".join(filter(None, values))
    return values if joined.isascii() and "\0" not in joined else map(storable, values)


class AnyText(TypeDecorator[str]):
    """Text from outside, which is kept exactly, even with NUL or bytes that are not UTF-8."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        return storable(value)

    def process_result_value(self, value: str | None, dialect: Dialect) -> str | None:
        return restored(value)


class JsonList(TypeDecorator[tuple[Any, ...]]):
    """A tuple, kept as a JSON array."""

    impl = Text
    cache_ok = True

    def all_stored(self, values: Iterable[tuple[Any, ...] | None]) -> list[str]:
        return [orjson.dumps(value, default=tuple).decode() if value else "[]" for value in values]

    def all_loaded(self, texts: Iterable[str | None]) -> list[tuple[Any, ...]]:
        return list(map(tuple, orjson.loads(f"[{','.join([stored or '[]' for stored in texts])}]")))

    def process_bind_param(self, value: tuple[Any, ...] | None, dialect: Dialect) -> str:
        return self.all_stored([value])[0]

    def process_result_value(self, value: str | None, dialect: Dialect) -> tuple[Any, ...]:
        return self.all_loaded([value])[0]


class Packed(TypeDecorator[bytes]):
    """A JSON document, kept compressed."""

    impl = LargeBinary
    cache_ok = True

    def process_bind_param(self, value: bytes | None, dialect: Dialect) -> bytes | None:
        return packed(value)

    def process_result_value(self, value: bytes | None, dialect: Dialect) -> bytes | None:
        return unpacked(value)


def for_driver(column: ColumnElement[Any], values: Collection[Any]) -> Iterable[Any]:
    """Converts a batch of one column's values for the driver, as the column's type would."""
    if isinstance(column.type, AnyText):
        return all_storable(values)
    if isinstance(column.type, JsonList):
        return column.type.all_stored(values)
    if isinstance(column.type, Packed):
        return map(packed, values)
    if isinstance(column.type, Text):
        # States are enums, which drivers convert slowly or not at all.
        plain = {value: value and str(value) for value in set(values)}
        return map(plain.__getitem__, values)
    if isinstance(column.type, Double) and int in set(map(type, values)):
        # All the items of a PostgreSQL array must have the same type.
        return [None if value is None else float(value) for value in values]
    return values


def as_array(values: list[Any]) -> str | list[Any]:
    """Returns values as a PostgreSQL array literal, or unchanged for the driver to convert.

    A literal is much like a JSON array, and orjson writes it far faster than the driver does. The
    two differ for bytes, control characters and infinities, so such lists are left to the driver.
    """
    with suppress(TypeError):
        written = orjson.dumps(values).decode()
        if not _NOT_AS_IN_JSON.search(written) and written.count("null") == values.count(None):
            return f"{{{written[1:-1]}}}"
    return values


def from_driver(column: ColumnElement[Any], values: Collection[Any]) -> Iterable[Any]:
    """Converts a batch of one column's values from the driver, as the column's type would."""
    if isinstance(column.type, AnyText) and _MARK in "".join(filter(None, values)):
        return map(restored, values)
    if isinstance(column.type, JsonList):
        return column.type.all_loaded(values)
    if isinstance(column.type, Packed):
        return map(unpacked, values)
    return values


class TableModel(SQLModel, registry=orm.registry()):
    """The base of every table. The registry is our own, since a plugin may use SQLModel too."""


@event.listens_for(Column, "before_parent_attach")
def _choose_type(column: Column[Any], table: Any) -> None:
    """Widens SQLModel's default column types, so a field can say just `str`, `int` or `float`."""
    wider = {AutoString: AnyText, Integer: BigInteger, Float: Double}.get(type(column.type))
    if wider and getattr(table, "metadata", None) is TableModel.metadata:
        column.type = wider()


def row_id(counts_up: bool = True) -> Any:
    """Returns a primary key field. If `counts_up` is False, the caller must supply the ids."""
    options = {} if counts_up else {"autoincrement": False}
    return Field(None, primary_key=True, sa_type=_RowId, sa_column_kwargs=options)


def word(default: str | None = None) -> Any:
    """Returns a text field for a state or a token of our own, which needs no escaping."""
    return Field(default, sa_type=Text)


def sparse_index(name: str, *columns: str, where_set: str) -> Index:
    """Returns a partial index of the few rows in which the column `where_set` is not NULL.

    The migration gives PostgreSQL the same condition. Giving it here would import that dialect at
    every start.
    """
    condition = text(f"{where_set} IS NOT NULL")
    return Index(name, *columns, sqlite_where=condition)

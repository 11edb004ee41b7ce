"""What the tables of every part are declared with."""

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

_RowId = BigInteger().with_variant(Integer(), "sqlite")  # only INTEGER counts up by itself there

_NOT_AS_IN_JSON = re.compile(r"\\[bfnrtu]")
_MARK = "\uffff"
_UNSTORABLE = re.compile(f"[\0\ud800-\udfff{_MARK}]")
_ESCAPED = re.compile(f"{_MARK}(....)")


def storable(value: str | None) -> str | None:
    if value is None or (value.isascii() and "\0" not in value):
        return value
    return _UNSTORABLE.sub(lambda found: f"{_MARK}{ord(found[0]):04x}", value)


def restored(value: str | None) -> str | None:
    if value is None or _MARK not in value:
        return value
    return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), value)


def all_storable(values: Collection[str | None]) -> Iterable[str | None]:
    """A whole column is nearly always plain, and one look at it costs less than one at each."""
    joined = "".join(filter(None, values))
    return values if joined.isascii() and "\0" not in joined else map(storable, values)


class AnyText(TypeDecorator[str]):
    """Text from outside, kept exactly, though databases refuse NUL and bytes that are not UTF-8."""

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
        return [orjson.dumps(it, default=tuple).decode() if it else "[]" for it in values]

    def all_loaded(self, texts: Iterable[str | None]) -> list[tuple[Any, ...]]:
        return list(map(tuple, orjson.loads(f"[{','.join([it or '[]' for it in texts])}]")))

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
    """A batch of one column's values, as its type would pass each to the database."""
    if isinstance(column.type, AnyText):
        return all_storable(values)
    if isinstance(column.type, JsonList):
        return column.type.all_stored(values)
    if isinstance(column.type, Packed):
        return map(packed, values)
    if isinstance(column.type, Text):  # states are enums, which drivers take slowly or not at all
        plain = {value: value and str(value) for value in set(values)}
        return map(plain.__getitem__, values)
    if isinstance(column.type, Double) and int in set(map(type, values)):  # an array has one type
        return [None if it is None else float(it) for it in values]
    return values


def as_array(values: list[Any]) -> str | list[Any]:
    """For PostgreSQL. Its arrays are written much as JSON's, which is far quicker than the driver.

    The driver gets those that would differ: with bytes, control characters or an infinity.
    """
    with suppress(TypeError):
        written = orjson.dumps(values).decode()
        if not _NOT_AS_IN_JSON.search(written) and written.count("null") == values.count(None):
            return f"{{{written[1:-1]}}}"
    return values


def from_driver(column: ColumnElement[Any], values: Collection[Any]) -> Iterable[Any]:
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
    """Lets a field say just `str`, `int` or `float`, for which SQLModel's types are too narrow."""
    wider = {AutoString: AnyText, Integer: BigInteger, Float: Double}.get(type(column.type))
    if wider and getattr(table, "metadata", None) is TableModel.metadata:
        column.type = wider()


def row_id(counts_up: bool = True) -> Any:
    options = {} if counts_up else {"autoincrement": False}
    return Field(None, primary_key=True, sa_type=_RowId, sa_column_kwargs=options)


def word(default: str | None = None) -> Any:
    """A text field for a state or a token of our own, which needs no escaping."""
    return Field(default, sa_type=Text)


def sparse_index(name: str, *columns: str, where_set: str) -> Index:
    """An index of the few rows in which a column is not NULL.

    The migration says the same for PostgreSQL. Here that would import its dialect at every start.
    """
    condition = text(f"{where_set} IS NOT NULL")
    return Index(name, *columns, sqlite_where=condition)

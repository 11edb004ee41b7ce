"""What the tables of every part are declared with."""

import re
from collections.abc import Collection, Iterable

from sqlalchemy import BigInteger, Dialect, Index, Integer, MetaData, Text, TypeDecorator, text

metadata = MetaData()

RowId = BigInteger().with_variant(Integer(), "sqlite")  # only INTEGER counts up by itself there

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


def all_restored(values: Collection[str | None]) -> Iterable[str | None]:
    return map(restored, values) if _MARK in "".join(filter(None, values)) else values


class AnyText(TypeDecorator[str]):
    """Text from outside, kept exactly, though databases refuse NUL and bytes that are not UTF-8."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        return storable(value)

    def process_result_value(self, value: str | None, dialect: Dialect) -> str | None:
        return restored(value)


def sparse_index(name: str, *columns: str, where_set: str) -> Index:
    """An index of the few rows in which a column is not NULL."""
    condition = text(f"{where_set} IS NOT NULL")
    return Index(name, *columns, sqlite_where=condition, postgresql_where=condition)

"""Rows as dataclasses, loaded and saved a batch at a time."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import compress, starmap
from operator import attrgetter, ne
from typing import Any, Generic, TypeVar

from sqlalchemy import Connection, Table, null, select

from dataprovider.db import rows
from dataprovider.db.database import Database

T = TypeVar("T", bound=Any)


class Records(Generic[T]):
    """Joins a table to a dataclass with the same fields, of which the first is `id`."""

    def __init__(self, table: Table, record: type[T], write_only: Iterable[str] = ()) -> None:
        self.table = table
        self._record = record
        self._names = [field.name for field in dataclasses.fields(record)][1:]
        self._values = attrgetter(*self._names)
        columns = (
            null().label(name) if name in write_only else table.c[name] for name in self._names
        )
        self.query: rows.AnySelect = select(table.c.id, *columns)

    def of(self, row: Iterable[Any]) -> T:
        record: T = self._record(*row)
        return record

    def load(self, connection: Connection, query: rows.AnySelect) -> list[T]:
        return list(starmap(self._record, rows.fetch(connection, query)))

    def newest(self, db: Database, where: Iterable[rows.Condition], window: slice) -> list[T]:
        """Ids are sorted first, which an index alone can do, and only then are rows read."""
        ids = select(self.table.c.id).where(*where).order_by(self.table.c.id.desc())
        chosen = self.table.c.id.in_(ids.slice(window.start, window.stop).correlate(None))
        return list(
            map(self.of, db.rows(self.query.where(chosen).order_by(self.table.c.id.desc())))
        )

    def insert(self, connection: Connection, records: Iterable[T]) -> None:
        """The database gives ids, unless the records have them."""
        names = ["id", *self._names]
        rows.insert(connection, self.table, names, list(map(attrgetter(*names), records)))

    def update(self, connection: Connection, records: Iterable[T], *names: str) -> None:
        """Writes the named fields, or all."""
        values = attrgetter(*(names or self._names), "id")
        rows.update(connection, self.table, names or self._names, list(map(values, records)))

    @contextmanager
    def editing(self, connection: Connection, *where: rows.Condition) -> Iterator[list[T]]:
        """Locks and loads rows. Afterwards, writes only what changed, sparing the other indexes."""
        # Always in the order of ids, so that two workers cannot each wait for the other.
        query = self.query.where(*where).order_by(self.table.c.id).with_for_update()
        records = self.load(connection, query)
        before = list(map(self._values, records))
        yield records
        by_change = defaultdict(list)
        for record, old in zip(records, before, strict=True):
            by_change[tuple(map(ne, old, self._values(record)))].append(record)
        for change, alike in by_change.items():
            if any(change):
                self.update(connection, alike, *compress(self._names, change))

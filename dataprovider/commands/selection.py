"""Keeps the versions that a command has chosen, from its question until its end.

A *selection* is some named AIPs, or a search. What it matches is written to a table at the start.
So a command changes just what the operator was shown, and needs little memory. If it is killed and
given again, it goes on with the same versions, although the search might now match others.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlalchemy import Connection, Index, and_, false, func, insert, literal, select

from dataprovider.archive.catalogue.catalogue import IS_LIVE
from dataprovider.archive.catalogue.search import AS_STORED, Search
from dataprovider.archive.catalogue.tables import Version, aips
from dataprovider.content.checksums import fingerprint
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.queries import Condition
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, word
from dataprovider.names import counted, size_text
from dataprovider.service.activity import acts

_MOST_SHOWN = 5


@dataclass(frozen=True)
class Selection:
    text: str  # This is the selection as the person gave it.
    names: Sequence[str] = ()
    # With `names`, only `all_versions` of this may be set.
    search: Search = field(default_factory=Search)

    @property
    def is_one_aip(self) -> bool:
        return len(self.names) == 1 and not self.search.all_versions


class SelectedVersion(TableModel, table=True):
    __tablename__ = "selected"
    __table_args__ = (Index("selected_for", "work", "id"),)

    id: int | None = row_id()
    work: str = word()  # This is a hash of the command, its selection and its options.
    uuid: str = word()
    version: int
    owner: str | None = None
    was_live: bool
    is_done: bool = False


selected = Rows(SelectedVersion)


class Contents(NamedTuple):
    """What a selection holds."""

    versions: int
    size: int
    examples: list[str]

    def in_words(self) -> str:
        more = self.versions - len(self.examples)
        names = ", ".join(self.examples) + (f" and {more:,} more" if more else "")
        totals = f"{counted(self.versions, 'version')}, {size_text(self.size)}"
        return f"{totals}: {names}." if names else f"{totals}."


def lock_name(work: str) -> str:
    return f"selection {work}"


class Worklist:
    """The chosen versions of one command. Hold the lock `lock_name(work)` while it is in use."""

    def __init__(self, db: Database, work: str) -> None:
        self._db, self.work = db, work
        self._own = selected.c.work == work

    @property
    def is_begun(self) -> bool:
        """Returns whether a command has begun to change these versions, and has not finished."""
        return self._db.scalar(select(acts.c.id).where(acts.c.work == self.work)) is not None

    def fill(self, where: Sequence[Condition]) -> None:
        """Chooses the versions that meet the conditions."""
        self._drop_the_abandoned()
        columns = (literal(self.work), *aips.c["uuid", "version", "owner"], IS_LIVE, false())
        found = select(*columns).where(*where).order_by(*AS_STORED)
        with self._db.write(is_private=True) as connection:
            self.clear(connection)
            connection.execute(insert(selected.table).from_select(selected.c.keys()[1:], found))

    def reopen(self, where: Sequence[Condition]) -> None:
        """Marks the versions that are done, and that meet the conditions, as still to be done."""
        same = and_(aips.c.uuid == selected.c.uuid, aips.c.version == selected.c.version)
        done = select(selected.c.id, IS_LIVE).join(aips.table, same)
        found = done.where(self._own, selected.c.is_done, *where)
        for page in queries.pages(self._db, found, selected.c.id):
            with self._db.write(is_private=True) as connection:
                for was_live in (True, False):
                    ids = [row_id for row_id, is_live in page if bool(is_live) == was_live]
                    own = selected.update().where(queries.among(connection, selected.c.id, ids))
                    connection.execute(own.values(is_done=False, was_live=was_live))

    def _drop_the_abandoned(self) -> None:
        """Drops the lists of the commands that were killed before they had changed anything."""
        with self._db.read() as connection:
            others = queries.distinct(connection, selected.c.work)
        for other in (Worklist(self._db, work) for work in others if work != self.work):
            with self._db.try_lock(lock_name(other.work)) as lock:
                if lock and not other.is_begun:
                    with self._db.write(is_private=True) as connection:
                        other.clear(connection)

    def clear(self, connection: Connection) -> None:
        connection.execute(selected.delete().where(self._own))

    def _waiting(self, *columns: queries.AnyColumn) -> queries.AnySelect:
        same = and_(aips.c.uuid == selected.c.uuid, aips.c.version == selected.c.version)
        joined = selected.table.join(aips.table, same)
        return select(*columns).select_from(joined).where(self._own, ~selected.c.is_done)

    def count(self, *where: Condition) -> int:
        """Counts the versions that are still to be done, and whose rows meet the conditions."""
        return int(self._db.scalar(self._waiting(func.count()).where(*where)))

    def contents(self, *where: Condition) -> Contents:
        totals = self._waiting(func.count(), func.coalesce(func.sum(aips.c.size), 0))
        ((count, size),) = self._db.rows(totals.where(*where))
        first = self._waiting(aips.c.provider_id, aips.c.version).where(*where)
        found = self._db.rows(first.order_by(selected.c.id).limit(_MOST_SHOWN))
        return Contents(count, int(size), [f"{name} V{number}" for name, number in found])

    def pages(self) -> Iterator[list[SelectedVersion]]:
        """Yields the versions that are still to be done, in the order in which they were stored."""
        waiting = selected.query.where(self._own, ~selected.c.is_done)
        return map(selected.of, queries.pages(self._db, waiting, selected.c.id))

    def digest(self) -> str:
        """Returns a hash that changes if the command, or any version that it will take, differs."""
        found = self.work
        for page in self.pages():
            found = fingerprint(repr([found, *((it.uuid, it.version, it.was_live) for it in page)]))
        return found

    def mark_done(self, connection: Connection, done: Sequence[SelectedVersion]) -> None:
        chosen = queries.among(connection, selected.c.id, [version.id for version in done])
        connection.execute(selected.update().where(chosen).values(is_done=True))

    def owners(self) -> list[str]:
        """Returns the chains and the session owners of the versions that are done."""
        query = select(selected.c.owner).where(self._own, selected.c.is_done).distinct()
        return [owner for (owner,) in self._db.rows(query) if owner]


def with_ids(db: Database, rows: Sequence[Version]) -> Condition:
    return queries.among(db.engine, aips.c.id, [row.id for row in rows])

"""Writes revised records and history events from the database to the storages.

Both are committed to the database first, and written back later. If the database is lost in
between, the storages still have the record's earlier revision, which is as true as it was before.
"""

import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from sqlalchemy import Connection, Index, select
from sqlmodel import Field, col

from dataprovider import batches
from dataprovider import events as log
from dataprovider.archive import history, layout
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.catalogue import Revision
from dataprovider.archive.catalogue.tables import Version
from dataprovider.archive.errors import Refusal
from dataprovider.archive.history import events
from dataprovider.archive.record import Record, copies_in
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.archive.storage.storages import KnownStorage
from dataprovider.db import claims, queries
from dataprovider.db.database import Database
from dataprovider.db.due import DueColumn
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, word
from dataprovider.errors import cause

RETRY_AFTER = 30
CHANGING = "removals"  # This lock is held while anything that is already stored is changed.


class Rewrite(TableModel, table=True):
    """A note that the latest revision of a record has still to be written to a storage."""

    __tablename__ = "rewrites"
    __table_args__ = (Index("rewrites_of_storage", "storage", "id"),)

    id: int | None = row_id()
    uuid: str = word()
    version: int
    storage: str


class StorageSchedule(TableModel, table=True):
    """The earliest times for a storage's next audit and its next write-back."""

    __tablename__ = "upkeep"

    storage: str = Field(primary_key=True)
    audit_from: float = 0
    write_from: float = 0
    trouble: str | None = None  # This says why the last audit or write-back failed.


rewrites = Rows(Rewrite)
_WITH_REWRITES = queries.Distinct(rewrites.c.storage)
_WITH_EVENTS = queries.Distinct(events.c.unwritten, events.c.unwritten.is_not(None))
WRITES_DUE = DueColumn(Rows(StorageSchedule).c.write_from)


def revise(connection: Connection, row: Version, record: Record) -> Record:
    """Saves a changed record as its next revision, queues its write-back, and returns it.

    Call this within the transaction named `ingest`.
    """
    record = next_revision(record)
    catalogue.update(connection, row, record, record.to_bytes())
    rewrite(connection, [record])
    return record


def revise_descriptions(connection: Connection, changes: Sequence[Revision]) -> None:
    """Does as `revise`, for a batch of records whose copies have not changed."""
    revisions = [change._replace(after=next_revision(change.after)) for change in changes]
    catalogue.update_descriptions(connection, revisions)
    rewrite(connection, [revision.after for revision in revisions])


def next_revision(record: Record) -> Record:
    return replace(record, revision=record.revision + 1, revised_at=round(time.time(), 3))


def rewrite(connection: Connection, records: Iterable[Record]) -> None:
    """Queues each record to be written again to all the storages that have a copy of it."""
    wanted = (
        (None, *record.number, storage)
        for record in records
        for storage in {storage for storage, _ in record.places}
    )
    rewrites.add(connection, rewrites.of(wanted))


def unwritten(db: Database) -> set[tuple[str, int, str]]:
    """Returns the UUID, version number and storage of each record that awaits its write-back."""
    return set(map(tuple, db.rows(select(*rewrites.c["uuid", "version", "storage"]))))


def states(db: Database) -> dict[str, StorageSchedule]:
    return {schedule.storage: schedule for schedule in db.find(select(StorageSchedule))}


def note(db: Database, storage: str, **changes: object) -> None:
    """Sets fields of a storage's `StorageSchedule`, and creates the row if there is none."""
    with db.session("upkeep", is_private=True) as session:
        session.add(
            (
                session.get(StorageSchedule, storage) or StorageSchedule(storage=storage)
            ).sqlmodel_update(changes)
        )


def next_due(db: Database, names: list[str]) -> dict[str, float]:
    """Returns when the next write-back is due, for each named storage that awaits one."""
    with db.read() as connection:
        waiting = set(_WITH_REWRITES.values(connection))
        for lines in _WITH_EVENTS.values(connection):
            waiting.update(history.names_in(lines))
        if waiting:
            # The history of a deleted version that is kept may name a storage that was retired
            # after the deletion.
            is_retired = col(KnownStorage.retired_at).is_not(None)
            waiting -= set(connection.scalars(select(col(KnownStorage.name)).where(is_retired)))
    known = states(db) if waiting else {}
    return {
        name: known[name].write_from if name in known else 0 for name in names if name in waiting
    }


def write_all(ownership: Ownership, stop: batches.Stop) -> list[str]:
    """Writes everything that is waiting. Returns the error of each storage that failed."""
    for name in next_due(ownership.db, ownership.storages.names):
        while write_next(ownership, name, stop):
            stop.check()
    known = states(ownership.db)
    return [
        known[name].trouble or ""
        for name in next_due(ownership.db, list(known))
        if name in ownership.storages.names and known[name].trouble
    ]


def write_next(ownership: Ownership, name: str, stop: batches.Stop) -> int:
    """Writes one batch to a storage. Returns its size, or 0 if none waits or the storage fails."""
    db = ownership.db
    with db.lock(CHANGING, stop):
        try:
            ownership.confirm(name)
            done = _write_records(ownership, name) or _write_history(ownership, name)
        except (Refusal, OSError) as error:
            log.warning("storage.unwritten", f"{name} is not brought up to date: {cause(error)}")
            note(db, name, write_from=time.time() + RETRY_AFTER, trouble=cause(error))
            return 0
    if (state := states(db).get(name)) and state.write_from:
        note(db, name, write_from=0, trouble=None)
    return done


def write_records_of(ownership: Ownership, name: str, uuids: Collection[str]) -> None:
    """Writes these products' revised records to a storage now. Hold the lock `CHANGING`."""
    while _write_records(
        ownership, name, queries.among(ownership.db.engine, rewrites.c.uuid, uuids)
    ):
        continue


def _write_records(ownership: Ownership, name: str, *where: queries.Condition) -> int:
    own = rewrites.query.where(rewrites.c.storage == name, *where).order_by(rewrites.c.id)
    with ownership.db.read() as connection:
        batch = rewrites.load(connection, own.limit(batches.MOST_ITEMS))
    if not batch:
        return 0
    ownership.advance(name)
    numbers = {(queued.uuid, queued.version) for queued in batch}
    with ownership.db.read() as connection:
        parts = catalogue.in_batches(connection, {uuid for uuid, _ in numbers})
    for uuids in parts:
        with ownership.db.read() as connection:
            rows = catalogue.rows_of(connection, uuids)
        documents = {
            key: data
            for number, row in rows.items()
            if number in numbers and (data := row.record)
            for storage, key in copies_in(data)[1]
            if storage == name
        }
        ownership.storages[name].replace_all(documents)
    with ownership.db.write() as connection:
        connection.execute(
            rewrites.delete().where(
                queries.among(connection, rewrites.c.id, [queued.id for queued in batch])
            )
        )
    return len(batch)


def _write_history(ownership: Ownership, name: str) -> int:
    is_wanted = events.c.unwritten.contains(f"\n{name}\n", autoescape=True)
    with ownership.db.read() as connection:
        own = events.query.where(events.c.unwritten.is_not(None), is_wanted)
        batch = [
            event
            for event in events.load(connection, own.limit(batches.MOST_ITEMS))
            if name in history.names_in(event.unwritten)
        ]
    if not batch:
        return 0
    ownership.storages[name].replace(
        layout.history_key(claims.new_token()), [history.to_bytes(batch)]
    )
    with ownership.db.write("ingest") as connection:
        chosen = queries.among(connection, events.c.id, [event.id for event in batch])
        with events.editing(connection, chosen) as written:
            for event in written:
                event.unwritten = history.as_lines(set(history.names_in(event.unwritten)) - {name})
    return len(batch)

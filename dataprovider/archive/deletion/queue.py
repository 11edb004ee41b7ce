"""Deletes versions from the catalogue, and queues the work that this leaves for the storages.

That work is to write the record of the deletion, and to remove the version's files and records.
`remove.py` does it. With `keep_deleted`, a deleted version is *kept*: its files stay for a time, so
that it can be undeleted. To *purge* a version is to end that time.

These queue a key for removal:

- `delete`, or a REPLACE by a newer version, at once if deleted versions are not kept;
- the end of the time for which a deleted version is kept, or `delete --purge`;
- `undelete`, for the record of the deletion that it calls off;
- `replicate`, for its new copies of a version that was changed or deleted meanwhile;
- `rebuild`, for a deletion that it finds in a storage and that was not carried out.
"""

import time
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from sqlalchemy import Connection, select

from dataprovider import batches
from dataprovider.archive import history, notices
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Version, aips
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Deletion, Record
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.due import DueColumn
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, word
from dataprovider.oais import urn


class Removal(TableModel, table=True):
    """A key to remove from a storage, or the record of a deletion to write there."""

    __tablename__ = "removals"
    __table_args__ = ({"sqlite_autoincrement": True},)

    id: int | None = row_id()
    storage: str
    key: str
    # This is the UUID of the provider id. Rows from database revision 1 do not have it.
    uuid: str | None = word()
    replaced_by: int | None = None
    # If this is set, it is the record of a deletion. It is written at the key, and nothing is
    # removed.
    tombstone: bytes | None = None
    due: float = 0
    reason: str | None = None  # This says why the last try was postponed.


removals = Rows(Removal)
REMOVALS_DUE = DueColumn(removals.c.due)
PURGES_DUE = DueColumn(aips.c.kept_until)


class DeletionTerms(NamedTuple):
    keep: float  # The files are kept for this many seconds.
    actor: str
    replaced_by: int | None = None


def withdraw(
    connection: Connection,
    config: Config,
    provider_id: str,
    versions: Collection[int],
    terms: DeletionTerms,
) -> set[str]:
    """Marks versions as deleted, and queues their removal. Returns the ids of their requests."""
    request_ids = set()
    for row in catalogue.rows_of(connection, [urn.uuid_of(provider_id)]).values():
        if row.record and row.provider_id == provider_id and row.version in versions:
            record = Record.from_bytes(row.record)
            deletion = Deletion.of(
                record, round(time.time(), 3), terms.replaced_by, terms.keep, terms.actor
            ).to_bytes()
            catalogue.strike_out(connection, row, deletion)
            schedule(connection, record, deletion)
            notices.deleted(connection, config, record, terms.replaced_by)
            request_ids |= {record.request_id, row.request_id or record.request_id}
    catalogue.rank(connection, [provider_id])
    return request_ids


def schedule(connection: Connection, record: Record, deletion: bytes) -> None:
    """Queues the record of a deletion to be written to each storage of the version.

    The removal of the files is queued too, unless the version is kept. Then `purge` queues it
    later.
    """
    told = Deletion.from_bytes(deletion)
    uuid, version = record.number
    places = record.all_places()
    is_kept = (told.kept_until or 0) > time.time()
    own = aips.update().where(aips.c.uuid == uuid, aips.c.version == version)
    size = sum(file.size * len(file.copies) for file in record.files)
    connection.execute(
        own.values(
            kept_until=told.kept_until if is_kept else None, kept_size=size if is_kept else None
        )
    )
    _record_in(connection, record.storages, told, deletion)
    if not is_kept:
        schedule_unless_named(connection, record, places, told.replaced_by)


def schedule_unless_named(
    connection: Connection, record: Record, places: list[Place], replaced_by: int | None = None
) -> None:
    """Queues the removal of these places.

    `remove.py` leaves a place alone if a live or kept version names it when its turn comes.
    """
    uuid, _ = record.number
    removals.add(
        connection,
        (
            removals.new(storage=name, key=key, uuid=uuid, replaced_by=replaced_by)
            for name, key in places
        ),
    )


def _record_in(connection: Connection, names: Iterable[str], told: Deletion, data: bytes) -> None:
    uuid = urn.uuid_of(told.provider_id)
    removals.add(
        connection,
        (removals.new(storage=name, key=told.key, uuid=uuid, tombstone=data) for name in names),
    )


def record_deletions_in(db: Database, names: list[str], only_from: str | None = None) -> None:
    """Queues each deletion, and its version's history, for the named storages too.

    If these storages are one day the only ones left, a rebuild must not undo the deletions or use
    their version numbers again. With `only_from`, a deletion is skipped if its version is known not
    to have been in that storage.
    """
    query = select(aips.c.id, aips.c.deletion).where(aips.c.deletion.is_not(None))
    for page in queries.pages(db, query, aips.c.id):
        with db.write("ingest") as connection:
            for _, data in page:
                held = told.record.storages if (told := Deletion.from_bytes(data)).record else []
                if only_from is None or only_from in held or not held:
                    _record_in(connection, (name for name in names if name not in held), told, data)
                    history.send_to(connection, [told.record] if told.record else [], names)


def forget_storage(connection: Connection, name: str) -> None:
    """Drops the queued work for a retired storage. Its owner removes whatever is left in it."""
    connection.execute(removals.delete().where(removals.c.storage == name))


def call_off(connection: Connection, deletion: Deletion, storages: Iterable[str]) -> None:
    """Cancels a deletion, for a version that is undeleted.

    A record of the deletion that is still queued is dropped, and any that was written to these
    storages is queued for removal.
    """
    own = removals.c.key == deletion.key, removals.c.tombstone.is_not(None)
    connection.execute(removals.delete().where(*own))
    if deletion.record:
        schedule_unless_named(
            connection, deletion.record, [Place(storage, deletion.key) for storage in storages]
        )


def purge(connection: Connection, row: Version) -> None:
    """Stops keeping a deleted version, and queues the removal of its files."""
    deletion = replace(Deletion.from_bytes(row.deletion or b""), kept_until=None)
    row.deletion = deletion.to_bytes()
    aips.save(connection, [row], "deletion")
    if deletion.record:
        schedule(connection, deletion.record, row.deletion)


def purge_due(db: Database) -> int:
    """Purges one batch of the kept versions whose time is over. Returns how many there were."""
    with db.write("ingest") as connection:
        due = aips.query.where(aips.c.kept_until <= time.time()).limit(batches.MOST_ITEMS)
        for row in (found := aips.load(connection, due)):
            purge(connection, row)
    return len(found)


def all_kept(db: Database) -> Iterator[Record]:
    """Yields the records of the deleted versions that are kept."""
    query = select(aips.c.id, aips.c.deletion).where(aips.c.kept_until.is_not(None))
    for page in queries.pages(db, query, aips.c.id):
        yield from filter(None, (Deletion.from_bytes(data).record for _, data in page))


def pending(db: Database) -> set[Place]:
    """Returns the places with queued work: a removal, or the writing of a deletion's record."""
    return set(map(Place._make, db.rows(select(removals.c.storage, removals.c.key))))


def held_up(db: Database) -> tuple[int, str | None]:
    """Returns how many removals have been postponed, and the reason for the first of them."""
    waiting = removals.c.reason.is_not(None)
    first = select(removals.c.reason).where(waiting).order_by(removals.c.id).limit(1)
    return queries.count(db, Removal, waiting), db.scalar(first)

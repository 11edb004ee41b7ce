"""Deletes versions from the catalogue, and queues the work that this leaves for the storages.

That work is to write the record of the deletion, and to remove the version's files and records.
`remove.py` does it. With `keep_deleted`, a deleted version is *kept*: its files stay for a time, so
that it can be undeleted. To *purge* a version is to end that time.

These queue a key for removal:

- `delete`, retention, or a REPLACE by a newer version, at once if deleted versions are not kept;
- the end of the time for which a deleted version is kept, or `delete --purge`;
- `undelete`, for the record of the deletion that it calls off;
- `replicate`, for its new copies of a version that was changed or deleted meanwhile;
- `rebuild`, for a deletion that it finds in a storage and that was not carried out.
"""

import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from sqlalchemy import Connection, select

from dataprovider import batches
from dataprovider.archive import history, notices
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Version, aips
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Deletion, DeletionTerms, Record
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


class Withdrawal(NamedTuple):
    """A live version that is to be deleted."""

    row: Version
    record: Record
    terms: DeletionTerms


def withdraw(
    connection: Connection, config: Config, wanted: Sequence[Withdrawal], tells_people: bool = True
) -> list[Withdrawal]:
    """Marks versions as deleted, and queues their removal. Returns those that it has deleted.

    Every deletion passes here, and a version that is held does not. Without `tells_people`, only
    webhooks get a notice of each version.
    """
    allowed, now, work = [it for it in wanted if not it.record.hold], round(time.time(), 3), []
    for row, record, terms in allowed:
        deletion = Deletion.of(record, now, terms)
        work += _note_the_deletion(row, record, deletion, deletion.to_bytes())
    catalogue.strike_out(connection, [(row, record) for row, record, _ in allowed])
    catalogue.rank(connection, {row.provider_id for row, _, _ in allowed})
    removals.add(connection, work)
    replaced = [(record, terms.replaced_by) for _, record, terms in allowed]
    notices.deleted(connection, config, replaced, tells_people)
    return allowed


def apply_from_a_storage(connection: Connection, row: Version, record: Record, data: bytes) -> None:
    """Marks a version as deleted, given the record of its deletion, which `rebuild` has found."""
    indexed = catalogue.indexed_record(row)
    removals.add(connection, _note_the_deletion(row, record, Deletion.from_bytes(data), data))
    catalogue.strike_out(connection, [(row, indexed)])


def _note_the_deletion(row: Version, record: Record, told: Deletion, data: bytes) -> list[Removal]:
    """Puts a deletion on a version's row, and returns the work that it leaves for the storages.

    Each storage of the version gets the record of the deletion, which is `data`. The files are
    removed too, unless the version is kept. Then `purge` queues that later.
    """
    is_kept = (told.kept_until or 0) > time.time()
    row.deletion, row.deleted_at = data, told.deleted_at
    row.kept_until = told.kept_until if is_kept else None
    row.kept_size = sum(file.size * len(file.copies) for file in record.files) if is_kept else None
    places = [] if is_kept else record.all_places()
    return [
        *_recording_in(record.storages, told, data),
        *_removing(record, places, told.replaced_by),
    ]


def schedule_unless_named(connection: Connection, record: Record, places: list[Place]) -> None:
    """Queues the removal of these places.

    `remove.py` leaves a place alone if a live or kept version names it when its turn comes.
    """
    removals.add(connection, _removing(record, places))


def _removing(record: Record, places: list[Place], replaced_by: int | None = None) -> list[Removal]:
    uuid, _ = record.number
    return removals.of((None, storage, key, uuid, replaced_by) for storage, key in places)


def _recording_in(storages: Iterable[str], told: Deletion, data: bytes) -> list[Removal]:
    uuid, key = urn.uuid_of(told.provider_id), told.key
    return removals.of((None, storage, key, uuid, None, data) for storage in storages)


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
                    others = (name for name in names if name not in held)
                    removals.add(connection, _recording_in(others, told, data))
                    history.send_to(connection, [told.record] if told.record else [], names)


def forget_storage(connection: Connection, name: str) -> None:
    """Drops the queued work for a retired storage. Its owner removes whatever is left in it."""
    connection.execute(removals.delete().where(removals.c.storage == name))


def call_off(connection: Connection, deletions: list[Deletion], storages: Collection[str]) -> None:
    """Cancels deletions, for versions that are undeleted.

    A record of a deletion that is still queued is dropped, and any that was written to these
    storages is queued for removal.
    """
    own = queries.among(connection, removals.c.key, [deletion.key for deletion in deletions])
    connection.execute(removals.delete().where(own, removals.c.tombstone.is_not(None)))
    work = []
    for deletion in deletions:
        if deletion.record:
            work += _removing(deletion.record, [Place(name, deletion.key) for name in storages])
    removals.add(connection, work)


def purge(connection: Connection, rows: Sequence[Version]) -> None:
    """Stops keeping deleted versions, and queues the removal of their files."""
    versions, work = [(row, catalogue.indexed_record(row)) for row in rows], []
    for row in rows:
        deletion = replace(Deletion.from_bytes(row.deletion or b""), kept_until=None)
        assert deletion.record  # Only format 1 lacks it, and that kept no version.
        work += _note_the_deletion(row, deletion.record, deletion, deletion.to_bytes())
    catalogue.strike_out(connection, versions)
    removals.add(connection, work)


def purge_due(db: Database) -> int:
    """Purges one batch of the kept versions whose time is over. Returns how many there were."""
    with db.write("ingest") as connection:
        due = aips.query.where(aips.c.kept_until <= time.time()).limit(batches.MOST_ITEMS)
        purge(connection, found := aips.load(connection, due))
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

"""What a deletion leaves to be done, now or when its keeping ends. `remove.py` does it."""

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
    __tablename__ = "removals"
    __table_args__ = ({"sqlite_autoincrement": True},)

    id: int | None = row_id()
    storage: str
    key: str
    uuid: str | None = word()  # of the provider id; database revision 1 did not keep it
    replaced_by: int | None = None
    tombstone: bytes | None = None  # the record of a deletion, to be written at the key instead
    due: float = 0
    reason: str | None = None  # why it had to wait


removals = Rows(Removal)
REMOVALS_DUE = DueColumn(removals.c.due)
PURGES_DUE = DueColumn(aips.c.kept_until)


class DeletionTerms(NamedTuple):
    keep: float  # seconds
    actor: str
    replaced_by: int | None = None


def withdraw(
    connection: Connection,
    config: Config,
    provider_id: str,
    versions: Collection[int],
    terms: DeletionTerms,
) -> set[str]:
    """Strikes versions out, and lists what is to go. Returns the ids of their requests."""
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
    """Has a deletion recorded. Its files go now, or at the end of the time that they are kept."""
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
        (removals.new(storage=it, key=told.key, uuid=uuid, tombstone=data) for it in names),
    )


def record_deletions_in(db: Database, names: list[str], only_from: str | None = None) -> None:
    """So that they are not undone, and their numbers not used again, when only these are left."""
    query = select(aips.c.id, aips.c.deletion).where(aips.c.deletion.is_not(None))
    for page in queries.pages(db, query, aips.c.id):
        with db.write("ingest") as connection:
            for _, data in page:
                held = told.record.storages if (told := Deletion.from_bytes(data)).record else []
                if only_from is None or only_from in held or not held:
                    _record_in(connection, (it for it in names if it not in held), told, data)
                    history.send_to(connection, [told.record] if told.record else [], names)


def forget_storage(connection: Connection, name: str) -> None:
    """For one that is retired: what is in it is its owner's to remove."""
    connection.execute(removals.delete().where(removals.c.storage == name))


def call_off(connection: Connection, deletion: Deletion, storages: Iterable[str]) -> None:
    """For a version that is undeleted."""
    own = removals.c.key == deletion.key, removals.c.tombstone.is_not(None)
    connection.execute(removals.delete().where(*own))
    if deletion.record:
        schedule_unless_named(
            connection, deletion.record, [Place(it, deletion.key) for it in storages]
        )


def purge(connection: Connection, row: Version) -> None:
    """Ends the keeping of a deleted version."""
    deletion = replace(Deletion.from_bytes(row.deletion or b""), kept_until=None)
    row.deletion = deletion.to_bytes()
    aips.save(connection, [row], "deletion")
    if deletion.record:
        schedule(connection, deletion.record, row.deletion)


def purge_due(db: Database) -> int:
    with db.write("ingest") as connection:
        due = aips.query.where(aips.c.kept_until <= time.time()).limit(batches.MOST_ITEMS)
        for row in (found := aips.load(connection, due)):
            purge(connection, row)
    return len(found)


def all_kept(db: Database) -> Iterator[Record]:
    query = select(aips.c.id, aips.c.deletion).where(aips.c.kept_until.is_not(None))
    for page in queries.pages(db, query, aips.c.id):
        yield from filter(None, (Deletion.from_bytes(data).record for _, data in page))


def pending(db: Database) -> set[Place]:
    return set(map(Place._make, db.rows(select(removals.c.storage, removals.c.key))))


def held_up(db: Database) -> tuple[int, str | None]:
    """How many removals have had to wait, and why the first did."""
    waiting = removals.c.reason.is_not(None)
    first = select(removals.c.reason).where(waiting).order_by(removals.c.id).limit(1)
    return queries.count(db, Removal, waiting), db.scalar(first)

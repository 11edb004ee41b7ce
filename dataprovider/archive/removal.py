"""Deleting versions. The commit says what is to go, and a sweep then removes it."""

import time
from collections.abc import Collection, Iterable

from sqlalchemy import Connection, func, select

from dataprovider import batches, clock, events
from dataprovider.archive import catalogue, layout
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record
from dataprovider.archive.storage.storages import CheckedStorages, Storages
from dataprovider.archive.version import aips
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id
from dataprovider.errors import Problem, cause
from dataprovider.formats import json
from dataprovider.oais import urn

_RETRY_AFTER = 60


class Removal(TableModel, table=True):
    __tablename__ = "removals"
    __table_args__ = ({"sqlite_autoincrement": True},)

    id: int | None = row_id()
    storage: str
    key: str  # a whole folder, if it ends with a slash
    tombstone: bytes | None = None  # to be written at the key instead
    due: float = 0


removals = Rows(Removal)


def withdraw(connection: Connection, provider_id: str, versions: Collection[int]) -> set[str]:
    """Strikes versions out, and dooms those of their files that no other version uses.

    Returns the ids of their requests.
    """
    query = select(*aips.c["id", "version", "request_id", "record"])
    found = connection.execute(query.where(aips.c.provider_id == provider_id)).all()
    live = [(row, Record.from_bytes(row.record)) for row in found if row.record]
    doomed = [(row, record) for row, record in live if row.version in versions]
    kept = {it for row, record in live if row.version not in versions for it in record.all_places()}
    for row, record in doomed:
        if row.version == max(it.version for it in found):
            _schedule_tombstone(connection, record)
        catalogue.strike_out(connection, row.id, record)
        schedule(connection, [place for place in record.all_places() if place not in kept])
    catalogue.rank(connection, [provider_id])
    return {it for row, record in doomed for it in (row.request_id, record.request_id)}


def _schedule_tombstone(connection: Connection, record: Record) -> None:
    """Without a trace of the highest version, a rebuilt catalogue would give its number again."""
    provider_id, version = record.aip["providerId"], record.aip["version"]
    key = layout.tombstone_key(urn.uuid_of(provider_id), version)
    content = {"providerId": provider_id, "version": version, "deletedAt": clock.iso(time.time())}
    for storage in {place.storage for place in record.places}:
        connection.execute(
            removals.table.insert().values(
                storage=storage, key=key, tombstone=json.dumps(content), due=0
            )
        )


def schedule(connection: Connection, places: Iterable[Place]) -> None:
    removals.add(connection, [removals.new(storage=it.storage, key=it.key) for it in places])


def next_due(db: Database) -> float | None:
    due: float | None = db.scalar(select(func.min(removals.c.due)))
    return due


def make_all_due(db: Database) -> None:
    if next_due(db) is not None:
        with db.write() as connection:
            connection.execute(removals.update().values(due=0))


def pending(db: Database) -> set[Place]:
    return set(map(Place._make, db.rows(select(removals.c.storage, removals.c.key))))


def is_among(place: Place, doomed: set[Place]) -> bool:
    """Whether a place is to be removed, by itself or with its whole deposit."""
    folder = f"{layout.folder_of(place.key)}{layout.deposit_of(place.key)}/"
    return place in doomed or Place(place.storage, folder) in doomed


def sweep(db: Database, storages: Storages) -> int:
    """Carries out one batch of removals. Those that fail are tried again later."""
    due = removals.query.where(removals.c.due <= time.time()).order_by(removals.c.id)
    with db.try_lock("removals") as lock:
        batch = db.rows(due.limit(batches.MOST_ITEMS)) if lock else []
        usable, done, failed = CheckedStorages(storages, for_writing=False), [], {}
        for row in batch:
            try:
                if row.tombstone:
                    usable[row.storage].replace(row.key, [row.tombstone])
                else:
                    usable[row.storage].remove(row.key)
                done.append(row.id)
            except (OSError, Problem) as error:
                failed[row.id] = f"{row.key} stays in {row.storage} for now: {cause(error)}"
                if isinstance(error, OSError):
                    usable.give_up_if_unreachable(row.storage, error)
        if batch:
            with db.write() as connection:
                connection.execute(
                    removals.delete().where(queries.among(connection, removals.c.id, done))
                )
                later = removals.update().where(queries.among(connection, removals.c.id, failed))
                connection.execute(later.values(due=time.time() + _RETRY_AFTER))
        if failed:
            events.warning("removal.failed", next(iter(failed.values())), count=len(failed))
    return len(batch)

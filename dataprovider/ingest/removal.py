"""Deleting versions. The commit says what is to go, and a sweep then removes it."""

import time
from collections.abc import Collection, Iterable

from sqlalchemy import Connection, func, select

from dataprovider import batches, clock, events
from dataprovider.db import claims, rows
from dataprovider.db.database import Database
from dataprovider.errors import Busy, Problem, cause
from dataprovider.formats import json
from dataprovider.ingest import catalogue, layout
from dataprovider.ingest.layout import Place, Record
from dataprovider.ingest.requests import REQUESTS, answer
from dataprovider.ingest.storage.storages import Storages, Usable
from dataprovider.ingest.tables import RequestState, aips, removals, requests
from dataprovider.oais import urn

_RETRY_AFTER = 60


def delete(db: Database, record: Record) -> None:
    provider_id = record.aip["providerId"]
    with db.write("ingest") as connection:
        # A worker that stores a newer version may be about to reuse this one's files.
        query = select(requests.c.claim).where(requests.c.provider_id == provider_id)
        if token := next(filter(None, connection.scalars(query).all()), None):
            advice = (
                "Try again later" if claims.is_alive(db, token) else "Let a run finish it first"
            )
            raise Busy(f"A new version of {provider_id} is being stored. {advice}.")
        withdraw(connection, provider_id, [record.aip["version"]])


def withdraw(connection: Connection, provider_id: str, versions: Collection[int]) -> None:
    """Strikes versions out, and dooms those of their files that no other version uses."""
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
    request_ids = {it for row, record in doomed for it in (row.request_id, record.request_id)}
    chosen = rows.among(connection, requests.c.request_id, request_ids)
    with REQUESTS.editing(connection, chosen) as told:
        for request in told:
            request.move_to(RequestState.DELETED, time.time())
    answer(connection, [request.response() for request in told])


def _schedule_tombstone(connection: Connection, record: Record) -> None:
    """Without a trace of the highest version, a rebuilt catalogue would give its number again."""
    provider_id, version = record.aip["providerId"], record.aip["version"]
    key = layout.tombstone_key(urn.uuid_of(provider_id), version)
    content = {"providerId": provider_id, "version": version, "deletedAt": clock.iso(time.time())}
    for storage in {place.storage for place in record.places}:
        connection.execute(
            removals.insert().values(storage=storage, key=key, tombstone=json.dumps(content), due=0)
        )


def schedule(connection: Connection, places: Iterable[Place]) -> None:
    rows.insert(connection, removals, ("storage", "key", "due"), [(*it, 0) for it in places])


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
    due = select(removals).where(removals.c.due <= time.time()).order_by(removals.c.id)
    with db.try_lock("removals") as lock:
        batch = db.rows(due.limit(batches.MOST_ITEMS)) if lock else []
        usable, done, failed = Usable(storages, for_writing=False), [], {}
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
                    usable.failure(row.storage, row.key, error)
        if batch:
            with db.write() as connection:
                connection.execute(
                    removals.delete().where(rows.among(connection, removals.c.id, done))
                )
                later = removals.update().where(rows.among(connection, removals.c.id, failed))
                connection.execute(later.values(due=time.time() + _RETRY_AFTER))
        if failed:
            events.warning("removal.failed", next(iter(failed.values())), count=len(failed))
    return len(batch)

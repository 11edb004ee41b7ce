"""Clearing up after a deposit that was never committed."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from sqlalchemy import select

from dataprovider import events
from dataprovider.archive import layout, removal
from dataprovider.archive.layout import Place
from dataprovider.archive.rebuild import Rebuild
from dataprovider.archive.record import Record, StoredFile
from dataprovider.archive.storage.storages import Storages
from dataprovider.batches import Stop
from dataprovider.content import checksums
from dataprovider.db import claims, queries
from dataprovider.db.database import Database
from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.ingest.request import (
    Request,
    RequestState,
    add,
    bodies,
    requests,
    requests_with_bodies,
)
from dataprovider.ingest.request_handling import deposits_under_way
from dataprovider.names import path_of
from dataprovider.oais.metadata import Metadata, shared_metadata


def folders(storages: Storages, token: str, metadata: Iterable[Metadata]) -> set[Place]:
    """Everywhere that a deposit may have written."""
    homes = {target.home for each in metadata for target in each.storages}
    return {Place(name, f"{folder}{token}/") for name, folder in {*homes, (storages.names[0], "")}}


def release_abandoned(db: Database, storages: Storages) -> None:
    for token in claims.abandoned(db, requests.c.claim):
        release(db, storages, token, is_ours=False)


def release(db: Database, storages: Storages, token: str, is_ours: bool = True) -> None:
    """Frees the requests of a claim, and dooms what was written for them."""
    query = select(bodies.c.body).select_from(requests_with_bodies).where(requests.c.claim == token)
    if not (metadata := [shared_metadata(json.loads(it)["metadata"]) for (it,) in db.rows(query)]):
        return
    doomed = folders(storages, token, metadata)
    # In a database restored from a backup, a deposit that did commit looks abandoned.
    if not is_ours and any(_holds_a_last_copy(storages, folder, token) for folder in doomed):
        text = f"{token} is kept: it has files whose source has gone. Run `dataprovider rebuild`."
        events.warning("deposit.kept", text)
        doomed = set()
    with db.write("ingest") as connection:
        freed = requests.update().where(requests.c.claim == token).values(claim=None)
        if connection.execute(freed).rowcount:  # else it has committed after all
            removal.schedule(connection, doomed)


def _holds_a_last_copy(storages: Storages, folder: Place, token: str) -> bool:
    with suppress(OSError, Problem):
        storage = storages[folder.storage]
        for key in storage.keys(f"{folder.key}aips/"):
            with suppress(ValueError):  # a record that the crash cut short
                for file in Record.from_bytes(b"".join(storage.read(key))).files:
                    is_new = any(layout.deposit_of(it.key) == token for it in file.copies)
                    if is_new and not _is_at_its_source(file):
                        return True
    return False


def _is_at_its_source(file: StoredFile) -> bool:
    with suppress(OSError):
        content = checksums.file_chunks(path_of(file.source) or "")
        return checksums.checksum_of(content, file.algorithm) == file.checksum
    return False


def rebuild(db: Database, storages: Storages, stop: Stop) -> Rebuild:
    release_abandoned(db, storages)
    return Rebuild(
        db, storages, stop, partial(deposits_under_way, db), partial(_restore_requests, db)
    )


def _restore_requests(db: Database, records: list[Record]) -> None:
    """So that a request that is delivered again is still known as a repeat."""
    by_id = {record.request_id: record for record in records}
    with db.write("intake") as connection:
        chosen = queries.among(connection, requests.c.request_id, by_id)
        for request_id in connection.scalars(select(requests.c.request_id).where(chosen)).all():
            del by_id[request_id]
        add(connection, [_request_of(record) for record in by_id.values()])


def _request_of(record: Record) -> Request:
    return requests.new(
        request_id=record.request_id,
        digest=record.request_digest,
        provider_id=record.aip["providerId"],
        owner=record.metadata["sessionOwner"],
        session=record.metadata["session"],
        state=RequestState.SUCCESS,
        created_at=record.stored_at,
        changed_at=record.stored_at,
        sip_id=record.aip["sipId"],
    )

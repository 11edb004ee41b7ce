"""Clearing up after a deposit that was never committed."""

from collections.abc import Iterable
from contextlib import suppress

from sqlalchemy import select

from dataprovider import events
from dataprovider.content import checksums
from dataprovider.db import claims
from dataprovider.db.database import Database
from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.ingest import layout, removal
from dataprovider.ingest.layout import Place, Record, StoredFile
from dataprovider.ingest.storage.storages import Storages
from dataprovider.ingest.tables import bodies, requests, requests_with_bodies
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

"""Keeps track of unfinished deposits, which may hold files that the catalogue does not list.

A deposit is unfinished if its worker died, or if a request failed after writing to it.
`recovery.py` then lists or removes its contents.
"""

from collections.abc import Iterable, Iterator

from sqlalchemy import Connection, select
from sqlmodel import Field

from dataprovider.archive import layout
from dataprovider.archive.storage.storages import Storages
from dataprovider.bus.mailbox import messages
from dataprovider.db import claims, queries
from dataprovider.db.database import Database
from dataprovider.db.due import DueColumn
from dataprovider.db.rows import Rows
from dataprovider.db.schema import JsonList, TableModel, row_id, word
from dataprovider.formats import json
from dataprovider.ingest.job import Job
from dataprovider.ingest.request import requests, requests_with_bodies
from dataprovider.oais import file_tree
from dataprovider.oais.content import own_folder
from dataprovider.oais.metadata import shared_metadata


class UnfinishedDeposit(TableModel, table=True):
    __tablename__ = "unsettled"

    id: int | None = row_id()
    name: str = word()
    # These pairs of a storage and a store path say where the deposit may have written.
    homes: tuple[tuple[str, str], ...] = Field(sa_type=JsonList)
    # These are the provider ids of all its requests.
    provider_ids: tuple[str, ...] = Field(sa_type=JsonList)
    # The deposit may hold the next version of these provider ids, so their requests must wait.
    blocked: tuple[str, ...] = Field(sa_type=JsonList)
    # This is True if the worker recorded the failure itself. No SUCCESS was sent for files that the
    # catalogue lacks, so they can be removed.
    is_void: bool
    due: float = 0


deposits = Rows(UnfinishedDeposit)
DUE = DueColumn(deposits.c.due)


def note_failed(connection: Connection, name: str, jobs: list[Job], failed: Iterable[Job]) -> bool:
    """Lists a worker's own deposit as unfinished and void, if its failed jobs wrote anything.

    Returns whether they did.
    """
    written = [(job, place) for job in failed for place in job.written]
    homes = {(place.storage, layout.folder_of(place.key)) for _, place in written}
    if homes:
        deposit = deposits.new(
            name=name,
            homes=tuple(homes),
            provider_ids=tuple(job.provider_id for job in jobs),
            blocked=tuple(
                {job.provider_id for job, place in written if layout.is_record(place.key)}
            ),
            is_void=True,
        )
        deposits.add(connection, [deposit])
    return bool(homes)


def note_abandoned(db: Database, storages: Storages) -> None:
    """Frees the requests of every dead worker, and lists its deposit as unfinished.

    In a database from a backup, a worker that finished long ago looks like one that died.
    """
    for token in claims.abandoned(db, requests.c.claim):
        note_dead_worker(db, storages, token)


def note_dead_worker(db: Database, storages: Storages, token: str) -> None:
    """Frees the requests of one dead worker, and lists its deposit as unfinished."""
    query = select(requests.c.provider_id, messages.c.body).select_from(requests_with_bodies)
    with db.write("ingest") as connection:
        found = connection.execute(query.where(requests.c.claim == token)).all()
        homes = {home for _, body in found for home in _homes_of(json.loads(body))}
        homes.add((storages.default(), ""))
        own = tuple(provider_id for provider_id, _ in found)
        if claims.release(connection, requests.c.claim, token):
            deposit = deposits.new(
                name=token, homes=tuple(homes), provider_ids=own, blocked=own, is_void=False
            )
            deposits.add(connection, [deposit])


def _homes_of(request: json.Json) -> Iterator[tuple[str, str]]:
    """Yields each storage and store path to which a request may have written."""
    folders = {own_folder(entry["dataObject"]) for entry in file_tree.contents_of(request["sip"])}
    for target in shared_metadata(request["metadata"]).storages:
        yield target.home
        yield from ((target.plugin_business_id, folder) for folder in folders if folder is not None)


def listed(connection: Connection) -> list[UnfinishedDeposit]:
    return deposits.load(connection, deposits.query.order_by(deposits.c.id))


def blocked(connection: Connection) -> set[str]:
    """Returns the provider ids whose next version may be in an unfinished deposit."""
    return {provider_id for deposit in listed(connection) for provider_id in deposit.blocked}


def under_way(db: Database) -> set[str]:
    """Returns the names of the deposits that are unfinished, or are being written."""
    with db.read() as connection:
        claimed = queries.distinct(connection, requests.c.claim, requests.c.claim.is_not(None))
        return {*claimed, *connection.scalars(select(deposits.c.name))}


def are_any_abandoned(db: Database) -> bool:
    """Tells whether a dead worker may have stored a version that the catalogue lacks."""
    with db.read() as connection:
        is_noted = any(not deposit.is_void for deposit in listed(connection))
    return is_noted or bool(claims.abandoned(db, requests.c.claim))

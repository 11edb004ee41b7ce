"""Deposits that may hold something that the catalogue does not list."""

from collections.abc import Iterable, Iterator

from sqlalchemy import Connection, select
from sqlmodel import Field

from dataprovider.archive import layout
from dataprovider.archive.storage.storages import Storages
from dataprovider.db import claims, queries
from dataprovider.db.database import Database
from dataprovider.db.due import DueColumn
from dataprovider.db.rows import Rows
from dataprovider.db.schema import JsonList, TableModel, row_id, word
from dataprovider.formats import json
from dataprovider.ingest.job import Job
from dataprovider.ingest.request import bodies, requests, requests_with_bodies
from dataprovider.oais import file_tree
from dataprovider.oais.content import own_folder
from dataprovider.oais.metadata import shared_metadata


class UnfinishedDeposit(TableModel, table=True):
    __tablename__ = "unsettled"

    id: int | None = row_id()
    name: str = word()
    homes: tuple[tuple[str, str], ...] = Field(sa_type=JsonList)  # storages and store paths
    provider_ids: tuple[str, ...] = Field(sa_type=JsonList)  # of all its requests
    blocked: tuple[str, ...] = Field(sa_type=JsonList)  # it may hold the next version of these
    is_void: bool  # its own worker saw it fail, so no client was told SUCCESS for what is unlisted
    due: float = 0


deposits = Rows(UnfinishedDeposit)
DUE = DueColumn(deposits.c.due)


def note_failed(connection: Connection, name: str, jobs: list[Job], failed: Iterable[Job]) -> bool:
    """For the worker that wrote it. Returns whether the failed jobs had written anything."""
    written = [(job, place) for job in failed for place in job.written]
    homes = {(place.storage, layout.folder_of(place.key)) for _, place in written}
    if homes:
        deposit = deposits.new(
            name=name,
            homes=tuple(homes),
            provider_ids=tuple(job.provider_id for job in jobs),
            blocked=tuple({job.provider_id for job, it in written if layout.is_record(it.key)}),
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
    query = select(requests.c.provider_id, bodies.c.body).select_from(requests_with_bodies)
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
    folders = {own_folder(it["dataObject"]) for it in file_tree.contents_of(request["sip"])}
    for target in shared_metadata(request["metadata"]).storages:
        yield target.home
        yield from ((target.plugin_business_id, it) for it in folders if it is not None)


def listed(connection: Connection) -> list[UnfinishedDeposit]:
    return deposits.load(connection, deposits.query.order_by(deposits.c.id))


def blocked(connection: Connection) -> set[str]:
    return {provider_id for deposit in listed(connection) for provider_id in deposit.blocked}


def under_way(db: Database) -> set[str]:
    """The names of these deposits, and of those that are being written."""
    with db.read() as connection:
        claimed = queries.distinct(connection, requests.c.claim, requests.c.claim.is_not(None))
        return {*claimed, *connection.scalars(select(deposits.c.name))}


def are_any_abandoned(db: Database) -> bool:
    """Whether the storages may have a version that no worker is going to list by itself."""
    with db.read() as connection:
        is_noted = any(not deposit.is_void for deposit in listed(connection))
    return is_noted or bool(claims.abandoned(db, requests.c.claim))

"""Deletes versions, and tells those who requested them."""

import time
from collections.abc import Collection

from sqlalchemy import Connection, select

from dataprovider.archive import removal
from dataprovider.archive.custody import Custody
from dataprovider.archive.record import Record
from dataprovider.archive.refusal import Refusal
from dataprovider.db import claims, queries
from dataprovider.errors import Busy, Unavailable
from dataprovider.ingest import unsettled
from dataprovider.ingest.request import RequestState, answer, requests


def delete(custody: Custody, record: Record) -> None:
    """Refused unless a storage can record it: else it would be undone with the database."""
    db, provider_id = custody.db, record.provider_id
    _require_one(custody, list(dict.fromkeys(place.storage for place in record.all_places())))
    with db.write("ingest") as connection:
        # A worker that stores a newer version may be about to reuse this one's files.
        query = select(requests.c.claim).where(requests.c.provider_id == provider_id)
        token = next(filter(None, connection.scalars(query).all()), None)
        if token or provider_id in unsettled.blocked(connection):
            is_alive = token and claims.is_alive(db, token)
            advice = "Try again later" if is_alive else "Let a run finish it first"
            raise Busy(f"A new version of {provider_id} is being stored. {advice}.")
        withdraw(connection, provider_id, [record.version])


def _require_one(custody: Custody, storages: list[str]) -> None:
    reasons = []
    for name in storages:
        try:
            custody.confirm(name)
        except Refusal as refusal:
            reasons.append(str(refusal))
    if len(reasons) == len(storages):
        raise Unavailable(f"Nothing was deleted, as no storage can record it. {' '.join(reasons)}")


def withdraw(
    connection: Connection,
    provider_id: str,
    versions: Collection[int],
    replaced_by: int | None = None,
) -> None:
    request_ids = removal.withdraw(connection, provider_id, versions, replaced_by)
    chosen = queries.among(connection, requests.c.request_id, request_ids)
    with requests.editing(connection, chosen) as told:
        for request in told:
            request.move_to(RequestState.DELETED, time.time())
    answer(connection, [request.response() for request in told])

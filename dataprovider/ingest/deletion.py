"""Deletes versions, and tells those who requested them."""

import time
from collections.abc import Collection

from sqlalchemy import Connection, select

from dataprovider.archive import removal
from dataprovider.archive.record import Record
from dataprovider.db import claims, queries
from dataprovider.db.database import Database
from dataprovider.errors import Busy
from dataprovider.ingest.request import RequestState, answer, requests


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
    request_ids = removal.withdraw(connection, provider_id, versions)
    chosen = queries.among(connection, requests.c.request_id, request_ids)
    with requests.editing(connection, chosen) as told:
        for request in told:
            request.move_to(RequestState.DELETED, time.time())
    answer(connection, [request.response() for request in told])

"""Retries requests that failed for a reason that may be temporary, with exponential back-off."""

from sqlalchemy import select

from dataprovider import batches
from dataprovider.archive.errors import Code
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.due import DueColumn
from dataprovider.ingest import request_handling
from dataprovider.ingest.request import Request, drop_bodies, requests
from dataprovider.ingest.request_states import RequestState
from dataprovider.waiting import Backoff

DUE = DueColumn(requests.c.retry_at)
BACKOFF = Backoff(first=2, longest=3600)
_MOST_TRIES = 200  # That is about eight days.
_PASSING = (Code.FILE_UNREADABLE, Code.STORAGE_UNAVAILABLE, Code.STORAGE_FULL, Code.STORAGE_ERROR)


def schedule(request: Request, is_from_a_chain: bool) -> None:
    """Sets the time of a failed request's next try, if all its errors may be temporary.

    A missing file counts as temporary only for a chain's request. The chain has seen the file, so
    it may be on a disk that is away.
    """
    passing = (*_PASSING, Code.FILE_MISSING) if is_from_a_chain else _PASSING
    if request.state == RequestState.ERROR and all(
        error.startswith(passing) for error in request.error_texts
    ):
        request.failures = (request.failures or 0) + 1
        if request.failures <= _MOST_TRIES:
            request.retry_at = request.changed_at + BACKOFF.delay(request.failures)


def grant_due(db: Database, until: float) -> int:
    """Retries one batch of due requests. Returns how many were granted or found overtaken."""
    is_due = requests.c.retry_at <= until
    ids = [
        row_id
        for (row_id,) in db.rows(select(requests.c.id).where(is_due).limit(batches.MOST_ITEMS))
    ]
    with db.read() as connection:
        chosen = queries.among(connection, requests.c.id, ids)
    done = sum(
        len(batch.request_ids) + len(batch.refused)
        for batch in request_handling.retry(db, chosen, is_due)
    )
    # A request that is still due was skipped because it has been replaced. Cancel its retry.
    with db.write("ingest") as connection:
        connection.execute(requests.update().where(chosen, is_due).values(retry_at=None))
    return done


def give_up(db: Database, request_ids: list[str]) -> None:
    """Stops these failed requests from being retried, as their products have been dismissed."""
    with db.write("ingest") as connection:
        chosen = queries.among(connection, requests.c.request_id, request_ids)
        with requests.editing(connection, chosen) as found:
            for request in found:
                request.replaced |= request.state == RequestState.ERROR
        drop_bodies(connection, [request.id for request in found if request.replaced])

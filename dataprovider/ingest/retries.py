"""Requests that failed for a reason that may pass are granted again, at growing intervals."""

from sqlalchemy import func, select

from dataprovider import batches
from dataprovider.archive.errors import Code
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.ingest import request_handling
from dataprovider.ingest.request import Request, drop_bodies, requests
from dataprovider.ingest.request_states import RequestState

FIRST_WAIT, _LONGEST_WAIT, _MOST_TRIES = 2.0, 3600, 200  # so for about eight days

_PASSING = (Code.FILE_UNREADABLE, Code.STORAGE_UNAVAILABLE, Code.STORAGE_FULL, Code.STORAGE_ERROR)


def schedule(request: Request, is_from_a_chain: bool) -> None:
    """A chain has seen its files, so one that is missing may be on a disk that is away."""
    passing = (*_PASSING, Code.FILE_MISSING) if is_from_a_chain else _PASSING
    if request.state == RequestState.ERROR and all(
        it.startswith(passing) for it in request.error_texts
    ):
        earlier, request.failures = request.failures or 0, (request.failures or 0) + 1
        if earlier < _MOST_TRIES:
            request.retry_at = request.changed_at + min(FIRST_WAIT * 2**earlier, _LONGEST_WAIT)


def next_due(db: Database) -> float | None:
    due: float | None = db.scalar(
        select(func.min(requests.c.retry_at)).where(requests.c.retry_at.is_not(None))
    )
    return due


def grant_due(db: Database, until: float) -> int:
    is_due = requests.c.retry_at <= until
    ids = [it for (it,) in db.rows(select(requests.c.id).where(is_due).limit(batches.MOST_ITEMS))]
    with db.read() as connection:
        chosen = queries.among(connection, requests.c.id, ids)
    done = sum(
        len(it.request_ids) + len(it.refused) for it in request_handling.retry(db, chosen, is_due)
    )
    with db.write("ingest") as connection:  # any that is left has been replaced
        connection.execute(requests.update().where(chosen, is_due).values(retry_at=None))
    return done


def give_up(db: Database, request_ids: list[str]) -> None:
    """Their products have been dismissed."""
    with db.write("ingest") as connection:
        chosen = queries.among(connection, requests.c.request_id, request_ids)
        with requests.editing(connection, chosen) as found:
            for request in found:
                request.replaced |= request.state == RequestState.ERROR
        drop_bodies(connection, [request.id for request in found if request.replaced])

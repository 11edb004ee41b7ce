"""Requests as operators handle them: listed, retried and decided."""

import time
from collections.abc import Iterator, Sequence

from sqlalchemy import Connection, false, func, select
from sqlmodel import col

from dataprovider.archive.refusal import Code
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.ingest.request import Request, requests
from dataprovider.ingest.request_states import RequestState
from dataprovider.oais.vocabulary import VersioningMode

DECISIONS = (VersioningMode.INC_VERSION, VersioningMode.REPLACE, VersioningMode.IGNORE)

OVERTAKEN = Code.SUPERSEDED.says("a later request has succeeded. To insist, retry this one by id.")


def selecting(
    request_ids: Sequence[str] = (),
    states: Sequence[str] = (),
    provider_id: str | None = None,
    owner: str | None = None,
    session: str | None = None,
    with_replaced: bool = False,
) -> list[queries.Condition]:
    listed = ((col(Request.request_id), request_ids), (col(Request.state), states))
    given = ((Request.provider_id, provider_id), (Request.owner, owner), (Request.session, session))
    return [
        *([] if with_replaced else [col(Request.replaced) == false()]),
        *(column.in_(values) for column, values in listed if values),
        *(col(column) == value for column, value in given if value is not None),
    ]


def find(db: Database, *where: queries.Condition) -> Iterator[Request]:
    return db.stream(select(Request).where(*where).order_by(col(Request.id)))


def owners(db: Database) -> list[str]:
    with db.read() as connection:
        states = ((requests.c.state == it, requests.c.replaced == false()) for it in RequestState)
        return sorted(
            {it for own in states for it in queries.distinct(connection, requests.c.owner, *own)}
        )


def count_by_state(db: Database) -> dict[str, int]:
    keys = (col(Request.state), col(Request.replaced))
    counts = db.rows(select(*keys, func.count()).group_by(*keys))
    return {state: count for state, replaced, count in counts if not replaced}


def retry(db: Database, *where: queries.Condition, by_name: bool = False) -> Iterator[list[str]]:
    """Grants failed requests again. Yields the ids of each batch.

    Old content must not become the latest version by accident. So a request that a later one has
    overtaken stays in ERROR, unless it was chosen by name.
    """
    return _grant_again(db, RequestState.ERROR, None, where, by_name)


def decide(db: Database, mode: str, *where: queries.Condition) -> Iterator[list[str]]:
    return _grant_again(db, RequestState.WAITING_VERSIONING_MODE, mode, where, by_name=True)


def _grant_again(
    db: Database,
    state: RequestState,
    mode: str | None,
    where: Sequence[queries.Condition],
    by_name: bool,
) -> Iterator[list[str]]:
    waiting = select(requests.c.id).where(*selecting(states=[state]), *where)
    for page in queries.pages(db, waiting, requests.c.id):
        with db.write("ingest") as connection:
            chosen = queries.among(connection, requests.c.id, [row.id for row in page])
            overtaken = set() if by_name else _overtaken(connection, chosen)
            with requests.editing(connection, chosen) as found:
                taken = [it for it in found if it.state == state and not it.replaced]
                for request in taken:
                    if request.id in overtaken:
                        request.move_to(RequestState.ERROR, time.time(), [OVERTAKEN])
                    else:
                        request.move_to(RequestState.GRANTED, time.time())
                        request.decision = mode or request.decision
        yield [request.request_id for request in taken]


def _overtaken(connection: Connection, chosen: queries.Condition) -> set[int]:
    later = requests.table.alias()
    successes = select(later.c.id).where(
        later.c.provider_id == requests.c.provider_id,
        later.c.id > requests.c.id,
        later.c.sip_id.is_not(None),
    )
    return set(connection.scalars(select(requests.c.id).where(chosen, successes.exists())))

"""Lists requests, retries failed ones, and applies an operator's decisions on waiting ones.

A request is "overtaken" if a later one with the same provider id has been stored, or is being
stored. See `order.py`.
"""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sqlalchemy import false, func, select
from sqlmodel import col

from dataprovider.archive.errors import Code
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import BadInput, NotFound
from dataprovider.ingest import order
from dataprovider.ingest.request import Request, requests
from dataprovider.ingest.request_states import RequestState
from dataprovider.oais.vocabulary import VersioningMode

DECISIONS = (VersioningMode.INC_VERSION, VersioningMode.REPLACE, VersioningMode.IGNORE)

OVERTAKEN = Code.SUPERSEDED.says("a later request has succeeded. To insist, retry this one by id.")


def selecting(
    request_ids: Sequence[str] = (),
    states: Sequence[str] = (),
    provider_id: str | None = None,
    owners: Sequence[str] = (),
    session: str | None = None,
    with_replaced: bool = False,
) -> list[queries.Condition]:
    """Returns the SQL conditions for these filters. Replaced requests are left out by default."""
    listed = (
        (col(Request.request_id), request_ids),
        (col(Request.state), states),
        (col(Request.owner), owners),
    )
    given = ((Request.provider_id, provider_id), (Request.session, session))
    return [
        *([] if with_replaced else [col(Request.replaced) == false()]),
        *(column.in_(values) for column, values in listed if values),
        *(col(column) == value for column, value in given if value is not None),
    ]


def find(db: Database, *where: queries.Condition) -> Iterator[Request]:
    return db.stream(select(Request).where(*where).order_by(col(Request.id)))


def with_id(db: Database, request_id: str) -> Request:
    if not (found := list(find(db, *selecting([request_id])))):
        raise NotFound(f'No request has the id "{request_id}". See `dataprovider requests`.')
    return found[0]


def undecided(db: Database, window: slice) -> list[Request]:
    """Returns a page of the requests that await a decision.

    The oldest come first, and those of one provider id stand together.
    """
    oldest = func.min(requests.c.id).over(partition_by=requests.c.provider_id)
    waiting = select(Request).where(*selecting(states=[RequestState.WAITING_VERSIONING_MODE]))
    return db.find(waiting.order_by(oldest, requests.c.id).slice(window.start, window.stop))


def warning_if_overtaken(db: Database, request: Request) -> str | None:
    """Returns what it means to store this request after all, or None if it is not overtaken."""
    with db.read() as connection:
        later = order.overtakers(connection, [request]).get(request.request_id)
    return _on_top_of(request, later[-1]) if later else None


def owners(db: Database) -> list[str]:
    """Returns the session owners that have requests, in alphabetical order."""
    with db.read() as connection:
        states = (
            (requests.c.state == state, requests.c.replaced == false()) for state in RequestState
        )
        return sorted(
            {
                owner
                for where in states
                for owner in queries.distinct(connection, requests.c.owner, *where)
            }
        )


def count_by_state(db: Database) -> dict[str, int]:
    keys = (col(Request.state), col(Request.replaced))
    counts = db.rows(select(*keys, func.count()).group_by(*keys))
    return {state: count for state, replaced, count in counts if not replaced}


class Granted(NamedTuple):
    """The result of trying to grant one batch of requests again."""

    request_ids: list[str]
    # These requests were not granted, because they were overtaken. Each id maps to the reason.
    refused: dict[str, str]
    # These requests were granted although they were overtaken. Each id maps to a warning.
    on_top: dict[str, str]


def retry(db: Database, *where: queries.Condition, by_name: bool = False) -> Iterator[Granted]:
    """Grants failed requests again, and yields the result of each batch.

    An overtaken request stays in ERROR, unless `by_name` says that the operator gave its id.
    """
    return _grant_again(db, RequestState.ERROR, None, where, allows_older=by_name)


def decide(
    db: Database, mode: str, *where: queries.Condition, allows_older: bool = False
) -> Iterator[Granted]:
    """Grants waiting requests again with a versioning mode, and yields the result of each batch.

    An overtaken request goes on waiting, unless `allows_older` is true or the mode is IGNORE. A
    request that someone else has decided meanwhile is in none of the results.
    """
    return _grant_again(db, RequestState.WAITING_VERSIONING_MODE, mode, where, allows_older)


def decide_one(db: Database, request_id: str, mode: str, allows_older: bool, how: str) -> Granted:
    """Decides one request. Raises BadInput, with the reason, if this decision does not count.

    `how` is a phrase for that message. It tells the operator how to allow older content.
    """
    for granted in decide(db, mode, *selecting([request_id]), allows_older=allows_older):
        if why := granted.refused.get(request_id):
            raise BadInput(
                f"Nothing was decided: {why}. This request would put older content on top of that. "
                f"Decide IGNORE, or {how} if the older content is wanted."
            )
        if granted.request_ids:
            return granted
    raise not_waiting(with_id(db, request_id))


def not_waiting(request: Request) -> BadInput:
    """Returns the error for a decision on a request that is not waiting for one."""
    text = f"Request {request.request_id} is {request.state}, not WAITING_VERSIONING_MODE."
    if request.decision:
        text += f" It was decided as {request.decision} first, so this decision does not count."
    return BadInput(text)


def _grant_again(
    db: Database,
    state: RequestState,
    mode: str | None,
    where: Sequence[queries.Condition],
    allows_older: bool,
) -> Iterator[Granted]:
    waiting = select(requests.c.id).where(*selecting(states=[state]), *where)
    for page in queries.pages(db, waiting, requests.c.id):
        granted, now = Granted([], {}, {}), time.time()
        with db.write("ingest") as connection:
            chosen = queries.among(connection, requests.c.id, [row.id for row in page])
            with requests.editing(connection, chosen) as found:
                taken = [
                    request for request in found if request.state == state and not request.replaced
                ]
                stores_nothing = mode == VersioningMode.IGNORE
                overtaken = {} if stores_nothing else order.overtakers(connection, taken)
                for request in taken:
                    later = overtaken.get(request.request_id)
                    if later and not allows_older:
                        granted.refused[request.request_id] = str(later[-1])
                        if state == RequestState.ERROR:
                            request.move_to(RequestState.ERROR, now, [OVERTAKEN])
                        continue
                    request.move_to(RequestState.GRANTED, now)
                    request.decision = mode or request.decision
                    granted.request_ids.append(request.request_id)
                    if later:
                        granted.on_top[request.request_id] = _on_top_of(request, later[-1])
        yield granted


def _on_top_of(request: Request, later: order.Overtaker) -> str:
    return (
        f"Request {request.request_id} was overtaken: {later}. If it is stored, its older content "
        f"becomes the latest version of {request.provider_id}. No later version is deleted."
    )

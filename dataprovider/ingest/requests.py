"""Requests as they are kept, listed, retried and decided."""

import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, false, func, select

from dataprovider import clock, events
from dataprovider.bus import mailbox
from dataprovider.bus.messages import Answer, Response
from dataprovider.db import rows
from dataprovider.db.database import Database
from dataprovider.db.records import Records
from dataprovider.formats import json
from dataprovider.ingest.refusal import Code
from dataprovider.ingest.tables import RequestState, bodies, requests
from dataprovider.names import as_text
from dataprovider.oais.vocabulary import VersioningMode

DECISIONS = (VersioningMode.INC_VERSION, VersioningMode.REPLACE, VersioningMode.IGNORE)

_OVERTAKEN = Code.SUPERSEDED.says("a later request has succeeded. To insist, retry this one by id.")

# The two states that the protocol lacks. SUCCESS for IGNORED would let a client delete its file.
_ON_THE_WIRE = {
    RequestState.WAITING_VERSIONING_MODE.value: Answer.GRANTED,
    RequestState.IGNORED.value: Answer.ERROR,
}


@dataclass(slots=True)
class Request:
    id: int | None
    request_id: str
    digest: str  # of its content, to tell a repeat from another request under the same id
    provider_id: str | None
    owner: str
    session: str
    state: str
    created_at: float
    changed_at: float
    errors: bytes | None = None  # a JSON list
    sip_id: str | None = None
    size: int = 0  # of its files, as far as it says
    trusted: bool = False  # the operator's own, which may read anywhere
    decision: str | None = None  # the versioning mode that `decide` gave
    replaced: bool = False  # by `replaceErrors`; it is kept only to answer a repeat
    claim: str | None = None

    @property
    def error_texts(self) -> list[str]:
        return json.loads(self.errors) if self.errors else []

    def move_to(self, state: str, now: float, errors: Sequence[str] = ()) -> None:
        self.state, self.changed_at = state, now
        self.errors = json.dumps([as_text(error) for error in errors]) if errors else None

    def response(self) -> bytes:
        state = _ON_THE_WIRE.get(self.state, self.state)
        return Response(
            self.request_id, self.provider_id, state, self.sip_id, self.error_texts
        ).body()

    def log_failure(self) -> None:
        events.warning(
            f"request.{self.state.lower()}",
            " ".join(self.error_texts),
            chain=self.owner,
            session=self.session,
            product=self.provider_id,
            requestId=self.request_id,
        )

    def to_json(self) -> json.Json:
        return {
            "requestId": self.request_id,
            "providerId": self.provider_id,
            "state": self.state,
            "sipId": self.sip_id,
            "errors": self.error_texts,
            "sessionOwner": self.owner,
            "session": self.session,
            "creationDate": clock.iso(self.created_at),
            "lastUpdate": clock.iso(self.changed_at),
        }


REQUESTS = Records(requests, Request)


def add(connection: Connection, new: Sequence[Request]) -> None:
    """Within the transaction named `intake`, which is what makes the next ids ours."""
    for row_id, request in enumerate(new, start=rows.next_id(connection, requests)):
        request.id = row_id
    REQUESTS.insert(connection, new)


def drop_bodies(connection: Connection, row_ids: Collection[int | None]) -> None:
    if row_ids:
        connection.execute(bodies.delete().where(rows.among(connection, bodies.c.id, row_ids)))


def answer(connection: Connection, responses: Iterable[bytes]) -> None:
    mailbox.send(connection, mailbox.Topic.RESPONSES, responses)


def selecting(
    request_ids: Sequence[str] = (),
    states: Sequence[str] = (),
    provider_id: str | None = None,
    owner: str | None = None,
    session: str | None = None,
    with_replaced: bool = False,
) -> list[rows.Condition]:
    listed = ((requests.c.request_id, request_ids), (requests.c.state, states))
    given = {"provider_id": provider_id, "owner": owner, "session": session}
    return [
        *([] if with_replaced else [requests.c.replaced == false()]),
        *(column.in_(values) for column, values in listed if values),
        *(requests.c[name] == value for name, value in given.items() if value is not None),
    ]


def find(db: Database, *where: rows.Condition) -> Iterator[Request]:
    return map(REQUESTS.of, db.stream(REQUESTS.query.where(*where).order_by(requests.c.id)))


def claimed_provider_ids(connection: Connection) -> set[str]:
    """Those that a worker is storing a version of. Ask within the transaction named `ingest`."""
    query = select(requests.c.provider_id).where(requests.c.claim > "")
    return set(connection.scalars(query).all())


def deposits_under_way(db: Database) -> set[str]:
    with db.read() as connection:
        return set(rows.distinct(connection, requests.c.claim, requests.c.claim.is_not(None)))


def count_by_state(db: Database) -> dict[str, int]:
    keys = (requests.c.state, requests.c.replaced)
    counts = db.rows(select(*keys, func.count()).group_by(*keys))
    return {state: count for state, replaced, count in counts if not replaced}


def retry(db: Database, *where: rows.Condition, by_name: bool = False) -> Iterator[list[str]]:
    """Grants failed requests again. Yields the ids of each batch.

    Old content must not become the latest version by accident. So a request that a later one has
    overtaken stays in ERROR, unless it was chosen by name.
    """
    return _grant_again(db, RequestState.ERROR, None, where, by_name)


def decide(db: Database, mode: str, *where: rows.Condition) -> Iterator[list[str]]:
    return _grant_again(db, RequestState.WAITING_VERSIONING_MODE, mode, where, by_name=True)


def _grant_again(
    db: Database,
    state: RequestState,
    mode: str | None,
    where: Sequence[rows.Condition],
    by_name: bool,
) -> Iterator[list[str]]:
    waiting = select(requests.c.id).where(*selecting(states=[state]), *where)
    for page in rows.pages(db, waiting, requests.c.id):
        with db.write("ingest") as connection:
            chosen = rows.among(connection, requests.c.id, [row.id for row in page])
            overtaken = set() if by_name else _overtaken(connection, chosen)
            with REQUESTS.editing(connection, chosen) as found:
                taken = [it for it in found if it.state == state and not it.replaced]
                for request in taken:
                    if request.id in overtaken:
                        request.move_to(RequestState.ERROR, time.time(), [_OVERTAKEN])
                    else:
                        request.move_to(RequestState.GRANTED, time.time())
                        request.decision = mode or request.decision
        yield [request.request_id for request in taken]


def _overtaken(connection: Connection, chosen: rows.Condition) -> set[int]:
    later = requests.alias()
    successes = select(later.c.id).where(
        later.c.provider_id == requests.c.provider_id,
        later.c.id > requests.c.id,
        later.c.sip_id.is_not(None),
    )
    return set(connection.scalars(select(requests.c.id).where(chosen, successes.exists())))

"""A request as it is kept, and its responses."""

from collections.abc import Collection, Iterable, Sequence

from sqlalchemy import Connection, Index
from sqlmodel import Field

from dataprovider import clock, events
from dataprovider.bus import mailbox
from dataprovider.bus.messages import Answer, Response
from dataprovider.db import queries
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, sparse_index, word
from dataprovider.formats import json
from dataprovider.ingest.request_states import RequestState
from dataprovider.names import as_text

# The two states that the protocol lacks. SUCCESS for IGNORED would let a client delete its file.
_ON_THE_WIRE = {
    RequestState.WAITING_VERSIONING_MODE.value: Answer.GRANTED,
    RequestState.IGNORED.value: Answer.ERROR,
}


class Request(TableModel, table=True):
    __tablename__ = "requests"
    __table_args__ = (
        Index("requests_in_turn", "state", "replaced", "owner", "id"),
        Index("requests_of_provider", "provider_id"),
        sparse_index("requests_claimed", "claim", where_set="claim"),
        sparse_index("requests_due", "retry_at", where_set="retry_at"),
    )

    id: int | None = row_id(counts_up=False)
    request_id: str = Field(unique=True)
    digest: str = word()  # of its content, to tell a repeat from another request under the same id
    provider_id: str | None = None
    owner: str
    session: str
    state: str = word()
    created_at: float
    changed_at: float
    errors: bytes | None = None  # a JSON list
    sip_id: str | None = word()
    size: int = 0  # how much of a batch it fills: mostly the bytes of its files
    trusted: bool = False  # the operator's own, which may read anywhere
    decision: str | None = word()  # the versioning mode that `decide` gave
    replaced: bool = False  # by `replaceErrors`; it is kept only to answer a repeat
    claim: str | None = word()
    failures: int | None = None  # in a row, of a kind that may pass
    retry_at: float | None = None

    @property
    def error_texts(self) -> list[str]:
        return json.loads(self.errors) if self.errors else []

    def move_to(self, state: str, now: float, errors: Sequence[str] = ()) -> None:
        self.state, self.changed_at, self.retry_at = state, now, None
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
            "nextTry": None if self.replaced else clock.iso_or_none(self.retry_at),
        }


class RequestBody(TableModel, table=True):
    """Of a request that may still be run. Apart, so that the space is used again once it has."""

    __tablename__ = "bodies"

    id: int | None = row_id(counts_up=False)  # that of the request
    body: bytes


requests, bodies = Rows(Request), Rows(RequestBody)
requests_with_bodies = requests.table.join(bodies.table, bodies.c.id == requests.c.id)


def add(connection: Connection, new: Sequence[Request]) -> None:
    """Within the transaction named `intake`, which is what makes the next ids ours."""
    for number, request in enumerate(new, start=requests.next_id(connection)):
        request.id = number
    requests.add(connection, new)


def drop_bodies(connection: Connection, row_ids: Collection[int | None]) -> None:
    if row_ids:
        connection.execute(bodies.delete().where(queries.among(connection, bodies.c.id, row_ids)))


def answer(connection: Connection, responses: Iterable[bytes]) -> None:
    mailbox.send(connection, mailbox.Topic.RESPONSES, responses)

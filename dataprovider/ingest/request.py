"""Defines the table of requests, and sends responses.

A granted request's body stays in its row of `messages`, so that it is stored only once.
"""

from collections.abc import Collection, Iterable, Sequence

from sqlalchemy import Connection, Index, select
from sqlmodel import Field

from dataprovider import clock, events
from dataprovider.bus import mailbox
from dataprovider.bus.mailbox import messages
from dataprovider.bus.messages import Answer, Response
from dataprovider.db import queries
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, sparse_index, word
from dataprovider.formats import json
from dataprovider.ingest.request_states import RequestState
from dataprovider.names import as_text

# REGARDS' protocol lacks these two states, so a response gives another. IGNORED is not sent as
# SUCCESS, because the client might then delete its file.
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
    # This hash of the content tells a repeat from a different request with the same id.
    digest: str = word()
    provider_id: str | None = None
    owner: str
    session: str
    state: str = word()
    created_at: float
    changed_at: float
    errors: bytes | None = None  # This is a JSON list of messages.
    sip_id: str | None = word()
    # This is how much of a batch the request fills. It is usually the total size of its files.
    size: int = 0
    trusted: bool = False  # A trusted request comes from the operator, and may read any path.
    decision: str | None = word()  # This is the versioning mode that `decide` gave.
    # A failed request is replaced by a newer one with `replaceErrors`, or when its product is
    # dismissed. It is never run again, and is kept only to answer a repeat.
    replaced: bool = False
    claim: str | None = word()  # This is the token of the worker that is storing the request.
    failures: int | None = None  # This counts the failures whose cause may be temporary.
    retry_at: float | None = None
    # This is the row of `messages` that has its text. The row goes once it can never be run again.
    message_id: int | None = None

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


requests = Rows(Request)
requests_with_bodies = requests.table.join(messages.table, messages.c.id == requests.c.message_id)


def add(connection: Connection, new: Sequence[Request]) -> None:
    """Gives new requests the next row ids, and inserts them.

    Call it within a transaction named `intake`, so that no other process takes the same ids.
    """
    for number, request in enumerate(new, start=requests.next_id(connection)):
        request.id = number
    requests.add(connection, new)


def drop_bodies(connection: Connection, row_ids: Collection[int | None]) -> None:
    if row_ids:
        chosen = queries.among(connection, requests.c.id, row_ids)
        own = select(requests.c.message_id).where(chosen)
        connection.execute(messages.delete().where(messages.c.id.in_(own)))


def answer(connection: Connection, responses: Iterable[bytes]) -> None:
    mailbox.send(connection, mailbox.Topic.RESPONSES, responses)

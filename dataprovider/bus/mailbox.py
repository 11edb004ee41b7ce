"""The table of messages: the outbox, the inbox, and the embedded queue.

A message is written in the transaction that causes it, and deleted in the one that acts on it.
With no broker, that is one row. With a broker, the first row is published and deleted, and the
delivery becomes a second row, marked `received`. Handlers cannot tell the difference.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from operator import itemgetter
from typing import NamedTuple

from sqlalchemy import Connection, Index, func, select

from dataprovider import batches
from dataprovider.bus.messages import LONGEST_REQUEST_ID
from dataprovider.db import queries, rows
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, word
from dataprovider.formats.text import LARGEST_DOCUMENT


class QueuedMessage(TableModel, table=True):
    __tablename__ = "messages"
    __table_args__ = (
        Index("messages_in_turn", "topic", "received", "lane", "id"),
        {"sqlite_autoincrement": True},  # an id must not come back while a worker still holds it
    )

    id: int | None = row_id()
    topic: str = word()
    received: bool
    lane: str  # a request's session owner
    body: bytes


messages = Rows(QueuedMessage)


class Topic(StrEnum):
    REQUESTS = "requests"
    RESPONSES = "responses"
    DEAD = "dead"


Message = tuple[int, bytes]  # its id and its body


class Queue(NamedTuple):
    """Messages that are dealt with in order."""

    topic: Topic
    received: bool
    lane: str


REFUSED = Queue(Topic.REQUESTS, False, "(refused)")  # by a full queue on the broker

_ID_AT = len(b'{"requestId":"') + 1  # in the requests that chains send


def send(connection: Connection, topic: Topic, bodies: Iterable[bytes], lane: str = "") -> None:
    put(connection, [(topic, False, lane, body) for body in bodies])


def put(connection: Connection, entries: Sequence[tuple[str, bool, str, bytes]]) -> None:
    messages.add(connection, messages.of((None, *entry) for entry in entries))


def remove(connection: Connection, done: Iterable[Message]) -> None:
    ids = [row_id for row_id, _ in done]
    connection.execute(messages.delete().where(queries.among(connection, messages.c.id, ids)))


def mark_refused(connection: Connection, refused: Iterable[Message]) -> None:
    chosen = queries.among(connection, messages.c.id, [row_id for row_id, _ in refused])
    connection.execute(messages.update().where(chosen).values(lane=REFUSED.lane))


def drop_refused(connection: Connection, answered: Collection[str]) -> None:
    """An answer shows that the queue which refused the request was not the ingest's."""
    withdraw(connection, answered, messages.c.lane == REFUSED.lane)


def withdraw(
    connection: Connection, request_ids: Collection[str | None], *where: queries.Condition
) -> None:
    """Takes chains' requests out of the outbox."""
    found = _request_ids(connection, *_side(Topic.REQUESTS, False), *where)
    remove(connection, [(row_id, b"") for row_id, it in found if it in request_ids])


def waiting_requests(connection: Connection) -> set[str]:
    """The ids of the chains' requests that are in the table."""
    return {it for _, it in _request_ids(connection, messages.c.topic == Topic.REQUESTS)}


def _request_ids(connection: Connection, *where: queries.Condition) -> list[tuple[int, str]]:
    query = select(messages.c.id, func.substr(messages.c.body, _ID_AT, LONGEST_REQUEST_ID))
    found = connection.execute(query.where(*where))
    return [(row_id, bytes(it).decode(errors="replace")) for row_id, it in found]


@dataclass(frozen=True)
class Mailbox:
    db: Database
    has_broker: bool

    def to_handle(self, topic: Topic) -> list[Queue]:
        return self._queues(topic, [True] if self.has_broker else [True, False])

    def to_publish(self, topic: Topic) -> list[Queue]:
        return self._queues(topic, [False] if self.has_broker else [])

    def _queues(self, topic: Topic, sides: list[bool]) -> list[Queue]:
        with self.db.read() as connection:
            return [
                Queue(topic, received, lane)
                for received in sides
                for lane in _lanes(topic, received).values(connection)
            ]

    @contextmanager
    def next_batch(self, queue: Queue) -> Iterator[list[Message]]:
        """The oldest messages, which no other worker is given until the block ends."""
        with self.db.try_lock(f"messages {queue.topic} {queue.received} {queue.lane}") as lock:
            yield self._oldest(queue) if lock else []

    def _oldest(self, queue: Queue) -> list[Message]:
        own = (*_side(queue.topic, queue.received), messages.c.lane == queue.lane)
        query = select(messages.c.id).where(*own).order_by(messages.c.id).limit(batches.MOST_ITEMS)
        with self.db.read() as connection:
            sizes = rows.fetch(connection, query.add_columns(func.length(messages.c.body)))
            count = len(batches.within_bytes(sizes, itemgetter(1), LARGEST_DOCUMENT))
            return list(rows.fetch(connection, query.add_columns(messages.c.body).limit(count)))

    def count(self, topic: Topic, received: bool = False) -> int:
        return queries.count(self.db, QueuedMessage, *_side(topic, received))


@cache
def _lanes(topic: Topic, received: bool) -> queries.Distinct:
    return queries.Distinct(messages.c.lane, *_side(topic, received))


def _side(topic: Topic, received: bool) -> tuple[queries.Condition, ...]:
    return messages.c.topic == topic, messages.c.received == received

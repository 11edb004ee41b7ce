"""Keeps the table of messages, which is the outbox, the inbox and the embedded queue.

A message is written in the transaction that causes it, and deleted in the one that acts on it. With
no broker, that is one row. With a broker, the first row is published and deleted, and the delivery
becomes a second row, marked `received`. Handlers cannot tell the difference.

A "lane" divides the messages of a topic, so that one sender's backlog does not hold up others.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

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
        # SQLite must not reuse the id of a deleted row, as a worker may still hold that id.
        {"sqlite_autoincrement": True},
    )

    id: int | None = row_id()
    topic: str = word()
    received: bool
    lane: str  # For a request, this is its session owner, or the lane of `REFUSED`.
    body: bytes


messages = Rows(QueuedMessage)


class Topic(StrEnum):
    REQUESTS = "requests"
    RESPONSES = "responses"
    DEAD = "dead"
    # A request stays in the table under this topic for as long as the ingest may need its text.
    GRANTED = "granted"


Message = tuple[int, bytes]  # A message is its row id and its body.


class Queue(NamedTuple):
    """Identifies a set of messages that are handled in order."""

    topic: Topic
    received: bool
    lane: str


# These requests wait to be published again, because a full queue on the broker refused them.
REFUSED = Queue(Topic.REQUESTS, False, "(refused)")

# In a request from a chain, the id starts at this position. SQL counts positions from 1.
_ID_AT = len(b'{"requestId":"') + 1


def send(connection: Connection, topic: Topic, bodies: Iterable[bytes], lane: str = "") -> None:
    put(connection, [(topic, False, lane, body) for body in bodies])


def put(connection: Connection, entries: Sequence[tuple[str, bool, str, bytes]]) -> None:
    """Inserts messages, each given as its topic, `received`, lane and body."""
    messages.add(connection, messages.of((None, *entry) for entry in entries))


def remove(connection: Connection, done: Iterable[Message]) -> None:
    ids = [row_id for row_id, _ in done]
    connection.execute(messages.delete().where(queries.among(connection, messages.c.id, ids)))


def keep_as_granted(connection: Connection, row_ids: Collection[int | None]) -> None:
    """Takes messages out of their queue, without copying them or removing them."""
    chosen = queries.among(connection, messages.c.id, row_ids)
    connection.execute(messages.update().where(chosen).values(topic=Topic.GRANTED))


def add_as_granted(connection: Connection, body: bytes) -> int:
    """Keeps a request that did not come through a queue, and returns the id of its row."""
    values = {"topic": Topic.GRANTED.value, "received": True, "lane": "", "body": body}
    key: Any = connection.execute(messages.table.insert(), values).inserted_primary_key
    return int(key.id)


def mark_refused(connection: Connection, refused: Iterable[Message]) -> None:
    chosen = queries.among(connection, messages.c.id, [row_id for row_id, _ in refused])
    connection.execute(messages.update().where(chosen).values(lane=REFUSED.lane))


def drop_refused(connection: Connection, answered: Collection[str]) -> None:
    """Removes the refused requests that have been answered, so that they are not sent again.

    An answer shows that the ingest got the request, and that the full queue was someone else's.
    """
    withdraw(connection, answered, messages.c.lane == REFUSED.lane)


def withdraw(
    connection: Connection, request_ids: Collection[str | None], *where: queries.Condition
) -> None:
    """Removes the requests with these ids from the outbox. Only a chain's requests are found."""
    found = _request_ids(connection, *_side(Topic.REQUESTS, False), *where)
    remove(connection, [(row_id, b"") for row_id, request_id in found if request_id in request_ids])


def waiting_requests(connection: Connection) -> set[str]:
    """Returns the ids of the chains' requests that are in the table."""
    return {
        request_id for _, request_id in _request_ids(connection, messages.c.topic == Topic.REQUESTS)
    }


def _request_ids(connection: Connection, *where: queries.Condition) -> list[tuple[int, str]]:
    """Returns the row id and request id of each matching message, without loading its body."""
    query = select(messages.c.id, func.substr(messages.c.body, _ID_AT, LONGEST_REQUEST_ID))
    found = connection.execute(query.where(*where))
    return [(row_id, bytes(raw_id).decode(errors="replace")) for row_id, raw_id in found]


@dataclass(frozen=True)
class Mailbox:
    db: Database
    has_broker: bool

    def to_handle(self, topic: Topic) -> list[Queue]:
        """Returns the queues of a topic that hold messages for this site to act on."""
        return self._queues(topic, [True] if self.has_broker else [True, False])

    def to_publish(self, topic: Topic) -> list[Queue]:
        """Returns the queues of a topic that hold messages for the broker."""
        return self._queues(topic, [False] if self.has_broker else [])

    def _queues(self, topic: Topic, sides: list[bool]) -> list[Queue]:
        with self.db.read() as connection:
            return [
                Queue(topic, received, lane)
                for received in sides
                for lane in _lanes(topic, received).values(connection)
            ]

    @contextmanager
    def next_batch(
        self, queue: Queue, most: int = 0, patience: float = 0
    ) -> Iterator[list[Message]]:
        """Gives the oldest messages of a queue, and locks the queue until the block ends.

        The list is empty if another worker holds the lock for longer than `patience`.
        """
        name = f"messages {queue.topic} {queue.received} {queue.lane}"
        with self.db.try_lock(name, patience) as lock:
            yield self._oldest(queue, most or batches.MOST_ITEMS) if lock else []

    def _oldest(self, queue: Queue, most: int) -> list[Message]:
        own = (*_side(queue.topic, queue.received), messages.c.lane == queue.lane)
        query = select(messages.c.id).where(*own).order_by(messages.c.id).limit(most)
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
    """Returns the conditions that select a topic's inbox if `received`, or else its outbox."""
    return messages.c.topic == topic, messages.c.received == received

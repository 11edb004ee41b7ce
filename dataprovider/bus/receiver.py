"""Consumes messages from our queues on the broker, and saves them in the table of messages."""

import math
import queue
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from pika.adapters.thread_safe_connection import Channel, Connection

from dataprovider import events
from dataprovider.bus import mailbox
from dataprovider.bus.amqp import TENANT_HEADER, Broker
from dataprovider.bus.carrier import RECONNECTING, Carrier
from dataprovider.bus.mailbox import Mailbox, Topic
from dataprovider.formats import json
from dataprovider.oais.metadata import LONGEST_LABEL

_PREFETCH = 900  # The broker sends at most this many messages that are not acknowledged.


class Receiver(Carrier):
    """Commits deliveries to the table, and only then acknowledges them."""

    def __init__(self, broker: Broker, box: Mailbox, topics: Sequence[Topic]) -> None:
        super().__init__(broker, box, topics)
        self._topics = topics
        self._deliveries: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._prefetch, self._connected_at = _PREFETCH, -math.inf
        self._batch: list[Any] = []  # These deliveries have not been acknowledged yet.
        # These are the rows for `_batch` that have not been committed yet.
        self._entries: list[tuple[str, bool, str, bytes]] = []
        # This is how many remain of the messages that the queues held when we connected.
        self._backlog = 0

    @property
    def has_caught_up(self) -> bool:
        return super().has_caught_up and self._backlog <= 0

    def stop(self) -> None:
        super().stop()
        self._deliveries.put(None)

    def prepare(self, connection: Connection, channel: Channel) -> None:
        # Start with an empty queue, because a delivery tag is valid only on its own channel.
        deliveries = self._deliveries = queue.SimpleQueue()

        def deliver(topic: Topic, _: Channel, method: Any, properties: Any, body: bytes) -> None:
            deliveries.put((topic, method.delivery_tag, properties.headers or {}, body))

        # If each connection is cut before its deliveries are acknowledged, no progress is made. So
        # halve the prefetch after a connection that did not last.
        has_lasted = time.monotonic() - self._connected_at > RECONNECTING.longest
        self._prefetch = _PREFETCH if has_lasted else max(self._prefetch // 2, _PREFETCH // 16)
        self._connected_at = time.monotonic()
        channel.basic_qos(prefetch_count=self._prefetch)
        # The broker cancels a consumer whose queue is deleted. Closing the channel forces a
        # reconnection, which declares the queue again.
        channel.add_on_cancel_callback(lambda _: channel.abort())
        names = {topic: self.broker.queue_of(topic) for topic in self._topics}
        found = (channel.queue_declare(name, passive=True) for name in names.values())
        self._batch, self._backlog = [], sum(reply.method.message_count or 0 for reply in found)
        for topic, name in names.items():
            channel.basic_consume(name, partial(deliver, topic))

    def carry(self, channel: Channel) -> None:
        if not self._batch:
            self._batch = self._gather()
            self._entries = [
                (topic, True, _lane(body) if topic == Topic.REQUESTS else "", body)
                for topic, _, headers, body in self._batch
                if self._is_ours(headers)
            ]
        self.save()
        if batch := self._batch:
            self._batch, self._last_success = [], time.monotonic()
            channel.basic_ack(batch[-1][1], multiple=True)
        self._backlog = self._backlog - len(batch) if batch else 0

    def save(self) -> None:
        if self._entries:
            with self.box.db.write() as connection:
                mailbox.put(connection, self._entries)
            self._entries = []

    def _is_ours(self, headers: dict[str, Any]) -> bool:
        """Tells whether a message is for our tenant. Logs a warning if it names no tenant."""
        if (tenant := headers.get(TENANT_HEADER)) is None:
            events.warning("broker.no_tenant", f"Passed over a message with no {TENANT_HEADER}.")
        return tenant == self.broker.tenant

    def _gather(self) -> list[Any]:
        """Waits briefly for a delivery, and returns it with any that follow it closely."""
        batch: list[Any] = []
        with suppress(queue.Empty):
            delivery = self._deliveries.get(timeout=0.5)
            deadline = time.monotonic() + 0.2
            while delivery:
                batch.append(delivery)
                if time.monotonic() > deadline:
                    break
                delivery = self._deliveries.get(timeout=0.01)
        return batch


def _lane(request: bytes) -> str:
    """Returns the lane of a request: its session owner, or "" if that cannot be read."""
    try:
        owner = json.member(json.loads(request), "metadata", "sessionOwner")
    except ValueError:
        return ""
    return owner[:LONGEST_LABEL] if isinstance(owner, str) else ""

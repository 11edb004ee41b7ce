"""Threads that carry messages between the table and a broker, and reconnect when cut off."""

import math
import queue
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from pika.adapters.thread_safe_connection import Channel
from pika.spec import Basic

from dataprovider import events
from dataprovider.bus import mailbox
from dataprovider.bus.amqp import TENANT_HEADER, Broker, exchange_of
from dataprovider.bus.mailbox import Mailbox, Message, Topic
from dataprovider.errors import Problem, Unavailable, cause
from dataprovider.formats import json
from dataprovider.oais.metadata import LONGEST_LABEL

_PREFETCH = 900  # below pika's default work queue
_UNCONFIRMED = 500
_LONGEST_PAUSE = 5
_CONFIRM_TIMEOUT = 60


class Carrier(threading.Thread, ABC):
    """Works on a connection of its own, so that a blocked publisher does not stall consumers."""

    def __init__(self, broker: Broker, box: Mailbox, queues: Sequence[Topic]) -> None:
        super().__init__(daemon=True)
        self.broker, self.box, self._queues = broker, box, queues
        self.trouble: Problem | None = None
        self.has_connected = False
        self._last_success = time.monotonic()
        self._stopping = threading.Event()

    def run(self) -> None:
        pause = 0.05
        while not self._stopping.is_set():
            began = time.monotonic()
            try:
                with self.broker.channel(self._queues) as channel:
                    self.prepare(channel)
                    self.has_connected = True
                    while not self._stopping.is_set():
                        self.carry(channel)
                        self._note(None)
            except Exception as error:
                pause = 0.05 if self._last_success > began else pause
                self._note(
                    error if isinstance(error, Problem) else self.broker.outage(cause(error))
                )
            self._stopping.wait(pause)
            pause = min(pause * 2, _LONGEST_PAUSE)

    def _note(self, trouble: Problem | None) -> None:
        if trouble and str(trouble) != str(self.trouble):
            events.warning("broker.trouble", str(trouble))
        if not trouble:
            self._last_success = time.monotonic()
            if self.trouble:
                events.info("broker.back", "The broker is in use again.")
        self.trouble = trouble

    def raise_lasting_trouble(self) -> None:
        """For a command, which cannot wait for ever. A broker that it has met gets longer."""
        if trouble := self.trouble:
            may_pass = self.has_connected and not isinstance(trouble, Unrouted)
            if time.monotonic() - self._last_success > (20 if may_pass else 1):
                raise trouble

    def stop(self) -> None:
        self._stopping.set()

    def check_open(self, channel: Channel) -> None:
        if not channel.is_open:
            raise self.broker.outage("the connection was lost")

    @abstractmethod
    def prepare(self, channel: Channel) -> None: ...

    @abstractmethod
    def carry(self, channel: Channel) -> None:
        """Moves one batch, or waits a moment for one."""


class Unrouted(Unavailable):
    """No ingest has a queue for requests."""


class Relay(Carrier):
    """Publishes the outbox. A row goes only when the broker has confirmed its message."""

    def __init__(
        self, broker: Broker, box: Mailbox, queues: Sequence[Topic], topics: Sequence[Topic]
    ) -> None:
        super().__init__(broker, box, queues)
        self._topics = topics
        self._wake = threading.Event()
        box.db.wake_on_commit(self._wake)

    def stop(self) -> None:
        super().stop()
        self._wake.set()

    def prepare(self, channel: Channel) -> None:
        # Returns and confirms share one queue, as a Return comes just before its message's Ack.
        replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        channel.confirm_delivery(lambda frame: replies.put(frame.method))
        channel.add_on_return_callback(lambda _c, _m, _p, body: replies.put(body))
        self._replies, self._published = replies, 0

    def carry(self, channel: Channel) -> None:
        self._wake.clear()
        self.check_open(channel)
        published, returned = 0, 0
        for waiting in (it for topic in self._topics for it in self.box.to_publish(topic)):
            with self.box.next_batch(waiting) as batch:
                taken = self._hand_over(channel, waiting.topic, batch)
                published += len(taken)
                returned += len(batch) - len(taken)
        if returned:
            raise Unrouted(
                f"No queue is bound to {exchange_of(Topic.REQUESTS)}, so requests stay in the "
                "outbox. Start the ingest, and they will be sent."
            )
        if not published:
            self._wake.wait(2)

    def _hand_over(self, channel: Channel, topic: Topic, batch: list[Message]) -> list[Message]:
        """In slices, keeping what was gained, so a connection that never lasts still gets on."""
        taken: list[Message] = []
        try:
            for start in range(0, len(batch), _UNCONFIRMED):
                taken += self._publish(channel, topic, batch[start : start + _UNCONFIRMED])
        finally:
            if taken:
                self._last_success = time.monotonic()
                with self.box.db.write() as connection:
                    mailbox.remove(connection, taken)
        return taken

    def _publish(self, channel: Channel, topic: Topic, batch: list[Message]) -> list[Message]:
        """Sends a batch without waiting in between. Returns the messages that a queue took."""
        exchange, key = self.broker.address_of(topic)
        properties = self.broker.properties(topic)
        for _, body in batch:  # a response that no client listens for is not an error
            channel.basic_publish(exchange, key, body, properties, topic != Topic.RESPONSES)
        unconfirmed = set(range(self._published + 1, self._published + len(batch) + 1))
        self._published += len(batch)
        returned = set()
        deadline = time.monotonic() + _CONFIRM_TIMEOUT
        while unconfirmed:
            try:
                reply = self._replies.get(timeout=0.1)
            except queue.Empty:
                self.check_open(channel)
                if time.monotonic() > deadline:
                    raise self.broker.outage("it does not confirm messages") from None
                continue
            if isinstance(reply, bytes):
                returned.add(reply)
            elif isinstance(reply, Basic.Nack):
                raise self.broker.outage("it refused a message")
            elif reply.multiple:
                unconfirmed = {tag for tag in unconfirmed if tag > reply.delivery_tag}
            else:
                unconfirmed.discard(reply.delivery_tag)
        return [message for message in batch if message[1] not in returned]


class Receiver(Carrier):
    """Commits deliveries to the table, and only then acknowledges them."""

    def __init__(self, broker: Broker, box: Mailbox, topics: Sequence[Topic]) -> None:
        super().__init__(broker, box, topics)
        self._topics = topics
        self._deliveries: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._prefetch, self._connected_at = _PREFETCH, -math.inf

    def stop(self) -> None:
        super().stop()
        self._deliveries.put(None)

    def prepare(self, channel: Channel) -> None:
        deliveries = self._deliveries = queue.SimpleQueue()  # tags belong to one channel

        def deliver(topic: Topic, _: Channel, method: Any, properties: Any, body: bytes) -> None:
            deliveries.put((topic, method.delivery_tag, properties.headers or {}, body))

        # A connection that is cut before its deliveries are acknowledged gets nowhere.
        has_lasted = time.monotonic() - self._connected_at > _LONGEST_PAUSE
        self._prefetch = _PREFETCH if has_lasted else max(self._prefetch // 2, _PREFETCH // 16)
        self._connected_at = time.monotonic()
        channel.basic_qos(prefetch_count=self._prefetch)
        channel.add_on_cancel_callback(lambda _: channel.abort())  # its queue was deleted
        for topic in self._topics:
            channel.basic_consume(self.broker.queue_of(topic), partial(deliver, topic))

    def carry(self, channel: Channel) -> None:
        batch = self._gather()
        entries = []
        for topic, _, headers, body in batch:
            tenant = headers.get(TENANT_HEADER)
            if tenant == self.broker.tenant:
                entries.append((topic, True, _lane(body) if topic == Topic.REQUESTS else "", body))
            elif tenant is None:
                events.warning(
                    "broker.no_tenant", f"Passed over a message with no {TENANT_HEADER}."
                )
        if entries:
            with self.box.db.write() as connection:
                mailbox.put(connection, entries)
        if batch:
            self._last_success = time.monotonic()
            channel.basic_ack(batch[-1][1], multiple=True)
        self.check_open(channel)

    def _gather(self) -> list[Any]:
        """Waits for a delivery, then takes those that follow it closely."""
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
    try:
        owner = json.member(json.loads(request), "metadata", "sessionOwner")
    except ValueError:
        return ""
    return owner[:LONGEST_LABEL] if isinstance(owner, str) else ""

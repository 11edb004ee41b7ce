"""Publishes the outbox. A row is removed only when the broker has confirmed its message.

The broker refuses a message with a Nack if any queue on the exchange is full. It does not say which
queue, and all the other queues do get the message. So publishing a refused message again may
deliver it twice.
"""

import queue
import threading
import time
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import Any

from pika.adapters.thread_safe_connection import Channel, Connection
from pika.spec import Basic

from dataprovider import batches
from dataprovider.bus import mailbox
from dataprovider.bus.amqp import Broker, exchange_of
from dataprovider.bus.carrier import Carrier, QueueFull, Unrouted
from dataprovider.bus.mailbox import REFUSED, Mailbox, Message, Topic
from dataprovider.waiting import Backoff

_UNCONFIRMED, _CONFIRM_TIMEOUT = 500, 60
_AFTER_A_REFUSAL = Backoff(first=1, longest=60)


class _Verdict(Enum):
    """The broker's reply to one published message."""

    TAKEN = auto()
    REFUSED = auto()
    UNROUTED = auto()


class Relay(Carrier):
    """Publishes the messages of `topics`. It declares `queues`, which this site consumes."""

    def __init__(
        self, broker: Broker, box: Mailbox, queues: Sequence[Topic], topics: Sequence[Topic]
    ) -> None:
        super().__init__(broker, box, queues)
        self._topics = topics
        self._sent: list[Message] = []
        self._refused: list[Message] = []
        self._refusals, self._resting_until = 0, 0.0
        self._wake = threading.Event()
        box.db.wake_on_commit(self._wake)

    def stop(self) -> None:
        super().stop()
        self._wake.set()

    def prepare(self, connection: Connection, channel: Channel) -> None:
        # Returns and confirms go into one queue to keep their order. The broker sends the Return of
        # an unroutable message just before its Ack.
        replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        channel.confirm_delivery(lambda frame: replies.put(frame.method))
        channel.add_on_return_callback(lambda _c, _m, _p, body: replies.put(body))
        self._connection, self._replies, self._published = connection, replies, 0

    def carry(self, channel: Channel) -> None:
        self._wake.clear()
        self.save()
        verdicts = set()
        lanes = [lane for topic in self._topics for lane in self.box.to_publish(topic)]
        is_held_up = REFUSED in lanes
        for lane in lanes:
            if lane == REFUSED:
                verdicts |= self._offer_again(channel)
            elif not (lane.topic == Topic.REQUESTS and (is_held_up or self._is_resting)):
                with self.box.next_batch(lane) as batch:
                    address = self.broker.address_of(lane.topic)
                    verdicts |= self._hand_over(channel, lane.topic, address, batch)
        if _Verdict.UNROUTED in verdicts:
            raise Unrouted(
                f"No queue is bound to {exchange_of(Topic.REQUESTS)}, so requests stay in the "
                "outbox. Start the ingest, and they will be sent."
            )
        if _Verdict.TAKEN not in verdicts:
            self._wake.wait(0.25 if is_held_up or self._is_resting else 2)
        if is_held_up or _Verdict.REFUSED in verdicts:
            raise QueueFull(
                "A queue on the broker is full, so messages wait in the outbox. If it is not the "
                "ingest's, empty or unbind it: an external ingest may get a request more than once."
            )
        self._refusals = 0

    @property
    def _is_resting(self) -> bool:
        """Tells whether requests are held back by the back-off that follows a refusal."""
        return time.monotonic() < self._resting_until

    def _offer_again(self, channel: Channel) -> set[_Verdict]:
        """Publishes refused requests again, once the back-off is over.

        If the ingest is our own, they go straight to its queue, and to no other. An external ingest
        may have received them already, and would take each for a new request. So the back-off gives
        it time to answer. Then one request is sent, and the rest follow only if the broker takes
        it.
        """
        if self._is_resting:
            return set()
        address = self.broker.address_of(Topic.REQUESTS)
        if Topic.REQUESTS in self._queues:
            address = ("", self.broker.queue_of(Topic.REQUESTS))
        with self.box.next_batch(REFUSED) as batch:
            verdicts = self._hand_over(channel, Topic.REQUESTS, address, batch[:1])
            if verdicts == {_Verdict.TAKEN}:
                self._refusals = 0
                verdicts |= self._hand_over(channel, Topic.REQUESTS, address, batch[1:])
        return verdicts

    def _hand_over(
        self, channel: Channel, topic: Topic, address: tuple[str, str], batch: list[Message]
    ) -> set[_Verdict]:
        """Publishes a batch, and returns the verdicts that its messages got.

        The confirmations are saved even after an error, so that there is progress even if no
        connection lasts for a whole batch.
        """
        verdicts = set()
        try:
            for part in batches.batched(batch, _UNCONFIRMED):
                for message, verdict in self._publish(channel, topic, address, part):
                    # A refused response counts as taken. The client that missed it can ask again,
                    # and the other clients must not get it twice.
                    verdicts.add(verdict := _Verdict.TAKEN if topic == Topic.RESPONSES else verdict)
                    if verdict == _Verdict.TAKEN:
                        self._sent.append(message)
                    elif verdict == _Verdict.REFUSED and topic == Topic.REQUESTS:
                        self._refused.append(message)
                if self._refused:
                    self._refusals += 1
                    self._resting_until = time.monotonic() + _AFTER_A_REFUSAL.delay(self._refusals)
                    break
        finally:
            self.save()
        return verdicts

    def save(self) -> None:
        if self._sent or self._refused:
            with self.box.db.write() as connection:
                mailbox.remove(connection, self._sent)
                mailbox.mark_refused(connection, self._refused)
            if self._sent:
                self._last_success = time.monotonic()
            self._sent, self._refused = [], []

    def _publish(
        self, channel: Channel, topic: Topic, address: tuple[str, str], batch: list[Message]
    ) -> Iterator[tuple[Message, _Verdict]]:
        """Publishes a whole batch without waiting, then yields each message with its verdict."""
        properties, replies = self.broker.properties(topic), self._replies

        def send() -> None:
            try:
                for _, body in batch:
                    # A response is not `mandatory`, as it is no error if no client listens for it.
                    channel.basic_publish(*address, body, properties, topic != Topic.RESPONSES)
            except Exception as error:
                replies.put(error)

        # Publish from the connection's own thread, which would otherwise be woken for each message.
        self._connection.add_callback_threadsafe(send)
        unconfirmed = dict(enumerate(batch, start=self._published + 1))
        self._published += len(batch)
        returned, deadline = set(), time.monotonic() + _CONFIRM_TIMEOUT
        while unconfirmed:
            if isinstance(reply := self._next_reply(channel, deadline), bytes):
                returned.add(reply)
                continue
            if isinstance(reply, Exception):
                raise reply
            last = reply.delivery_tag
            tags = [tag for tag in unconfirmed if tag <= last] if reply.multiple else [last]
            for message in filter(None, (unconfirmed.pop(tag, None) for tag in tags)):
                if isinstance(reply, Basic.Nack):
                    yield message, _Verdict.REFUSED
                else:
                    yield message, _Verdict.UNROUTED if message[1] in returned else _Verdict.TAKEN

    def _next_reply(self, channel: Channel, deadline: float) -> Any:
        while time.monotonic() < deadline:
            try:
                return self._replies.get(timeout=0.1)
            except queue.Empty:
                self.check_open(channel)
        raise self.broker.outage("it does not confirm messages")

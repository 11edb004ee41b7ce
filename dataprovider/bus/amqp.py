"""Connects to an AMQP broker, and declares REGARDS' exchanges and one tenant's queues."""

import logging
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pika
from pika.adapters.thread_safe_connection import Channel
from pika.adapters.utils.connection_workflow import AMQPConnectorException
from pika.exceptions import AMQPError, ChannelClosedByBroker

from dataprovider.bus.mailbox import Topic
from dataprovider.db import engines
from dataprovider.errors import BadInput, Unavailable, without_passwords

TYPES = {
    Topic.REQUESTS: "fr.cnes.regards.modules.ingest.dto.sip.flow.IngestRequestFlowItem",
    Topic.RESPONSES: "fr.cnes.regards.modules.ingest.dto.request.event.IngestRequestEvent",
}
_CONVERTERS = {Topic.REQUESTS: "GSON", Topic.RESPONSES: "JACKSON"}
TENANT_HEADER = "regards.tenant"

# Silence pika's log, because we report each outage once, in our own words.
logging.getLogger("pika").propagate = False


class BrokerOutage(Unavailable):
    """The broker cannot be used until a new connection is made."""


class _SharedProperties(pika.BasicProperties):
    """Message properties that are encoded only once, for all the messages of a batch."""

    @cached_property
    def _encoded(self) -> bytes:
        return b"".join(super().encode())

    def encode(self) -> list[bytes]:
        return [self._encoded]


def exchange_of(topic: Topic) -> str:
    return f"regards.broadcast.{TYPES[topic]}"


@dataclass(frozen=True)
class Broker:
    url: str
    tenant: str

    def queue_of(self, topic: Topic) -> str:
        return f"dataprovider.{self.tenant}.{topic}"

    def address_of(self, topic: Topic) -> tuple[str, str]:
        """Returns the exchange and the routing key with which to publish on a topic."""
        return (exchange_of(topic), "") if topic in TYPES else ("", self.queue_of(topic))

    def properties(self, topic: Topic) -> pika.BasicProperties:
        headers = {TENANT_HEADER: self.tenant}
        if topic in TYPES:
            headers["regards.type"] = headers["__TypeId__"] = TYPES[topic]
            headers["regards.converter"] = _CONVERTERS[topic]
        return _SharedProperties(
            app_id="dataprovider",
            priority=1,
            delivery_mode=2,
            content_type="application/json",
            content_encoding="UTF-8",
            headers=dict(headers),
        )

    @contextmanager
    def connect(self, queues: Collection[Topic] = ()) -> Iterator[tuple[pika.Connection, Channel]]:
        """Opens a connection and a channel, and declares the exchanges and the given queues.

        An AMQP or network error, even from inside the block, is raised as BrokerOutage.
        """
        connection = None
        try:
            connection = pika.Connection(self._parameters(), work_queue_maxsize=20_000)
            channel = connection.channel()
            for topic in TYPES:
                channel.exchange_declare(exchange_of(topic), "fanout", durable=True)
            if queues:
                for topic in sorted({Topic.DEAD, *queues}):
                    self._declare(connection, topic)
                    if topic in TYPES:
                        channel.queue_bind(self.queue_of(topic), exchange_of(topic), "")
            yield connection, channel
        except (AMQPError, AMQPConnectorException, OSError) as error:
            raise self.outage(_reason(error)) from error
        finally:
            if connection:
                connection.abort(timeout=1)

    def _declare(self, connection: pika.Connection, topic: Topic) -> None:
        """Creates a queue. An existing queue is used as it is, as its arguments cannot change."""

        def declare(**options: Any) -> None:
            # Use a separate channel, because the broker closes a channel on which it refuses.
            channel = connection.channel()
            channel.queue_declare(self.queue_of(topic), **options)
            channel.close()

        with suppress(ChannelClosedByBroker):
            return declare(passive=True)
        if topic != Topic.DEAD:
            exchange, key = self.address_of(Topic.DEAD)
            arguments = {"x-dead-letter-exchange": exchange, "x-dead-letter-routing-key": key}
            # The broker refuses this if our user has no right to write to that exchange.
            with suppress(ChannelClosedByBroker):
                return declare(durable=True, arguments=arguments)
        return declare(durable=True)

    def outage(self, reason: str) -> BrokerOutage:
        return BrokerOutage(without_passwords(f"The broker {self.url} cannot be used: {reason}."))

    def dead_letters(self) -> int:
        """Returns the number of messages in the dead-letter queue."""
        with self.connect() as (_, channel):
            try:
                declared = channel.queue_declare(self.queue_of(Topic.DEAD), passive=True)
            except ChannelClosedByBroker:
                return 0  # No worker has created the queue yet.
            return int(declared.method.message_count or 0)

    def _parameters(self) -> pika.URLParameters:
        try:
            parameters = pika.URLParameters(self.url)
        except (ValueError, TypeError, SyntaxError, OSError) as error:
            raise BadInput(without_passwords(f"broker: not a usable URL: {error}")) from None
        if parameters.blocked_connection_timeout is None:
            parameters.blocked_connection_timeout = 30
        if parameters.heartbeat is None:
            # A frozen process keeps its unacknowledged messages until it misses two heartbeats.
            parameters.heartbeat = engines.FROZEN_AFTER // 2
        return parameters


def _reason(error: object) -> str:
    """Returns the cause of a failure in words. pika wraps that cause in several exceptions."""
    for inner in (
        *getattr(error, "exceptions", ()),
        getattr(error, "exception", None),
        *getattr(error, "args", ()),
    ):
        if isinstance(inner, BaseException):
            return _reason(inner)
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    if "Login was refused" in text:
        return "it refuses the login. Check the user and the password in `broker`"
    if said := re.search(r"""(['"])(?:NOT_ALLOWED|ACCESS_REFUSED) - (.*?)\1""", text):
        return said[2]
    return text

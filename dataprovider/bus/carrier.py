"""Defines the base of the threads that move messages between our table and a broker.

`Relay` publishes and `Receiver` consumes. Both reconnect, with a back-off, after a failure.
"""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence

from pika.adapters.thread_safe_connection import Channel, Connection

from dataprovider import events
from dataprovider.bus.amqp import Broker, BrokerOutage
from dataprovider.bus.mailbox import Mailbox, Topic
from dataprovider.errors import Problem, Unavailable, cause
from dataprovider.waiting import Backoff

RECONNECTING = Backoff(first=0.05, longest=5)


class Unrouted(BrokerOutage):
    """The broker could not route a request, because no ingest has bound a queue for requests."""


class QueueFull(Unavailable):
    """The broker is reachable, but refuses messages because a queue is full."""


class Carrier(threading.Thread, ABC):
    """A thread with its own connection, so that a blocked publisher does not stall consumers.

    `trouble` is its current problem, or None while all is well.
    """

    def __init__(self, broker: Broker, box: Mailbox, queues: Sequence[Topic]) -> None:
        super().__init__(daemon=True)
        self.broker, self.box, self._queues = broker, box, queues
        self.trouble: Problem | None = None
        self.has_connected = False
        self._last_success = time.monotonic()
        self._stopping = threading.Event()

    def run(self) -> None:
        failures = 0
        while not self._stopping.is_set():
            began = time.monotonic()
            try:
                self.save()
                with self.broker.connect(self._queues) as (connection, channel):
                    self.prepare(connection, channel)
                    self.has_connected = True
                    while not self._stopping.is_set():
                        self._step(channel)
            except Exception as error:
                failures = 1 if self._last_success > began else failures + 1
                self._note(
                    error if isinstance(error, Problem) else self.broker.outage(cause(error))
                )
            self._stopping.wait(RECONNECTING.delay(failures))

    def _step(self, channel: Channel) -> None:
        """Carries one batch, and notes whether that worked.

        The connection stays open while the database is away. Closing it would make the broker
        deliver the messages again, and count that against their delivery limit.
        """
        try:
            self.check_open(channel)
            self.carry(channel)
        except BrokerOutage:
            raise
        except Unavailable as trouble:
            self._note(trouble)
            self._stopping.wait(0 if isinstance(trouble, QueueFull) else 0.5)
        else:
            self._note(None)

    def _note(self, trouble: Problem | None) -> None:
        """Sets `trouble`, and logs when a problem begins, changes or ends."""
        if trouble and str(trouble) != str(self.trouble):
            events.warning(f"{_culprit(trouble)}.trouble", str(trouble))
        if not trouble:
            self._last_success = time.monotonic()
            if self.trouble:
                culprit = _culprit(self.trouble)
                events.info(f"{culprit}.back", f"The {culprit} is in use again.")
        self.trouble = trouble

    def raise_lasting_trouble(self) -> None:
        """Raises the current problem if it has lasted, as a command cannot wait for ever.

        The wait is longer if the broker has been reached before, unless it cannot route requests.
        """
        if trouble := self.trouble:
            may_pass = self.has_connected and not isinstance(trouble, Unrouted)
            if time.monotonic() - self._last_success > (20 if may_pass else 1):
                raise trouble

    def stop(self) -> None:
        self._stopping.set()

    def check_open(self, channel: Channel) -> None:
        if not channel.is_open:
            raise self.broker.outage("the connection was lost")

    @property
    def has_caught_up(self) -> bool:
        return self.has_connected and not self.trouble

    @abstractmethod
    def prepare(self, connection: Connection, channel: Channel) -> None:
        """Sets up the channel of a new connection."""

    @abstractmethod
    def carry(self, channel: Channel) -> None:
        """Moves one batch, or waits a moment for one."""

    @abstractmethod
    def save(self) -> None:
        """Commits the broker's deliveries or confirmations, which stay in memory until then."""


def _culprit(trouble: Problem) -> str:
    is_of_the_database = type(trouble) is Unavailable
    return "database" if is_of_the_database else "broker"

"""Starts the threads that carry messages between the database and the AMQP broker.

Such a thread is a "carrier". The relay publishes messages, and the receiver consumes them. The
roles of the process decide which topics each carrier handles.
"""

import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from dataprovider.bus.mailbox import Topic
from dataprovider.service.registry import Role
from dataprovider.service.site import Site


class BrokerThreads:
    def __init__(self, site: Site, url: str, roles: Collection[Role]) -> None:
        from dataprovider.bus.amqp import Broker
        from dataprovider.bus.carrier import Carrier
        from dataprovider.bus.receiver import Receiver
        from dataprovider.bus.relay import Relay

        self._mailbox = site.mailbox
        broker, has_ingest = Broker(url, site.config.tenant), site.config.ingest.embedded
        consumed, self._published = [], [Topic.DEAD]
        if Role.ACQUISITION in roles:
            consumed.append(Topic.RESPONSES)
            self._published.append(Topic.REQUESTS)
        if Role.INGEST in roles and has_ingest:
            consumed.append(Topic.REQUESTS)
            self._published.append(Topic.RESPONSES)
        # Declare the queues before publishing, or the first responses would have nowhere to go.
        queues = list({*consumed, Topic.DEAD, *([Topic.REQUESTS] if has_ingest else [])})
        self._carriers: list[Carrier] = [Relay(broker, site.mailbox, queues, self._published)]
        if consumed:
            self._carriers.append(Receiver(broker, site.mailbox, consumed))
        for carrier in self._carriers:
            carrier.start()

    def wait_for_first_attempt(self) -> None:
        """Waits up to 3 seconds for each carrier to connect or fail.

        A client may publish as soon as it hears that the service has started, so the queues should
        exist by then.
        """
        deadline = time.monotonic() + 3
        for carrier in self._carriers:
            while not (carrier.has_connected or carrier.trouble) and time.monotonic() < deadline:
                time.sleep(0.01)

    @property
    def is_catching_up(self) -> bool:
        """Returns whether messages that were waiting at the broker are still to come."""
        return any(not (it.has_caught_up or it.trouble) for it in self._carriers)

    def has_received_all(self) -> bool:
        """Returns whether the messages that were waiting at the broker have all been received.

        Raises the receiver's error if that error has lasted too long for a command to wait.
        """
        receivers = self._carriers[1:]
        for carrier in receivers:
            carrier.raise_lasting_trouble()
        return all(it.has_caught_up for it in receivers)

    def is_drained(self) -> bool:
        """Returns whether every waiting message has been received, and ours have been published.

        Raises a carrier's error if that error has lasted too long for a command to wait.
        """
        for carrier in self._carriers:
            carrier.raise_lasting_trouble()
        is_up = all(it.has_caught_up for it in self._carriers)
        return is_up and not any(map(self._mailbox.to_publish, self._published))

    def close(self) -> None:
        for carrier in self._carriers:
            carrier.stop()
        deadline = time.monotonic() + 1
        for carrier in self._carriers:
            carrier.join(max(deadline - time.monotonic(), 0))


@contextmanager
def linked(site: Site, roles: Collection[Role]) -> Iterator[BrokerThreads | None]:
    """Runs the broker threads until the block ends. Yields None if the site has no broker."""
    link = BrokerThreads(site, site.config.broker, roles) if site.config.broker else None
    try:
        yield link
    finally:
        if link:
            link.close()

"""The threads that a process needs on the broker, for its roles."""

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
        # Queues exist before anything is published, or the first answers would have nowhere to go.
        queues = list({*consumed, Topic.DEAD, *([Topic.REQUESTS] if has_ingest else [])})
        self._carriers: list[Carrier] = [Relay(broker, site.mailbox, queues, self._published)]
        if consumed:
            self._carriers.append(Receiver(broker, site.mailbox, consumed))
        for carrier in self._carriers:
            carrier.start()

    def wait_for_first_attempt(self) -> None:
        """A client may publish as soon as it hears that the service has started."""
        deadline = time.monotonic() + 3
        for carrier in self._carriers:
            while not (carrier.has_connected or carrier.trouble) and time.monotonic() < deadline:
                time.sleep(0.01)

    @property
    def is_catching_up(self) -> bool:
        """Whether messages that waited at the broker are still to come."""
        return any(not (it.has_caught_up or it.trouble) for it in self._carriers)

    def has_received_all(self) -> bool:
        """Raises the trouble, if it has lasted."""
        receivers = self._carriers[1:]
        for carrier in receivers:
            carrier.raise_lasting_trouble()
        return all(it.has_caught_up for it in receivers)

    def is_drained(self) -> bool:
        """Whether all is received and published. Raises the trouble, if it has lasted."""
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
    link = BrokerThreads(site, site.config.broker, roles) if site.config.broker else None
    try:
        yield link
    finally:
        if link:
            link.close()

"""How the broker stands, for those who cannot wait for one that hangs."""

import threading
import time
from typing import NamedTuple

from dataprovider.config.settings import Config
from dataprovider.errors import Problem

_PATIENCE, _HUNG_AFTER = 0.4, 3  # seconds


class BrokerNews(NamedTuple):
    dead_letters: int = 0
    error: str | None = None


def ask(config: Config) -> BrokerNews:
    if not config.broker:
        return BrokerNews()
    from dataprovider.bus.amqp import Broker

    try:
        return BrokerNews(Broker(config.broker, config.tenant).dead_letters())
    except Problem as outage:
        return BrokerNews(error=str(outage))


class BrokerProbe:
    """One question at a time, in a thread. While it is slow, the last answer serves."""

    def __init__(self) -> None:
        self._last = self._silence = BrokerNews(error="The broker does not answer.")
        self._thread: threading.Thread | None = None
        self._asked_at, self._guard = 0.0, threading.Lock()

    def news(self, config: Config) -> BrokerNews:
        with self._guard:
            if not (self._thread and self._thread.is_alive()):
                self._thread = threading.Thread(target=self._ask, args=[config], daemon=True)
                self._asked_at = time.monotonic()
                self._thread.start()
            thread, waited = self._thread, time.monotonic() - self._asked_at
        thread.join(max(_PATIENCE - waited, 0))
        return self._silence if waited > _HUNG_AFTER and thread.is_alive() else self._last

    def _ask(self, config: Config) -> None:
        self._last = ask(config)

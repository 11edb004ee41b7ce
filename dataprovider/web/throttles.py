"""Bounds what callers with no token, or with a wrong one, can make the service do.

All of it runs in the server's event loop, so a request that waits here holds no thread.
"""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from starlette.exceptions import HTTPException

from dataprovider import events
from dataprovider.waiting import Backoff

_MOST_WAITING = 100
_WRONG_TOKEN_DELAY = Backoff(first=0.25, longest=8)
_FORGIVEN_AFTER = 600  # An address starts afresh after this many seconds with no wrong token.
_MOST_ADDRESSES = 10_000


def _too_many(text: str, seconds: int) -> HTTPException:
    return HTTPException(429, text, {"Retry-After": str(seconds)})


class Turnstile:
    """Lets only a few requests in at a time, in the order of their coming.

    A request gets a 429 if its address has `most_of_an_address` requests inside or waiting, or if
    it has waited for `patience` seconds. `what` names such requests in the message.
    """

    def __init__(self, what: str, at_once: int, most_of_an_address: int, patience: float) -> None:
        self._what, self._most_of_an_address, self._patience = what, most_of_an_address, patience
        self._places, self._present = asyncio.Semaphore(at_once), Counter[str]()

    @asynccontextmanager
    async def passed(self, address: str) -> AsyncIterator[None]:
        advice = "Try again soon, or send a token."
        if self._present[address] >= (most := self._most_of_an_address):
            raise _too_many(f"With no token, an address gets {most} {self._what} at a time.", 1)
        busy = _too_many(f"Too many {self._what} with no token are under way. {advice}", 5)
        if self._present.total() >= _MOST_WAITING:
            raise busy
        self._present[address] += 1
        try:
            try:
                await asyncio.wait_for(self._places.acquire(), self._patience)
            except TimeoutError:
                raise busy from None
            try:
                yield
            finally:
                self._places.release()
        finally:
            self._present -= Counter([address])


class WrongTokens:
    """Logs each wrong token, and answers an address more slowly with each that it sends.

    A right token is never held up, so nobody can lock out the others behind the same proxy.
    """

    def __init__(self) -> None:
        self._recent: dict[str, tuple[int, float]] = {}  # This has a count and a time, by address.
        self._waiting = Counter[str]()

    async def slow_down(self, address: str, path: str) -> None:
        """Waits before a wrong token is refused. Raises a 429 if many such answers are waiting."""
        if self._waiting[address] >= 4 or self._waiting.total() >= _MOST_WAITING:
            raise _too_many("Too many wrong tokens have come. Try again later.", 10)
        count, last = self._recent.pop(address, (0, 0))
        count = count + 1 if time.monotonic() - last < _FORGIVEN_AFTER else 1
        self._recent[address] = count, time.monotonic()
        if len(self._recent) > _MOST_ADDRESSES:
            del self._recent[next(iter(self._recent))]
        told = {"address": address, "route": path[:200], "count": count}
        events.warning("token.wrong", "A wrong token was sent.", **told)
        self._waiting[address] += 1
        try:
            await asyncio.sleep(_WRONG_TOKEN_DELAY.delay(count))
        finally:
            self._waiting -= Counter([address])

"""Limits what the threads of one process may ask of a bucket together: memory, and requests.

Many requests can be in flight. Their number shrinks when the server answers SlowDown.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from botocore.exceptions import ClientError

from dataprovider.waiting import Backoff

T = TypeVar("T")

_AFTER_SLOW_DOWN = Backoff(first=0.1, longest=2)
# A server that has only said "slow down" for this many seconds is taken to be out of order.
LONGEST_REFUSAL = 20


class Allowance:
    """An amount that threads share, such as bytes of memory. `total` may change at any time."""

    def __init__(self, total: float) -> None:
        self.total = total
        self._taken = 0
        self._changed = threading.Condition()

    @contextmanager
    def holding(self, amount: int, wait: bool = True) -> Iterator[bool]:
        """Takes the amount until the block ends. With no `wait`, gives False if it is not free.

        An amount that is larger than the total is given once nothing else is taken.
        """
        with self._changed:
            is_given = self._changed.wait_for(
                lambda: not self._taken or self._taken + amount <= self.total, None if wait else 0
            )
            self._taken += amount if is_given else 0
        try:
            yield is_given
        finally:
            with self._changed:
                self._taken -= amount if is_given else 0
                self._changed.notify_all()


class Throttle:
    """Keeps at most `connections` requests in flight, and fewer while the server asks for that.

    As TCP does, it halves the number when the server refuses, and raises it slowly afterwards.
    botocore's adaptive mode would do likewise, but it has one count of tries for all failures. So
    enough tries for a busy server would make a dead one hold a batch up for minutes.
    """

    def __init__(self, connections: int) -> None:
        self._most, self._in_flight = connections, Allowance(connections)
        self._halved_at = self._last_success = 0.0

    def send(self, request: Callable[[], T]) -> T:
        """Returns the request's result, sending it again for as long as others get through."""
        first_sent, refusals = time.monotonic(), list[ClientError]()
        while True:
            with self._in_flight.holding(1):
                sent = time.monotonic()
                if refusals and sent - max(first_sent, self._last_success) > LONGEST_REFUSAL:
                    raise refusals[-1]
                try:
                    result = request()
                except ClientError as error:
                    if not _asks_to_slow_down(error):
                        raise
                    refusals.append(error)
                    self._halve(sent)
                else:
                    self._last_success, limit = time.monotonic(), self._in_flight.total
                    self._in_flight.total = min(limit + 1 / limit, self._most)
                    return result
            time.sleep(_AFTER_SLOW_DOWN.delay(len(refusals)))

    def _halve(self, sent: float) -> None:
        # The requests that were in flight together are refused together, and count as one refusal.
        if sent > self._halved_at:
            self._halved_at = time.monotonic()
            self._in_flight.total = max(self._in_flight.total / 2, 1)


def _asks_to_slow_down(error: ClientError) -> bool:
    status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    code = error.response.get("Error", {}).get("Code")
    return bool(code == "SlowDown" or status == 429)

"""How work waits: a back-off after failures, and a probe for a question that may hang.

Two more parts of this vocabulary need the database. `db/due.py` finds the work that is due, and
`db/claims.py` shares it among workers.
"""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Backoff:
    """A delay in seconds, which doubles with each failure until it reaches `longest`."""

    first: float
    longest: float

    def delay(self, failures: int) -> float:
        """Returns how long to wait after this many failures in a row. The first counts as 1."""
        doublings = min(failures - 1, 60)  # A higher power could overflow a float.
        return min(self.first * 2.0**doublings, self.longest)

    def delay_after_waiting(self, seconds: float) -> float:
        """Returns the next delay for work that keeps no count of its failures, only its age.

        Waiting as long again as the work has waited so far doubles the delay too.
        """
        return min(max(seconds, self.first), self.longest)


class Probe(Generic[T]):
    """Asks a question that may hang, such as one to a broker or a mount, from a thread.

    Only one question is under way at a time, so a hung mount costs one thread however often it is
    asked. While a question is slow, the answer to the one before stays in `answer`.
    """

    def __init__(self) -> None:
        self.answer: T | None = None
        self._guard = threading.Lock()
        self._thread: threading.Thread | None = None
        self._asked_at = 0.0

    def ask(self, question: Callable[[], T]) -> None:
        """Starts the question, unless an earlier one is still unanswered. It does not wait."""

        def keep_the_answer() -> None:
            self.answer = question()

        with self._guard:
            if not self._is_under_way():
                self._asked_at = time.monotonic()
                self._thread = threading.Thread(target=keep_the_answer, daemon=True)
                self._thread.start()

    def wait(self, patience: float) -> T | None:
        """Returns the latest answer, once the question is answered or is `patience` seconds old."""
        with self._guard:
            thread, age = self._thread, time.monotonic() - self._asked_at
        if thread:
            thread.join(max(patience - age, 0))
        return self.answer

    def has_hung_for(self, seconds: float) -> bool:
        return self._is_under_way() and time.monotonic() - self._asked_at > seconds

    def _is_under_way(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

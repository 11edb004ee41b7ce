"""Cuts work into batches, spreads it over threads, and lets it be interrupted."""

import gc
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# These three limit the size of one batch.
MOST_ITEMS = 1000
MOST_BYTES = 1024**3
MOST_SECONDS = 1.0
LARGE_FILE = 1024**2  # For a smaller file, a thread costs more time than it saves.
THREADS = min(8, 2 * (os.cpu_count() or 1))


class Interrupted(BaseException):
    """The work was asked to stop.

    This is not an Exception, so that it is never caught and recorded as the failure of an item.
    """


class Stop(threading.Event):
    """A request to stop, which long loops check between steps.

    A Stop that is made `within` another also counts as requested when the outer one is.
    """

    def __init__(self, within: "Stop | None" = None) -> None:
        super().__init__()
        self._within = within

    def check(self) -> None:
        """Raises Interrupted if a stop has been requested."""
        if self.is_set() or (self._within is not None and self._within.is_requested()):
            raise Interrupted

    def is_requested(self) -> bool:
        return self.is_set() or (self._within is not None and self._within.is_requested())

    def sleep(self, seconds: float) -> None:
        """Sleeps, then calls `check`. Setting this Stop ends the sleep; an outer Stop does not."""
        self.wait(max(seconds, 0))
        self.check()


_current: ContextVar[Stop | None] = ContextVar("stop", default=None)
_NEVER = Stop()


def current_stop() -> Stop:
    """Returns the Stop of this thread's work, for code that is not passed one, such as plugins.

    Outside `stoppable_by`, it returns a new Stop that nothing will set.
    """
    return _current.get() or _NEVER


@contextmanager
def stoppable_by(stop: Stop) -> Iterator[None]:
    before = _current.set(stop)
    try:
        yield
    finally:
        _current.reset(before)


class BatchSize:
    """A batch size that adapts, so that slow plugins still commit every second or so."""

    def __init__(self, least: int = 0) -> None:
        self._size, self._least = 16, least

    @property
    def size(self) -> int:
        return min(max(self._size, self._least), MOST_ITEMS)

    @contextmanager
    def timing(self, count: int) -> Iterator[None]:
        """Times a batch of `count` items, and sizes the next to take about `MOST_SECONDS`."""
        started = time.monotonic()
        yield
        if count:
            fitting = MOST_SECONDS * count / max(time.monotonic() - started, 1e-6)
            self._size = max(THREADS, min(int(fitting), 128 * count + self.size))


def batched(items: Iterable[T], size: int | None = None) -> Iterator[list[T]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size or MOST_ITEMS)):
        yield batch


def one_ahead(items: Iterator[T], work: Callable[[T], R]) -> Iterator[tuple[T, R]]:
    """Yields each item with the result of `work`, which runs while the next item is produced."""
    with ThreadPoolExecutor(1) as pool:
        item = next(items, None)
        while item is not None:
            result = pool.submit(work, item)
            following = next(items, None)
            yield item, result.result()
            item = following


def within_bytes(items: Iterable[T], size_of: Callable[[T], int], most: int = 0) -> list[T]:
    """Returns the leading items, up to and including the one that brings the total to `most`.

    The first item is therefore taken whatever its size. If `most` is 0, `MOST_BYTES` is used.
    """
    taken, total = [], 0
    for item in items:
        taken.append(item)
        total += size_of(item)
        if total >= (most or MOST_BYTES):
            break
    return taken


def by_bytes(items: Iterable[T], size_of: Callable[[T], int], most: int) -> Iterator[list[T]]:
    """Yields all the items, in batches of about `most` bytes."""
    remaining = iter(items)
    while batch := within_bytes(remaining, size_of, most):
        yield batch


def for_each(
    items: Sequence[T], work: Callable[[T], None], is_slow: Callable[[T], bool], threads: int = 0
) -> None:
    """Calls `work` on the slow items in a thread pool, and meanwhile on the others here.

    By default the pool's size follows the number of cores. Give `threads` for work that waits on a
    network.
    """
    slow: list[T] = []
    quick: list[T] = []
    for item in items:
        (slow if is_slow(item) else quick).append(item)
    pool = ThreadPoolExecutor(threads or THREADS)
    try:
        started = [pool.submit(work, item) for item in slow]
        for item in quick:
            work(item)
        for future in started:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def in_order(items: Iterable[T], work: Callable[[T], R], threads: int) -> Generator[R, None, None]:
    """Yields the result of `work` on each item, in order, with so many items under way at a time.

    It takes items only as it has room for them, so a long series needs little memory. With one
    thread, all the work is done in the caller's.
    """
    if threads == 1:
        yield from map(work, items)
        return
    pool, started = ThreadPoolExecutor(threads), deque[Future[R]]()
    try:
        for item in items:
            started.append(pool.submit(work, item))
            if len(started) >= threads:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def favour_throughput() -> None:
    """Tunes the interpreter for batch work. Call it once the imports are done."""
    gc.freeze()
    # Collect seldom within a batch, but still before garbage piles up.
    gc.set_threshold(20_000, 2, 2)
    # A thread that does I/O may wait this long for the GIL after each call.
    sys.setswitchinterval(0.001)

"""How work is cut into batches, spread over threads, and interrupted."""

import gc
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

MOST_ITEMS = 1000
MOST_BYTES = 1024**3
MOST_SECONDS = 1.0
LARGE_FILE = 1024**2  # below this, threads cost more than they bring
THREADS = min(8, 2 * (os.cpu_count() or 1))


class Interrupted(BaseException):
    """Work was asked to stop. Not an Exception, so that no item is blamed for it."""


class Stop(threading.Event):
    """A request to stop, which long loops look at between steps."""

    def __init__(self, within: "Stop | None" = None) -> None:
        super().__init__()
        self._within = within

    def check(self) -> None:
        if self.is_set() or (self._within is not None and self._within.is_requested()):
            raise Interrupted

    def is_requested(self) -> bool:
        return self.is_set() or (self._within is not None and self._within.is_requested())

    def sleep(self, seconds: float) -> None:
        self.wait(max(seconds, 0))
        self.check()


_current: ContextVar[Stop | None] = ContextVar("stop", default=None)


def current_stop() -> Stop:
    """That of the work in this thread, for plugins, which are not handed one."""
    return _current.get() or Stop()


@contextmanager
def stoppable_by(stop: Stop) -> Iterator[None]:
    before = _current.set(stop)
    try:
        yield
    finally:
        _current.reset(before)


class BatchSize:
    """A batch size that adapts, so that slow plugins still commit every second or so."""

    def __init__(self) -> None:
        self._size = 16

    @property
    def size(self) -> int:
        return min(self._size, MOST_ITEMS)

    @contextmanager
    def timing(self, count: int) -> Iterator[None]:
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
    """Each item with the result of its work, which a thread does while the next item is made."""
    with ThreadPoolExecutor(1) as pool:
        item = next(items, None)
        while item is not None:
            result = pool.submit(work, item)
            following = next(items, None)
            yield item, result.result()
            item = following


def within_bytes(items: Iterable[T], size_of: Callable[[T], int], most: int = 0) -> list[T]:
    """The leading items that fill a batch. The first is taken whatever its size."""
    taken, total = [], 0
    for item in items:
        taken.append(item)
        total += size_of(item)
        if total >= (most or MOST_BYTES):
            break
    return taken


def by_bytes(items: Iterable[T], size_of: Callable[[T], int], most: int) -> Iterator[list[T]]:
    remaining = iter(items)
    while batch := within_bytes(remaining, size_of, most):
        yield batch


def for_each(items: Sequence[T], work: Callable[[T], None], is_slow: Callable[[T], bool]) -> None:
    """Works on the slow items in threads, and on the others meanwhile in this one."""
    slow: list[T] = []
    quick: list[T] = []
    for item in items:
        (slow if is_slow(item) else quick).append(item)
    pool = ThreadPoolExecutor(THREADS)
    try:
        started = [pool.submit(work, item) for item in slow]
        for item in quick:
            work(item)
        for future in started:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def favour_throughput() -> None:
    """Tunes the interpreter for batches, once the imports are done."""
    gc.freeze()
    gc.set_threshold(20_000, 2, 2)  # seldom within a batch, but before garbage piles up
    sys.setswitchinterval(0.001)  # a thread that does I/O waits this long after each call

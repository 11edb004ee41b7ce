"""Counts for pages that must answer at once, however large the archive is."""

import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")

QUICK = 0.025  # seconds


@dataclass
class _Kept:
    value: Any
    took: float
    fresh_until: float


class RecentCounts:
    """What is quick to count is always counted.

    Otherwise a page gets the last result while a thread makes the next, which the page's own
    refresh then picks up.
    """

    def __init__(self) -> None:
        self._kept: dict[Hashable, _Kept] = {}

    def get(self, key: Hashable, count: Callable[[], T], patience: float = QUICK) -> T:
        if (kept := self._kept.get(key)) is None or kept.took <= patience:
            return self._count(key, count)
        if time.monotonic() > kept.fresh_until:
            kept.fresh_until = float("inf")
            threading.Thread(target=self._renew, args=(key, count), daemon=True).start()
        value: T = kept.value
        return value

    def _renew(self, key: Hashable, count: Callable[[], object]) -> None:
        try:
            self._count(key, count)
        except Exception:
            self._kept.pop(key, None)  # so that the next page meets the failure, and shows it

    def _count(self, key: Hashable, count: Callable[[], T]) -> T:
        started = time.monotonic()
        value = count()
        if (took := time.monotonic() - started) > QUICK:
            self._kept[key] = _Kept(value, took, time.monotonic() + 5 * took)
        else:
            self._kept.pop(key, None)
        return value

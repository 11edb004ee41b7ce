"""Counts for pages that must answer at once, however large the archive is.

The slow counts, as pages and the metrics share them. In a small archive, none is kept.
"""

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import func, select

from dataprovider.acquisition.ledger.entry import entries
from dataprovider.acquisition.products.product import products
from dataprovider.archive.catalogue.tables import aips
from dataprovider.ingest.request import requests
from dataprovider.service.site import Site
from dataprovider.service.status import Counting
from dataprovider.waiting import Probe

T = TypeVar("T")

QUICK = 0.025  # seconds

PATIENT = 0.2  # seconds, for a program: it can wait longer than a page, and asks less often
_SMALL = 20_000  # rows
_HIGHEST_IDS = select(
    *(select(func.max(it.c.id)).scalar_subquery() for it in (entries, products, requests, aips))
)


@dataclass
class _Kept:
    value: Any
    took: float
    fresh_until: float
    renewal: Probe[None] = field(default_factory=Probe)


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
            kept.renewal.ask(partial(self._renew, key, count))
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


_recent = RecentCounts()


def recent(site: Site, key: Hashable, count: Callable[[], T], patience: float = QUICK) -> T:
    (highest,) = site.db.rows(_HIGHEST_IDS)
    return (
        count() if max(it or 0 for it in highest) <= _SMALL else _recent.get(key, count, patience)
    )


def of(site: Site, patience: float = QUICK) -> Counting:
    return Counting(site, lambda key, count: recent(site, key, count, patience))

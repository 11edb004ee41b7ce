"""A cache of slow counts, so that pages answer at once however large the archive is.

The dashboard, the STAC API and the metrics share the cache. A small archive does not use it.
"""

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import func, select

from dataprovider.acquisition.ledger.entry import entries
from dataprovider.acquisition.products.product import products
from dataprovider.archive.catalogue import paging
from dataprovider.archive.catalogue.search import Search
from dataprovider.archive.catalogue.sight import Sight
from dataprovider.archive.catalogue.tables import aips
from dataprovider.ingest.request import requests
from dataprovider.service.site import Site
from dataprovider.service.status import Counting
from dataprovider.waiting import Probe

T = TypeVar("T")

# A page waits for a count that takes up to this many seconds. A slower count is cached.
QUICK = 0.025
# This is the wait for a program, which can wait longer than a page and asks less often.
PATIENT = 0.2
# An archive is small while no table in `_HIGHEST_IDS` has had more rows than this.
_SMALL = 20_000
_HIGHEST_IDS = select(
    *(
        select(func.max(table.c.id)).scalar_subquery()
        for table in (entries, products, requests, aips)
    )
)


@dataclass
class _Kept:
    value: Any
    took: float
    fresh_until: float
    renewal: Probe[None] = field(default_factory=Probe)


class RecentCounts:
    """Caches the results of slow counts. A quick count is made afresh each time.

    For a slow count, a page gets the last result while a thread counts again. The page's own
    refresh then picks up the new result. A result stays fresh for five times as long as it took.
    """

    def __init__(self) -> None:
        self._kept: dict[Hashable, _Kept] = {}

    def get(self, key: Hashable, count: Callable[[], T], patience: float = QUICK) -> T:
        """Returns the cached result if counting took over `patience` seconds, or else counts."""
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
            # With nothing cached, the next page counts for itself, and so shows the failure.
            self._kept.pop(key, None)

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
    """Returns the result of `count`, which in a large archive may be cached under `key`."""
    (highest,) = site.db.rows(_HIGHEST_IDS)
    return (
        count()
        if max(row_id or 0 for row_id in highest) <= _SMALL
        else _recent.get(key, count, patience)
    )


def of(site: Site, patience: float = QUICK) -> Counting:
    """Returns a `Counting` for the site that takes its slow counts from the cache."""
    return Counting(site, lambda key, count: recent(site, key, count, patience))


def extent_of(
    site: Site, collection: str, placements: list[str], sight: Sight | None, patience: float
) -> paging.Extent | None:
    count = partial(paging.extent, site.db, Search(placements=placements, sight=sight))
    return recent(site, ("extent", collection, sight), count, patience)

"""The slow counts, as pages and the metrics share them. In a small archive, none is kept."""

from collections.abc import Callable, Hashable
from typing import TypeVar

from sqlalchemy import func, select

from dataprovider.acquisition.ledger.entry import entries
from dataprovider.acquisition.products.product import products
from dataprovider.archive.catalogue.tables import aips
from dataprovider.ingest.request import requests
from dataprovider.service.overview import Counting
from dataprovider.service.site import Site
from dataprovider.web.recent_counts import QUICK, RecentCounts

T = TypeVar("T")

PATIENT = 0.2  # seconds, for a program: it can wait longer than a page, and asks less often
_SMALL = 20_000  # rows
_HIGHEST_IDS = select(
    *(select(func.max(it.c.id)).scalar_subquery() for it in (entries, products, requests, aips))
)
_recent = RecentCounts()


def recent(site: Site, key: Hashable, count: Callable[[], T], patience: float = QUICK) -> T:
    (highest,) = site.db.rows(_HIGHEST_IDS)
    return (
        count() if max(it or 0 for it in highest) <= _SMALL else _recent.get(key, count, patience)
    )


def of(site: Site, patience: float = QUICK) -> Counting:
    return Counting(site, lambda key, count: recent(site, key, count, patience))

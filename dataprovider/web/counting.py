"""The slow counts, as pages and the metrics share them."""

from functools import partial

from dataprovider.service.overview import Counting
from dataprovider.service.site import Site
from dataprovider.web.recent_counts import RecentCounts

recent = RecentCounts()


def of(site: Site) -> Counting:
    return Counting(site, recent.get)


def for_metrics(site: Site) -> Counting:
    """A scrape can wait longer than a page, and is not repeated as soon."""
    return Counting(site, partial(recent.get, patience=0.2))

"""The slow counts, as pages and the metrics keep them."""

from dataprovider.service.overview import Counting
from dataprovider.service.site import Site
from dataprovider.web.recent_counts import RecentCounts

recent = RecentCounts()
_scraped = RecentCounts(quick=0.3)  # a scrape can wait longer, and is not refreshed as soon


def of(site: Site) -> Counting:
    return Counting(site, recent.get)


def for_metrics(site: Site) -> Counting:
    return Counting(site, _scraped.get)

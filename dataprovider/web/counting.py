"""The slow counts, as pages and the metrics share them."""

from dataprovider.service.overview import Counting
from dataprovider.service.site import Site
from dataprovider.web.recent_counts import RecentCounts

recent = RecentCounts()


def of(site: Site) -> Counting:
    return Counting(site, recent.get)

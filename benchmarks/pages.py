"""The dashboard's pages and the metrics, as a service that has just started answers them."""

import statistics
import time
from datetime import UTC, datetime

_PAGES = """
    / /ui/chains/1 /ui/chains/1?sort=name /ui/chains/1?sip=INGESTED&sort=-name /ui/chains/1?failed=1
    /ui/chains/1?span=year /ui/chains/1?day={today} /ui/chains/1?day=2020-01-01 /ui/chains/1/files
    /ui/chains/1/files?sort=name /ui/chains/1/files?state=INVALID /ui/products/500 /ui/ingest
    /ui/ingest?sort=name /ui/archive /ui/archive?sort=name /ui/storages
"""


def times(web):
    """Seconds for each: at the first visit, and the median of five more, a second apart."""
    today = datetime.now(UTC).date()
    paths = [*_PAGES.format(today=today).split(), "/metrics"]
    taken = {path: [] for path in paths}
    for _ in range(6):
        for path in paths:
            taken[path].append(web.get(path).raise_for_status().elapsed.total_seconds())
        time.sleep(1)
    return {path: (first, statistics.median(rest)) for path, (first, *rest) in taken.items()}

"""Lists the files in scan paths that no chain takes.

The database keeps only their number, so this module scans the paths again.
"""

from collections.abc import Iterator
from contextlib import nullcontext

from dataprovider.acquisition.context import Site
from dataprovider.acquisition.run import chain_lock
from dataprovider.acquisition.scan import in_worker, since
from dataprovider.acquisition.scan.scan import PathScan
from dataprovider.batches import Stop
from dataprovider.formats.json import Json
from dataprovider.names import as_text


def of_chains(site: Site, names: list[str], stop: Stop) -> Iterator[Json]:
    said: set[tuple[str, str]] = set()
    for name in names:
        chain, own = site.config.chain(name), set[tuple[str, str]]()
        for date in since.dates_of(site.db, name, chain):
            scan = PathScan(site.config, date, stop)
            scan.notes.lists_all = True
            writes_files = chain.files[date.kind].scan.needs("scan")
            with chain_lock(site.db, name, patience=10) if writes_files else nullcontext():
                for _ in in_worker.in_batches(site, scan, date, None, stop):
                    stop.check()
            own.update(scan.notes.left_out, scan.notes.problems)
        # Chains may share a folder, so list each path only once.
        earlier = {path for path, _ in said}
        for path, reason in sorted(pair for pair in own if pair[0] not in earlier):
            yield {"path": as_text(path), "reason": as_text(reason), "chain": name}
        said |= own

"""Spreads the checks of `verify` over the workers."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice

from dataprovider.archive.care.check import Brief, Inspected, Inspection
from dataprovider.batches import Stop
from dataprovider.service.site import Site


def inspect_all(
    site: Site, stop: Stop, batches: Iterable[list[int]], brief: Brief
) -> Iterator[Inspected]:
    jobs = (partial(_inspect, ids, brief) for ids in batches)
    if len(first := list(islice(jobs, 2))) < 2:
        return (job(site, stop) for job in first)
    return site.workers.run_each(chain(first, jobs), "verify", stop)


def _inspect(ids: list[int], brief: Brief, site: Site, stop: Stop) -> Inspected:
    return Inspection(site.custody, brief, stop, site.read_on_server).of(ids)

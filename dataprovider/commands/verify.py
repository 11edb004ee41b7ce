"""`verify`: reads the stored copies again, in the workers, and repairs them if told to."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice

from dataprovider.archive import write_back
from dataprovider.archive.care.check import Checker, CheckOptions, CheckResult
from dataprovider.archive.care.verify import Verification
from dataprovider.archive.catalogue.search import Search
from dataprovider.archive.catalogue.tables import Version
from dataprovider.archive.copies import Finding
from dataprovider.batches import Stop
from dataprovider.db.queries import count
from dataprovider.errors import NotFound
from dataprovider.ingest import unfinished
from dataprovider.service import health
from dataprovider.service.site import Site


class Verify:
    """The verification of the chosen versions. Iterate over `findings`, then call `finish`.

    `new_storages` names the storages that the operator accepts although they have no identity file.
    """

    def __init__(
        self, site: Site, chosen: Search, repair: bool, new_storages: list[str], stop: Stop
    ) -> None:
        self._site, self._chosen, self._repair, self._stop = site, chosen, repair, stop
        site.ownership.survey()
        for name in new_storages:
            site.ownership.accept_as_new(name)
            site.ownership.advance(name, may_be_older=True, reopens=True)
        under_way = partial(unfinished.under_way, site.db)
        self.verification = Verification(site.ownership, repair, stop, under_way)
        self.total = count(site.db, Version, *chosen.conditions(site.db))
        if not self.total and not chosen.chooses_everything:
            raise NotFound("No AIP matches, so nothing was checked. See `dataprovider aips`.")

    def findings(self, progress: Callable[[], None]) -> Iterator[Finding]:
        check = partial(_check_in_workers, self._site, self._stop)
        return self.verification.findings(self._chosen, check, progress)

    def finish(self) -> None:
        """Writes the findings to the histories in the storages, and sends the notices."""
        if self._repair:
            self._site.ownership.accept_older()
        write_back.write_all(self._site.ownership, self._stop)
        health.wind_up(self._site, self._stop)


def _check_in_workers(
    site: Site, stop: Stop, batches: Iterable[list[int]], options: CheckOptions
) -> Iterator[CheckResult]:
    """Yields the result of each batch. A single batch is checked here, with no worker."""
    jobs = (partial(_check, ids, options) for ids in batches)
    if len(first := list(islice(jobs, 2))) < 2:
        return (job(site, stop) for job in first)
    return site.workers.run_each(chain(first, jobs), "verify", stop)


def _check(ids: list[int], options: CheckOptions, site: Site, stop: Stop) -> CheckResult:
    return Checker(site.ownership, options, stop, site.read_on_server).of(ids)

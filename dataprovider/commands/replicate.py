"""`replicate`: adds verified copies of the chosen versions in another storage."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from dataprovider.archive import write_back
from dataprovider.archive.care.replicate import Replica, Replication
from dataprovider.archive.catalogue.search import Search
from dataprovider.archive.catalogue.tables import Version
from dataprovider.archive.deletion import remove
from dataprovider.batches import Stop
from dataprovider.db.queries import count
from dataprovider.errors import NotFound
from dataprovider.ingest import unfinished
from dataprovider.service.site import Site


class Replicate:
    """The copying of versions to one storage. Iterate over `replicas`, then call `finish`."""

    def __init__(self, site: Site, chosen: Search, storage: str, stop: Stop) -> None:
        self._site, self._stop = site, stop
        self._chosen = replace(chosen, all_versions=True)
        site.take_ownership()
        is_filtered = not self._chosen.chooses_everything
        if is_filtered and not count(site.db, Version, *self._chosen.conditions(site.db)):
            raise NotFound("No AIP matches, so nothing was copied. See `dataprovider aips`.")
        self.was_retired = storage in site.storages.retired()
        under_way = partial(unfinished.under_way, site.db)
        self._replication = Replication(site.ownership, storage, stop, under_way)
        self.total = count(site.db, Version, *self._replication.conditions(self._chosen))

    def replicas(self) -> Iterator[Replica]:
        """Copies the versions that the storage lacks, and yields each with its outcome."""
        return self._replication.run(self._chosen)

    def finish(self) -> list[str]:
        """Writes the revised records. Returns the reasons why some must wait for a later run."""
        remove.remove_all_due(self._site.ownership, self._site.evidence, self._stop)
        return write_back.write_all(self._site.ownership, self._stop)

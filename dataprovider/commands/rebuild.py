"""`rebuild`: restores the catalogue, the requests and the products from the storages.

The command, in `cli/rebuild.py`, calls `prepare` and then goes through `SiteRebuild.findings`.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from dataprovider.acquisition.products.rebuild import restore_products
from dataprovider.archive import collections, retention, write_back
from dataprovider.archive.care import retire
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Version
from dataprovider.archive.copies import Finding
from dataprovider.archive.deletion import remove
from dataprovider.archive.errors import Refusal
from dataprovider.archive.rebuild import Rebuild
from dataprovider.batches import Stop
from dataprovider.ingest import deletion, recovery, unfinished
from dataprovider.ingest.rebuild import restore_requests
from dataprovider.service import tasks
from dataprovider.service.own_archive import as_archived
from dataprovider.service.site import Site


class SiteRebuild:
    """The rebuild of a site's database.

    It can be cut short and run again, because the site may write only once the rebuild is complete.
    """

    def __init__(self, site: Site, stop: Stop) -> None:
        self._site, self._stop = site, stop
        site.start_workers()
        self.rebuild = Rebuild(site.ownership, stop, partial(unfinished.under_way, site.db))

    def findings(self, progress: Callable[[], None]) -> Iterator[Finding]:
        """Carries out the rebuild, and yields the faults that it finds in the storages."""
        site = self._site
        unfinished.note_abandoned(site.db, site.storages)
        # A database from a backup may hold requests that were answered since.
        for task in list(tasks.of_new_requests(site)):
            while task.take(site, self._stop):
                self._stop.check()
        # A restored database may have a confirmation that has since been overtaken.
        retention.forget(site.db)
        yield from self.rebuild.findings(progress)
        for name in {old for chain in site.config.chains.values() for old in chain.formerly}:
            if site.config.was_split(name):
                collections.share_out(site.db, site.config, name)
        for rows in catalogue.all_rows(site.db):
            self._stop.check()
            self._restore(rows)
            progress()
        if self.rebuild.is_complete:
            identities = self.rebuild.identities
            site.ownership.catch_up(
                identities, retire.after_a_rebuild(site.db, identities.values())
            )
            site.take_ownership()
            recovery.recover_due(site.ownership, self._stop)
            while remove.remove_due(site.ownership, site.evidence, self._stop):
                progress()
            write_back.write_all(site.ownership, self._stop)

    def _restore(self, rows: list[Version]) -> None:
        """Restores the requests and products of these versions, and finishes their REPLACEs."""
        db = self._site.db
        found = [(record, row) for row in rows if (record := catalogue.record_in(row))]
        restore_requests(db, [(record, not row.record) for record, row in found])
        restore_products(db, self._site.config, list(filter(None, map(as_archived, rows))))
        live = {
            (record.provider_id, record.version): record.undeleted_at or record.stored_at
            for record, row in found
            if row.record
        }
        for record in (record for record, row in found if row.record):
            # If a version that this record replaces is still live, the REPLACE was cut short. A
            # version that was stored or undeleted after this record is left alone.
            stored = {
                version: live.get((record.provider_id, version), math.inf)
                for version in record.replaces
            }
            if left := [version for version, at in stored.items() if at <= record.stored_at]:
                with db.write("ingest") as connection:
                    deletion.replace_by(connection, record, left, self._site.config)


def prepare(site: Site, lost_among: Callable[[list[str]], list[str]], takes_over: bool) -> None:
    """Checks who owns the storages before a rebuild, and gives up the ones that are lost.

    `lost_among` is given the storages' names, and returns those that the operator declares lost.
    With `takes_over`, a storage may belong to another site.
    """
    ownership, identities = site.ownership, []
    for name in site.storages.names:
        with suppress(Refusal):  # The rebuild will report a storage that cannot be read.
            if identity := site.storages.identity(name):
                identities.append(identity)
    if not takes_over:
        for identity in identities:
            ownership.require_ours(identity.storage, identity)
    for name in lost_among([*site.storages.names, *ownership.unread_storages(identities)]):
        (ownership.accept_as_new if name in site.storages.names else ownership.give_up)(name)

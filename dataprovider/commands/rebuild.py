"""`rebuild`: brings the catalogue, the requests and the products up to what the storages hold."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from dataprovider.acquisition.products.rebuild import restore_products
from dataprovider.archive import write_back
from dataprovider.archive.care import retire
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Version
from dataprovider.archive.copies import Finding
from dataprovider.archive.deletion import remove
from dataprovider.archive.errors import Refusal
from dataprovider.archive.rebuild import Rebuild
from dataprovider.batches import Stop
from dataprovider.errors import Behind, Unavailable
from dataprovider.ingest import deletion, recovery, unfinished
from dataprovider.ingest.rebuild import restore_requests
from dataprovider.service import tasks
from dataprovider.service.own_archive import as_archived
from dataprovider.service.site import Site


class SiteRebuild:
    """It can be cut short and run again: the site may write only once all is done."""

    def __init__(self, site: Site, stop: Stop) -> None:
        self._site, self._stop = site, stop
        site.start_workers()
        self.rebuild = Rebuild(site.ownership, stop, partial(unfinished.under_way, site.db))

    def findings(self, progress: Callable[[], None]) -> Iterator[Finding]:
        site = self._site
        unfinished.note_abandoned(site.db, site.storages)
        # A database from a backup may hold requests that were answered since.
        for task in list(tasks.of_new_requests(site, tasks.Where.HERE)):
            while task.take(site, self._stop):
                self._stop.check()
        yield from self.rebuild.findings(progress)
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
        db = self._site.db
        found = [(record, row) for row in rows if (record := catalogue.record_in(row))]
        restore_requests(db, [(record, not row.record) for record, row in found])
        restore_products(db, self._site.config, [as_archived(record, row) for record, row in found])
        live = {
            (it.provider_id, it.version): it.undeleted_at or it.stored_at
            for it, row in found
            if row.record
        }
        for record in (record for record, row in found if row.record):
            # A REPLACE that was cut short. A later record under such a number is not its business.
            stored = {it: live.get((record.provider_id, it), math.inf) for it in record.replaces}
            if left := [version for version, at in stored.items() if at <= record.stored_at]:
                with db.write("ingest") as connection:
                    deletion.replace_by(connection, record, left, self._site.config)


def prepare(site: Site, lost_among: Callable[[list[str]], list[str]], takes_over: bool) -> None:
    """Before a rebuild. `lost_among` chooses the storages that the operator gives up as lost."""
    ownership, identities = site.ownership, []
    for name in site.storages.names:
        with suppress(Refusal):  # the rebuild reports it
            if identity := site.storages.identity(name):
                identities.append(identity)
    for identity in () if takes_over else identities:
        ownership.require_ours(identity.storage, identity)
    for name in lost_among([*site.storages.names, *ownership.unread_storages(identities)]):
        (ownership.accept_as_new if name in site.storages.names else ownership.give_up)(name)


def doubt(site: Site) -> str | None:
    """Why the catalogue may lack something, for a command that only reads it."""
    try:
        site.ownership.survey()
    except Behind as behind:
        return str(behind)
    except Unavailable:
        return None
    if unfinished.are_any_abandoned(site.db):
        return (
            "A deposit was cut short, or the database is from a backup. Run `dataprovider "
            "rebuild` or `dataprovider run`, which list what it stored."
        )
    return None

"""`delete` and `undelete`: withdraw one version of a product, and bring it back."""

from collections.abc import Callable, Iterator
from functools import partial

from sqlalchemy import select

from dataprovider.acquisition.folders.inventory import inventory_of
from dataprovider.acquisition.products import assembly, contents
from dataprovider.acquisition.reports import listing
from dataprovider.acquisition.states import SipState
from dataprovider.archive import write_back
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Version
from dataprovider.archive.deletion import queue, remove
from dataprovider.archive.record import Record, StoredFile
from dataprovider.batches import Stop
from dataprovider.bus.mailbox import messages
from dataprovider.content import checksums
from dataprovider.db import rows
from dataprovider.errors import BadInput, Busy, NotFound
from dataprovider.formats import json
from dataprovider.ingest import deletion
from dataprovider.ingest.request import requests, requests_with_bodies
from dataprovider.ingest.request_states import RequestState
from dataprovider.names import first_few, path_of
from dataprovider.oais import file_tree
from dataprovider.oais.acquired import AcquiredProduct
from dataprovider.oais.content import locations_of
from dataprovider.service import registry, tasks
from dataprovider.service.driver import Driver, driving
from dataprovider.service.registry import Role
from dataprovider.service.site import Site

# This is the checksum of a file that a delivery needs, and the paths where that file should be.
_Wanted = tuple[str, tuple[str, ...]]

_AT_REST = (SipState.INGESTED, SipState.IGNORED, SipState.DELETED, SipState.DISMISSED)
_WAITING = (RequestState.GRANTED, RequestState.WAITING_VERSIONING_MODE)


Warn = Callable[[str], None]


class Delete:
    """The deletion of the version that an operator has named.

    Nothing changes until `carry_out`, so the caller can first show `record` and ask.
    """

    def __init__(self, site: Site, name: str, purge: bool) -> None:
        site.require_ingest()
        site.take_ownership()
        self._site = site
        self.record, self._kept = _find(site, name, purge)
        # The version can be undeleted for this many seconds.
        self.keep = 0 if purge else site.config.keep_deleted

    def carry_out(self, stop: Stop) -> float | None:
        """Returns until when the version can be undeleted, or None if it is gone for good."""
        site = self._site
        if self._kept:
            deletion.purge(site.ownership, self._kept)
        else:
            _require_no_file_is_needed(site, self.record)
            deletion.delete(site.ownership, self.record, self.keep)
        rows = catalogue.named(site.db, self.record.urn)
        kept_until = next((row.kept_until for row in rows if row.kept_until), None)
        remove.remove_all_due(site.ownership, site.evidence, stop)
        return kept_until

    def finish(self, stop: Stop, warn: Warn) -> None:
        """Lets acquisition learn of the deletion, and warns of any bytes that are still stored."""
        site = self._site
        with driving(site) as driver:
            _finish_waiting_requests(driver, stop, warn)
        for storage in site.storages.remote.intersection(self.record.storages):
            if remark := site.storages.remark_on_removal(storage):
                warn(remark)
        if queue.pending(site.db) & set(self.record.all_places()):
            warn("Some of its files are still to be removed: a later run will do that.")
            if reason := queue.held_up(site.db)[1]:
                warn(reason)


def undelete(
    site: Site, name: str, stop: Stop, warn: Warn, on_undeleted: Callable[[Record], None]
) -> None:
    """Brings back a version that is deleted and still kept.

    `on_undeleted` is called as soon as it is back, since the work that follows may be interrupted.
    """
    site.require_ingest()
    with driving(site) as driver:
        kept = deletion.find_kept(site.db, name)
        if not site.config.keep_deleted:
            # Finish any waiting REPLACE first. If it ran after the undelete, it would erase the
            # version for good.
            _finish_waiting_requests(driver, stop, warn)
        record = _bring_back(site, kept, stop, warn)
        on_undeleted(record)
        _finish_waiting_requests(driver, stop, warn)
        if deletion.is_replaced(site.db, record.urn):
            # A request that was waiting has just replaced it again.
            _bring_back(site, deletion.find_kept(site.db, record.urn), stop, warn)
            driver.finish([], stop)


def _find(site: Site, name: str, purge: bool) -> tuple[Record, Version | None]:
    """Returns the version's record, and its row too if it is deleted already and only kept."""
    kept = [row for row in catalogue.named(site.db, name) if row.kept_until]
    record = catalogue.record_in(kept[-1]) if kept else None
    try:
        live = catalogue.find(site.db, name)
    except NotFound:
        if not record:
            raise
    else:
        if purge and record:
            raise BadInput(
                f"{name} has a deleted version, {record.urn}, and one that is not, {live.urn}. "
                "Give the URN of the one to purge."
            )
        return live, None
    if not purge:
        raise BadInput(f"{record.urn} is deleted already. Give --purge to remove its files now.")
    return record, kept[-1]


def _finish_waiting_requests(driver: Driver, stop: Stop, warn: Warn) -> None:
    if any(tasks.of_ingest(driver.site)) and not registry.alive(driver.site.db, Role.INGEST):
        warn("Requests are waiting at the ingest. This command finishes them, as a run does.")
    driver.finish([], stop)


def _bring_back(site: Site, kept: Version, stop: Stop, warn: Warn) -> Record:
    record, damage = deletion.undelete(site.ownership, kept, stop)
    for remark in damage:
        warn(remark)
    for reason in write_back.write_all(site.ownership, stop):
        warn(f"A later run will record it in this storage too: {reason}")
    return record


def _require_no_file_is_needed(site: Site, record: Record) -> None:
    """Raises Busy if a newer delivery, not yet archived, may need a file of this version.

    It needs the file if the source has gone or changed. A source on a server counts as gone,
    because no server is asked.
    """
    with site.db.read() as connection:
        lineage = catalogue.lineages(connection, [record.provider_id])[record.provider_id]
    if record.version != max(lineage.versions, default=None):
        return
    held = {file.checksum: file for file in record.files}
    absent = {
        checksum
        for checksum, paths in {*_of_the_product(site, record), *_of_requests(site, record)}
        if checksum in held and not any(_is_at(path, held[checksum]) for path in paths)
    }
    if needed := sorted({file.label for file in record.files if file.checksum in absent}):
        raise Busy(
            f"Nothing was deleted: a newer delivery of {record.provider_id} is not archived yet, "
            f"and may need V{record.version}'s copy of {first_few(needed)}. "
            "First archive it with `run`, `restart-errors` or `decide`, or `dismiss` it."
        )


def _is_at(path: str, file: StoredFile) -> bool:
    """Returns whether the path holds this file. It is read whole, as its bytes may differ."""
    try:
        return checksums.checksum_of(checksums.file_chunks(path), file.algorithm) == file.checksum
    except OSError:
        return False


def _of_the_product(site: Site, record: Record) -> Iterator[_Wanted]:
    """Yields the files of the version's product, if that has a delivery still to be archived."""
    told = AcquiredProduct.in_metadata(record.metadata)
    product = listing.find_product(site.db, told.name if told else record.provider_id)
    if not product or product.sip_state in _AT_REST:
        return
    if chain := site.config.chains.get(product.chain):
        with site.db.read() as connection:
            members = assembly.entries_of(connection, product.chain, [product.name])[product.name]
        files = contents.of_members(members, chain, partial(inventory_of, site.db)).files
        yield from ((file.checksum, (file.location,)) for file in files)


def _of_requests(site: Site, record: Record) -> Iterator[_Wanted]:
    """Yields the files of the waiting requests that have the version's provider id."""
    own = requests.c.provider_id == record.provider_id, requests.c.state.in_(_WAITING)
    query = select(messages.c.body).select_from(requests_with_bodies).where(*own)
    with site.db.read() as connection:
        found = list(rows.fetch(connection, query))
    for (body,) in found:
        for data_object in (
            content["dataObject"] for content in file_tree.contents_of(json.loads(body)["sip"])
        ):
            urls = (
                location["url"]
                for location in locations_of(data_object)
                if not location.get("storage")
            )
            paths = tuple(filter(None, map(path_of, urls)))
            yield (data_object.get("checksum") or "").lower(), paths

"""A version that is not stored yet may count on the latest one for a file that its source lacks."""

from collections.abc import Iterator
from functools import partial

from sqlalchemy import select

from dataprovider.acquisition.folders.inventory import inventory_of
from dataprovider.acquisition.products import assembly, contents
from dataprovider.acquisition.reports import listing
from dataprovider.acquisition.states import SipState
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.record import Record, StoredFile
from dataprovider.content import checksums
from dataprovider.db import rows
from dataprovider.errors import Busy
from dataprovider.formats import json
from dataprovider.ingest.request import bodies, requests, requests_with_bodies
from dataprovider.ingest.request_states import RequestState
from dataprovider.names import first_few, path_of
from dataprovider.oais import file_tree
from dataprovider.oais.acquired import AcquiredProduct
from dataprovider.oais.content import locations_of
from dataprovider.service.site import Site

_Wanted = tuple[str, tuple[str, ...]]  # a file's checksum, and the paths that it is to come from

_AT_REST = (SipState.INGESTED, SipState.IGNORED, SipState.DELETED, SipState.DISMISSED)
_WAITING = (RequestState.GRANTED, RequestState.WAITING_VERSIONING_MODE)


def require_none_in(site: Site, record: Record) -> None:
    """Before a version is deleted. A source on a server counts as gone, since none is asked."""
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
    """It is read whole, since a path that is still there may have other bytes."""
    try:
        return checksums.checksum_of(checksums.file_chunks(path), file.algorithm) == file.checksum
    except OSError:
        return False


def _of_the_product(site: Site, record: Record) -> Iterator[_Wanted]:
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
    own = requests.c.provider_id == record.provider_id, requests.c.state.in_(_WAITING)
    query = select(bodies.c.body).select_from(requests_with_bodies).where(*own)
    with site.db.read() as connection:
        found = list(rows.fetch(connection, query))
    for (body,) in found:
        for data_object in (
            it["dataObject"] for it in file_tree.contents_of(json.loads(body)["sip"])
        ):
            urls = (it["url"] for it in locations_of(data_object) if not it.get("storage"))
            paths = tuple(filter(None, map(path_of, urls)))
            yield (data_object.get("checksum") or "").lower(), paths

"""Finds the versions that must not be deleted, because a newer delivery may need their files.

A delivery that is not archived yet may share a file with the latest version. It needs that copy if
the source has gone or changed. A source on a server counts as gone, because no server is asked.
"""

from collections.abc import Iterator, Sequence
from functools import partial

from sqlalchemy import select

from dataprovider.acquisition.folders.inventory import inventory_of
from dataprovider.acquisition.products import assembly, contents
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.states import SipState
from dataprovider.archive.record import Record, StoredFile
from dataprovider.bus.mailbox import messages
from dataprovider.content import checksums
from dataprovider.db import queries, rows
from dataprovider.errors import Busy
from dataprovider.formats import json
from dataprovider.ingest.request import requests, requests_with_bodies
from dataprovider.ingest.request_states import RequestState
from dataprovider.names import first_few, path_of
from dataprovider.oais import file_tree
from dataprovider.oais.content import locations_of
from dataprovider.oais.metadata import ACQUIRED
from dataprovider.service.site import Site

# This is the checksum of a file that a delivery needs, and the paths where that file should be.
_Wanted = tuple[str, tuple[str, ...]]

_AT_REST = (SipState.INGESTED, SipState.IGNORED, SipState.DELETED, SipState.DISMISSED)
_WAITING = (RequestState.GRANTED, RequestState.WAITING_VERSIONING_MODE)


def objections(site: Site, latest: Sequence[Record]) -> dict[str, Busy]:
    """Returns an error, by provider id, for each of these latest versions that is still needed."""
    with site.db.read() as connection:
        named = queries.among(connection, products.c.name, set(map(_product_of, latest)))
        under_way = select(products.c.name, products.c.chain).where(
            named, queries.unindexed(products.c.sip_state.not_in(_AT_REST))
        )
        chains = dict(rows.fetch(connection, under_way))
        own = queries.among(connection, requests.c.provider_id, {it.provider_id for it in latest})
        is_waiting = queries.unindexed(requests.c.state.in_(_WAITING))
        requested = set(connection.scalars(select(requests.c.provider_id).where(own, is_waiting)))
    found = {}
    for record in latest:
        wanted = set(_of_requests(site, record)) if record.provider_id in requested else set()
        if (name := _product_of(record)) in chains:
            wanted.update(_of_the_product(site, chains[name], name))
        if wanted and (needed := _absent(record, wanted)):
            found[record.provider_id] = Busy(
                f"a newer delivery of {record.provider_id} is not archived yet, "
                f"and may need V{record.version}'s copy of {first_few(needed)}. "
                "First archive it with `run`, `restart-errors` or `decide`, or `dismiss` it."
            )
    return found


def _product_of(record: Record) -> str:
    return str(json.member(record.metadata, ACQUIRED, "name") or record.provider_id)


def _absent(record: Record, wanted: set[_Wanted]) -> list[str]:
    """Returns the version's files that are wanted, and are not at their sources."""
    stored = {file.checksum: file for file in record.files}
    absent = {
        checksum
        for checksum, paths in wanted
        if checksum in stored and not any(_is_at(path, stored[checksum]) for path in paths)
    }
    return sorted({file.label for file in record.files if file.checksum in absent})


def _is_at(path: str, file: StoredFile) -> bool:
    """Returns whether the path holds this file. It is read whole, as its bytes may differ."""
    try:
        return checksums.checksum_of(checksums.file_chunks(path), file.algorithm) == file.checksum
    except OSError:
        return False


def _of_the_product(site: Site, chain_name: str, name: str) -> Iterator[_Wanted]:
    """Yields the files of a product that has a delivery still to be archived."""
    if chain := site.config.chains.get(chain_name):
        with site.db.read() as connection:
            members = assembly.entries_of(connection, chain_name, [name])[name]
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

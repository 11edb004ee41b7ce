"""Gives acquisition access to this site's archive, which it may not import itself."""

import time
from collections.abc import Callable, Collection, Iterator
from functools import cache
from typing import BinaryIO

from sqlalchemy import Connection, select

from dataprovider.acquisition.context import ArchivedVersion
from dataprovider.acquisition.sources import Sources
from dataprovider.archive import collections
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Version, aips
from dataprovider.archive.edits import release_date_of
from dataprovider.archive.evidence import FRESH_FOR, Evidence
from dataprovider.archive.export import get
from dataprovider.archive.record import Deletion
from dataprovider.archive.storage.storages import Storages
from dataprovider.batches import Stop, current_stop
from dataprovider.config.chain import Chain
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import Problem
from dataprovider.formats.json import Json
from dataprovider.ingest.aip import carried_over, enriched
from dataprovider.ingest.request import answer, requests
from dataprovider.ingest.request_states import RequestState
from dataprovider.oais import urn
from dataprovider.oais.description import digest_of_description
from dataprovider.oais.metadata import DESCRIPTION_DIGEST
from dataprovider.places import location_below


class EmbeddedArchive:
    """Implements `acquisition.context.OwnArchive`, where each method is described."""

    def __init__(
        self, db: Database, config: Config, storages: Storages, evidence: Evidence
    ) -> None:
        self._config = config
        self._db, self._storages, self._evidence = db, storages, evidence

    def opener(self, sip_id: str) -> Callable[[str], BinaryIO | None]:
        files = cache(
            lambda: {stored.checksum: stored for stored in catalogue.find(self._db, sip_id).files}
        )

        def open_file(checksum: str) -> BinaryIO | None:
            file = files().get(checksum)
            return get.temporary_copy(self._storages.readable(), file) if file else None

        return open_file

    def is_described_by(self, sip_id: str, sip: Json, chain: Chain) -> bool:
        record = catalogue.find(self._db, sip_id)
        if record.metadata.get(DESCRIPTION_DIGEST) == digest_of_description(sip):
            return True
        names = {key: record.aip[key] for key in ("id", "sipId", "version")}
        enrich = self._config.ingest.chains[chain.ingest_chain].enrich
        aip = enriched(sip | names | {"providerId": sip["id"]}, enrich)
        aip = carried_over(aip, record.edits, release_date_of(record.aip))
        return digest_of_description(aip) == digest_of_description(record.aip)

    def require_latest(self, sip_id: str) -> None:
        uuid, version = urn.parse(sip_id) or ("", 0)
        later = select(aips.c.version, aips.c.owner).where(
            aips.c.uuid == uuid, aips.c.version > version, catalogue.IS_LIVE
        )
        for number, owner in self._db.rows(later.order_by(aips.c.version.desc())):
            raise Problem(
                f"its latest version is V{number}, which {owner} submitted, and a new one from the "
                f"chain's files would drop that correction. Use `edit`, or delete V{number} first."
            )

    def share_out(self, split_chain: str) -> None:
        collections.share_out(self._db, self._config, split_chain)

    def holdings(self, sip_id: str) -> Callable[[str], bool]:
        record = cache(lambda: catalogue.find(self._db, sip_id))
        files = cache(lambda: {file.checksum: file for file in record().files})
        read_at: dict[str, float] = {}

        def holds(checksum: str) -> bool:
            if file := files().get(checksum):
                was_read = time.monotonic() < read_at.get(checksum, -FRESH_FOR) + FRESH_FOR
                self._evidence.require(record(), file, current_stop(), was_read)
                if not was_read:
                    read_at[checksum] = time.monotonic()
            return file is not None

        return holds

    def versions(
        self, connection: Connection, uuids: Collection[str], owners: Collection[str]
    ) -> Iterator[list[ArchivedVersion]]:
        query = select(aips.c.uuid, aips.c.owner).where(
            queries.among(connection, aips.c.uuid, uuids)
        )
        wanted = {uuid for uuid, owner in connection.execute(query) if owner in owners}
        for batch in catalogue.in_batches(connection, sorted(wanted)):
            rows = catalogue.rows_of(connection, batch).values()
            yield list(filter(None, map(as_archived, rows)))

    def answer_again(self, connection: Connection, request_ids: list[str]) -> set[str]:
        chosen = queries.among(connection, requests.c.request_id, request_ids)
        known = requests.load(connection, requests.query.where(chosen))
        answer(
            connection,
            [request.response() for request in known if request.state != RequestState.GRANTED],
        )
        return {request.request_id for request in known}


def as_archived(row: Version) -> ArchivedVersion | None:
    """Returns a version, live or deleted, as acquisition sees it, or None if it has no record."""
    deletion = Deletion.from_bytes(row.deletion) if row.deletion else None
    if not (record := deletion.record if deletion else catalogue.record_in(row)):
        return None
    return ArchivedVersion(
        record.request_id,
        record.metadata,
        record.aip,
        [(file.source, file.size, file.checksum) for file in record.files],
        deletion.deleted_at if deletion else record.stored_at,
        is_deleted=deletion is not None,
        replaced_by=deletion.replaced_by if deletion else None,
        is_edited=record.edited_at is not None,
        expired=deletion.expired if deletion else None,
    )


def read_on_server(config: Config, url: str, size: int, stop: Stop) -> Iterator[bytes]:
    """Yields the bytes of a file on a server, for a repair. Raises OSError if it cannot.

    The URL must lie within a chain's scan path, because a client's SIP may name any URL. `size` is
    the size that the file had when it was archived.
    """
    for chain in config.chains:
        for root, source in Sources(config, chain, stop).servers.items():
            if location := location_below(root, url):
                left = size
                for chunk in source.read(location, 0, size):
                    yield chunk
                    if (left := left - len(chunk)) < 0:
                        # The file has grown, so it is not the same. Its checksum will show that.
                        return
                return
    raise FileNotFoundError(url)

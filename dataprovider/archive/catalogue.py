"""The catalogue of AIPs: an index of the records in the storages."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlalchemy import Connection, case, select
from sqlmodel import col

from dataprovider.archive.record import Record
from dataprovider.archive.version import Standing, Version, aips, labels
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import NotFound
from dataprovider.oais import geometry, urn

IS_LIVE = aips.c.standing != Standing.DELETED


@dataclass(slots=True)
class Lineage:
    """What the catalogue has under one provider id."""

    highest: int = 0  # of all versions, deleted ones too
    versions: list[int] = field(default_factory=list)
    latest: Record | None = None
    latest_id: int | None = None


def labels_of(record: Record) -> set[str]:
    found = set()
    for kind, values in (("tag", record.tags), ("category", record.categories)):
        for value in values:
            found.add(f"{kind}:{value}")
    provenance = record.pdi.get("provenanceInformation") or {}
    if origin := provenance.get("originUrn") or (provenance.get("additional") or {}).get("urn"):
        found.add(f"origin:{origin}"[:500])
    return found


class Listing(NamedTuple):
    """What the catalogue keeps of a record. It is worked out before the transaction."""

    row: Version
    labels: set[str]


def listing_of(record: Record, data: bytes) -> Listing:
    aip, metadata = record.aip, record.metadata
    row = aips.new(
        provider_id=aip["providerId"],
        version=aip["version"],
        uuid=record.urn.rsplit(":", 2)[1],
        standing=Standing.LATEST,
        ip_type=aip["ipType"],
        owner=metadata["sessionOwner"],
        session=metadata["session"],
        request_id=record.request_id,
        stored_at=record.stored_at,
        storages="\n".join(["", *{place.storage for place in record.all_places()}, ""]),
        record=data,
    )
    has_place = (aip.get("geometry") or aip.get("bbox")) and geometry.is_wgs84(aip)
    if has_place and (extent := geometry.extent(aip)):
        row.west, row.south, row.east, row.north = extent
    return Listing(row, labels_of(record))


def add(
    connection: Connection, listings: Sequence[Listing], superseded_ids: Sequence[int | None] = ()
) -> None:
    """Within the transaction named `ingest`, which is what makes the next ids ours."""
    if older := [row_id for row_id in superseded_ids if row_id]:
        chosen = queries.among(connection, aips.c.id, older)
        connection.execute(aips.update().where(chosen).values(standing=Standing.OLDER))
    for row_id, (row, _) in enumerate(listings, start=aips.next_id(connection)):
        row.id = row_id
    aips.add(connection, [row for row, _ in listings])
    labelled = ((label, row.stored_at, row.id) for row, own in listings for label in own)
    labels.add(connection, labels.of(labelled))


def strike_out(connection: Connection, row_id: int, record: Record) -> None:
    """Marks a version deleted. Call `rank` afterwards."""
    own = (labels.c.stored_at == record.stored_at, labels.c.aip == row_id)
    connection.execute(labels.delete().where(labels.c.label.in_(labels_of(record)), *own))
    deleted = aips.update().where(aips.c.id == row_id)
    connection.execute(deleted.values(standing=Standing.DELETED, record=None))


def rank(connection: Connection, provider_ids: Collection[str]) -> None:
    """Marks the highest live version of each provider id as its latest."""
    other = aips.table.alias()
    has_newer = select(other.c.id).where(
        other.c.provider_id == aips.c.provider_id,
        other.c.version > aips.c.version,
        other.c.standing != Standing.DELETED,
    )
    standing = case((has_newer.exists(), Standing.OLDER.value), else_=Standing.LATEST.value)
    chosen = queries.among(connection, aips.c.provider_id, provider_ids)
    misranked = aips.update().where(chosen, IS_LIVE, aips.c.standing != standing)
    connection.execute(misranked.values(standing=standing))


def lineages(connection: Connection, provider_ids: Collection[str]) -> dict[str, Lineage]:
    record_of_latest = case((aips.c.standing == Standing.LATEST, aips.c.record))
    query = select(aips.c.id, aips.c.provider_id, aips.c.version, aips.c.standing, record_of_latest)
    found: dict[str, Lineage] = defaultdict(Lineage)
    chosen = queries.among(connection, aips.c.provider_id, provider_ids)
    for row_id, provider_id, version, standing, data in connection.execute(query.where(chosen)):
        lineage = found[provider_id]
        lineage.highest = max(lineage.highest, version)
        if standing != Standing.DELETED:
            lineage.versions = sorted([*lineage.versions, version])
        if data:
            lineage.latest, lineage.latest_id = Record.from_bytes(data), row_id
    return found


def find(db: Database, name: str) -> Record:
    """The AIP with this URN, or the latest version under this provider id."""
    if parts := urn.parse(name):
        query = select(col(Version.record)).where(
            col(Version.uuid) == parts[0], col(Version.version) == parts[1]
        )
        for (data,) in db.rows(query.where(IS_LIVE)):
            if name[7:] == (record := Record.from_bytes(data)).urn[7:]:  # as a SIP or as an AIP
                return record
    latest = (col(Version.provider_id) == name, col(Version.standing) == Standing.LATEST)
    if data := db.scalar(select(col(Version.record)).where(*latest)):
        return Record.from_bytes(data)
    raise NotFound(f'No AIP has the URN or the provider id "{name}". See `dataprovider aips`.')


def versions_of(db: Database, name: str) -> list[tuple[Record, float | None]]:
    """The live versions of what a URN names, the newest first, with when each was last checked."""
    uuid, _ = urn.parse(name) or ("", 0)
    query = select(col(Version.record), col(Version.checked_at)).where(
        col(Version.uuid) == uuid, IS_LIVE
    )
    found = db.rows(query.order_by(col(Version.version).desc()).limit(100))
    return [(Record.from_bytes(data), checked_at) for data, checked_at in found]

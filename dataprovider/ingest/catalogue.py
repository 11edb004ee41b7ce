"""The catalogue of AIPs: an index of the records in the storages."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, case, select

from dataprovider.db import rows
from dataprovider.db.database import Database
from dataprovider.errors import NotFound
from dataprovider.ingest.job import Lineage
from dataprovider.ingest.layout import Record
from dataprovider.ingest.tables import Standing, aips, labels
from dataprovider.oais import geometry, urn

_COLUMNS = [name for name in aips.c.keys() if name != "checked_at"]  # noqa: SIM118 (not a dict)

IS_LIVE = aips.c.standing != Standing.DELETED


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

    row: tuple[object, ...]
    labels: set[str]
    stored_at: float


def listing_of(record: Record, data: bytes) -> Listing:
    aip, metadata = record.aip, record.metadata
    extent = geometry.extent(aip) if aip.get("geometry") or aip.get("bbox") else None
    row = (
        aip["providerId"],
        aip["version"],
        record.urn.rsplit(":", 2)[1],
        Standing.LATEST,
        aip["ipType"],
        metadata["sessionOwner"],
        metadata["session"],
        record.request_id,
        record.stored_at,
        "\n".join(["", *{place.storage for place in record.all_places()}, ""]),
        *(extent if extent and geometry.is_wgs84(aip) else (None,) * 4),
        data,
    )
    return Listing(row, labels_of(record), record.stored_at)


def add(
    connection: Connection, listings: Sequence[Listing], superseded_ids: Sequence[int | None] = ()
) -> None:
    """Within the transaction named `ingest`, which is what makes the next ids ours."""
    if older := [row_id for row_id in superseded_ids if row_id]:
        chosen = rows.among(connection, aips.c.id, older)
        connection.execute(aips.update().where(chosen).values(standing=Standing.OLDER))
    numbered = list(enumerate(listings, start=rows.next_id(connection, aips)))
    rows.insert(connection, aips, _COLUMNS, [(row_id, *it.row) for row_id, it in numbered])
    labelled = [(label, it.stored_at, row_id) for row_id, it in numbered for label in it.labels]
    rows.insert(connection, labels, ("label", "stored_at", "aip"), labelled)


def strike_out(connection: Connection, row_id: int, record: Record) -> None:
    """Marks a version deleted. Call `rank` afterwards."""
    own = (labels.c.stored_at == record.stored_at, labels.c.aip == row_id)
    connection.execute(labels.delete().where(labels.c.label.in_(labels_of(record)), *own))
    deleted = aips.update().where(aips.c.id == row_id)
    connection.execute(deleted.values(standing=Standing.DELETED, record=None))


def rank(connection: Connection, provider_ids: Collection[str]) -> None:
    """Marks the highest live version of each provider id as its latest."""
    other = aips.alias()
    has_newer = select(other.c.id).where(
        other.c.provider_id == aips.c.provider_id,
        other.c.version > aips.c.version,
        other.c.standing != Standing.DELETED,
    )
    standing = case((has_newer.exists(), Standing.OLDER.value), else_=Standing.LATEST.value)
    chosen = rows.among(connection, aips.c.provider_id, provider_ids)
    misranked = aips.update().where(chosen, IS_LIVE, aips.c.standing != standing)
    connection.execute(misranked.values(standing=standing))


def lineages(connection: Connection, provider_ids: Collection[str]) -> dict[str, Lineage]:
    record_of_latest = case((aips.c.standing == Standing.LATEST, aips.c.record))
    query = select(aips.c.id, aips.c.provider_id, aips.c.version, aips.c.standing, record_of_latest)
    found: dict[str, Lineage] = defaultdict(Lineage)
    chosen = rows.among(connection, aips.c.provider_id, provider_ids)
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
        query = select(aips.c.record).where(aips.c.uuid == parts[0], aips.c.version == parts[1])
        for (data,) in db.rows(query.where(IS_LIVE)):
            if name[7:] == (record := Record.from_bytes(data)).urn[7:]:  # as a SIP or as an AIP
                return record
    latest = (aips.c.provider_id == name, aips.c.standing == Standing.LATEST)
    if data := db.scalar(select(aips.c.record).where(*latest)):
        return Record.from_bytes(data)
    raise NotFound(f'No AIP has the URN or the provider id "{name}". See `dataprovider aips`.')


def versions_of(db: Database, name: str) -> list[tuple[Record, float | None]]:
    """The live versions of what a URN names, the newest first, with when each was last checked."""
    uuid, _ = urn.parse(name) or ("", 0)
    query = select(aips.c.record, aips.c.checked_at).where(aips.c.uuid == uuid, IS_LIVE)
    found = db.rows(query.order_by(aips.c.version.desc()).limit(100))
    return [(Record.from_bytes(data), checked_at) for data, checked_at in found]

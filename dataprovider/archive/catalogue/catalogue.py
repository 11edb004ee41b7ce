"""Reads and changes the catalogue: the database's index of the records in the storages.

It has a row for each version. A version is *live* unless it is deleted or its number is only
reserved. A *brief* is a large record with only some of its files, for pages to show.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

from sqlalchemy import Connection, case, select
from sqlmodel import col

from dataprovider import batches
from dataprovider.archive.catalogue import index
from dataprovider.archive.catalogue.index import Listing
from dataprovider.archive.catalogue.tables import (
    BRIEF,
    WEIGHT,
    Standing,
    Version,
    aips,
    damages,
    holdings,
)
from dataprovider.archive.edits import release_date_of
from dataprovider.archive.record import Deletion, Record
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import NotFound
from dataprovider.formats.text import LARGEST_DOCUMENT, MIB
from dataprovider.names import spellings
from dataprovider.oais import file_tree, urn

IS_LIVE = aips.c.standing.not_in([Standing.DELETED.value, Standing.RESERVED.value])


@dataclass(slots=True)
class Lineage:
    """A summary of the versions under one provider id."""

    uuid: str
    highest: int = 0  # This is the highest version number, counting deleted versions too.
    versions: list[int] = field(default_factory=list)  # These are the live version numbers.
    latest: Record | None = None  # Its AIP lacks `properties`.
    latest_id: int | None = None
    # The next version inherits from this one: the latest, or the last deleted if none is live.
    previous: Record | None = None
    release_date: str | None = None  # This is the release date of `previous`.


class Revision(NamedTuple):
    """A change to the description, the collection or the hold of a live version."""

    row: Version
    before: Record
    after: Record


def listing_of(record: Record, data: bytes) -> Listing:
    """Returns the rows that the catalogue needs for a record, whose bytes are `data`."""
    aip, metadata = record.aip, record.metadata
    row = aips.new(
        provider_id=aip["providerId"],
        version=aip["version"],
        uuid=record.number[0],
        standing=Standing.LATEST,
        ip_type=aip["ipType"],
        owner=metadata["sessionOwner"],
        session=metadata["session"],
        request_id=record.request_id,
        stored_at=record.stored_at,
        storages=_storages_of(record),
        record=data,
        brief=_brief_of(record, data),
    )
    return index.listed(row, record)


def _storages_of(record: Record) -> str:
    return "\n".join(["", *record.storages, ""])


def _brief_of(record: Record, data: bytes) -> bytes | None:
    return record.brief() if len(data) > MIB and file_tree.contents_of(record.aip) else None


def update(connection: Connection, row: Version, record: Record, data: bytes) -> None:
    """Saves a new revision of a live version's record, whose copies may have changed."""
    row.record, row.brief, row.storages = data, _brief_of(record, data), _storages_of(record)
    aips.save(connection, [row], "record", "brief", "storages")
    own = holdings.c.aip == row.id
    before = {it.storage: it for it in holdings.load(connection, holdings.query.where(own))}
    for holding in (now := index.holdings_of(row, record)):
        if was := before.get(holding.storage):
            holding.seen_at = was.seen_at
            holding.intact_at = was.intact_at
            holding.is_offline = was.is_offline
        else:
            holding.seen_at = record.revised_at or holding.seen_at
    connection.execute(holdings.delete().where(own))
    holdings.add(connection, now)
    connection.execute(
        damages.delete().where(damages.c.aip == row.id, damages.c.storage.not_in(record.storages))
    )


def update_descriptions(connection: Connection, revisions: Sequence[Revision]) -> None:
    """Saves new revisions of live versions' records, whose copies have not changed."""
    for row, before, record in revisions:
        row.record = data = record.to_bytes()
        row.brief, placement = _brief_of(record, data), row.placement
        index.describe(row, record)
        if record.placement == before.placement:
            row.placement = placement  # After a chain was split, only the row names the heir.
    aips.save(connection, [row for row, _, _ in revisions], "record", "brief", *index.DESCRIBED)
    index.update(connection, revisions)


def add(
    connection: Connection, listings: Sequence[Listing], superseded_ids: Sequence[int | None] = ()
) -> None:
    """Adds versions, and marks the rows with `superseded_ids` as older versions.

    Call this within the transaction named `ingest`, so that no other worker takes the same row ids.
    """
    if older := [row_id for row_id in superseded_ids if row_id]:
        chosen = queries.among(connection, aips.c.id, older)
        connection.execute(aips.update().where(chosen).values(standing=Standing.OLDER))
    for row_id, listing in enumerate(listings, start=aips.next_id(connection)):
        listing.row.id = row_id
    aips.add(connection, [listing.row for listing in listings])
    index.add(connection, listings)


def strike_out(connection: Connection, versions: Sequence[tuple[Version, Record | None]]) -> None:
    """Saves rows whose `deletion` and `kept_until` the caller has set. Call `rank` afterwards.

    Each row comes with its `indexed_record`. A version that is kept stays in the search index, so
    that filters can choose it for `undelete`.
    """
    rows = [row for row, _ in versions]
    index.remove_holdings(connection, rows)
    index.remove(connection, [(row, own) for row, own in versions if own and not row.kept_until])
    for row in rows:
        row.kept_brief = (row.brief or row.record or row.kept_brief) if row.kept_until else None
        row.standing, row.record, row.brief = Standing.DELETED, None, None
        row.held_since = None
    changed = ("deletion", "deleted_at", "kept_until", "kept_size", "kept_brief", "held_since")
    aips.save(connection, rows, "standing", "record", "brief", *changed)


def indexed_record(row: Version) -> Record | None:
    """Returns the brief record by which a live or kept version is in the search index."""
    return Record.from_bytes(data) if (data := row.brief or row.record or row.kept_brief) else None


def index_the_kept(connection: Connection, row: Version, record: Record) -> None:
    """Puts a kept version in the search index, given its record from a storage."""
    data = record.to_bytes()
    row.kept_brief, row.ip_type = _brief_of(record, data) or data, record.aip["ipType"]
    listing = index.listed(row, record)._replace(holdings=[])
    row.held_since = None
    aips.save(connection, [row])
    index.add(connection, [listing])


def forget(connection: Connection, rows: Sequence[Version]) -> None:
    """Deletes versions' rows, to make way for other rows with the same version numbers."""
    index.remove(connection, [(row, record) for row in rows if (record := indexed_record(row))])
    index.remove_holdings(connection, rows)
    aips.remove(connection, [(row.id,) for row in rows])


def keep_number(
    connection: Connection, uuid: str, version: int, deletion: bytes | None = None
) -> None:
    """Keeps a version number from being given again, where there is no record to list.

    The new row is DELETED if the record of a deletion is given, and RESERVED otherwise.
    """
    row = aips.new(provider_id=uuid, version=version, uuid=uuid, standing=Standing.RESERVED)
    row.id = aips.next_id(connection)
    if deletion:
        told = Deletion.from_bytes(deletion)
        row.provider_id, row.standing, row.deletion = told.provider_id, Standing.DELETED, deletion
        index.describe_the_deleted(row, told)
    aips.add(connection, [row])


def rows_of(connection: Connection, uuids: Collection[str]) -> dict[tuple[str, int], Version]:
    """Returns every row under these UUIDs, live or not, by UUID and version, the oldest first."""
    found = aips.load(connection, aips.query.where(queries.among(connection, aips.c.uuid, uuids)))
    return {(row.uuid, row.version): row for row in sorted(found, key=lambda row: row.version)}


def in_batches(connection: Connection, uuids: Collection[str]) -> list[list[str]]:
    """Cuts UUIDs into batches, so that all the rows of a batch fit in memory. The order is kept."""
    weights = Counter[str](dict.fromkeys(uuids, 0))
    query = select(aips.c.uuid, WEIGHT).where(queries.among(connection, aips.c.uuid, uuids))
    for uuid, weight in connection.execute(query):
        weights[uuid] += weight
    return list(batches.by_bytes(weights, weights.__getitem__, LARGEST_DOCUMENT))


def record_in(row: Version) -> Record | None:
    """Returns a live version's record, or the record inside a deletion, or None if neither."""
    if row.deletion:
        return Deletion.from_bytes(row.deletion).record
    return Record.from_bytes(row.record) if row.record else None


def all_rows(db: Database) -> Iterator[list[Version]]:
    """Yields every row, in batches. All the versions of a provider id are in the same batch."""
    query = select(aips.c.uuid, WEIGHT).order_by(aips.c.uuid).limit(batches.MOST_ITEMS)
    last = ""
    while page := db.rows(query.where(aips.c.uuid > last)):
        uuids = [uuid for uuid, _ in batches.within_bytes(page, itemgetter(1), LARGEST_DOCUMENT)]
        with db.read() as connection:
            found = rows_of(connection, set(uuids))
        yield list(found.values())
        last = uuids[-1]


def rank(connection: Connection, provider_ids: Collection[str]) -> None:
    """Marks the highest live version of each provider id as its latest."""
    other = aips.table.alias()
    has_newer = select(other.c.id).where(
        other.c.provider_id == aips.c.provider_id,
        other.c.version > aips.c.version,
        other.c.record.is_not(None),
    )
    standing = case((has_newer.exists(), Standing.OLDER.value), else_=Standing.LATEST.value)
    chosen = queries.among(connection, aips.c.provider_id, provider_ids)
    misranked = aips.update().where(chosen, IS_LIVE, aips.c.standing != standing)
    connection.execute(misranked.values(standing=standing))


def lineages(connection: Connection, provider_ids: Collection[str]) -> dict[str, Lineage]:
    found = {provider_id: Lineage(urn.uuid_of(provider_id)) for provider_id in provider_ids}
    by_uuid = {lineage.uuid: lineage for lineage in found.values()}
    record_of_latest = case((aips.c.standing == Standing.LATEST, aips.c.record))
    last_deleted = {}
    query = select(
        aips.c.id, aips.c.uuid, aips.c.provider_id, aips.c.version, IS_LIVE, record_of_latest
    )
    chosen = query.where(queries.among(connection, aips.c.uuid, by_uuid)).order_by(aips.c.version)
    for row_id, uuid, provider_id, version, is_live, data in connection.execute(chosen):
        by_uuid[uuid].highest = version
        if not is_live:
            last_deleted[uuid] = row_id
        if lineage := found.get(provider_id) if is_live else None:
            lineage.versions.append(version)
            if data:
                lineage.latest, lineage.latest_id = Record.from_bytes(data), row_id
                lineage.previous = lineage.latest
                lineage.release_date = release_date_of(lineage.latest.aip)
                # The properties may be large, and are not needed here.
                lineage.latest.aip.pop("properties", None)
    for uuid, row_id in last_deleted.items():
        lineage, own = by_uuid[uuid], select(aips.c.deletion).where(aips.c.id == row_id)
        if not lineage.latest and (data := connection.scalar(own)):
            deletion = Deletion.from_bytes(data)
            lineage.previous, lineage.release_date = deletion.record, deletion.release_date
    return found


def count(db: Database) -> int:
    return queries.count(db, Version, IS_LIVE)


def find(
    db: Database, name: str, in_brief: bool = False, where: Sequence[queries.Condition] = ()
) -> Record:
    """Returns the live version with this URN, or the latest under this provider id.

    Raises NotFound if there is none, or if its row does not meet the conditions.
    """
    wanted = select(BRIEF if in_brief else aips.c.record).where(*where)
    if parts := urn.parse(name):
        query = wanted.where(col(Version.uuid) == parts[0], col(Version.version) == parts[1])
        for (data,) in db.rows(query.where(IS_LIVE)):
            # Skip "URN:SIP" or "URN:AIP", so that either kind of URN matches.
            if name[7:] == (record := Record.from_bytes(data)).urn[7:]:
                return record
    for form in spellings(name):
        latest = (col(Version.provider_id) == form, col(Version.standing) == Standing.LATEST)
        if data := db.scalar(wanted.where(*latest)):
            return Record.from_bytes(data)
    raise unknown(name)


def unknown(name: str) -> NotFound:
    return NotFound(f'No AIP has the URN or the provider id "{name}". See `dataprovider aips`.')


def named(db: Database, name: str) -> list[Version]:
    """Returns the version with this URN, or all under this provider id, deleted ones included."""
    parts = urn.parse(name)
    uuids = [parts[0]] if parts else map(urn.uuid_of, spellings(name))
    with db.read() as connection:
        found = rows_of(connection, list(uuids)).values()
    return [row for row in found if not parts or row.version == parts[1]]


def by_ids(connection: Connection, ids: Collection[int | None]) -> list[Version]:
    """Returns the live versions among these row ids, in the order of their ids."""
    chosen = queries.among(connection, aips.c.id, ids)
    return [
        row
        for row in aips.load(connection, aips.query.where(chosen).order_by(aips.c.id))
        if row.record
    ]

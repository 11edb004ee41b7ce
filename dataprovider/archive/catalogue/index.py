"""What a version can be found by: labels, names, descriptive values, its period and its place."""

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

from sqlalchemy import Connection, select

from dataprovider import batches
from dataprovider.archive.care.damage import damages
from dataprovider.archive.catalogue import range_keys
from dataprovider.archive.catalogue.tables import (
    WEIGHT,
    Holding,
    Version,
    aips,
    holdings,
    labels,
    names,
    terms,
    unindexed,
)
from dataprovider.archive.catalogue.terms import terms_of
from dataprovider.archive.record import Record
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.names import folded
from dataprovider.oais import file_tree, geometry, observed

_PLACED = ("west", "south", "east", "north", "cell", "slot", "observed_from", "observed_to")
_AT_ONCE = 500  # versions


class Listing(NamedTuple):
    """What the catalogue keeps of a record. It is worked out before the transaction."""

    row: Version
    labels: set[str]
    terms: set[bytes]
    names: str
    holdings: list[Holding]


def listed(row: Version, record: Record) -> Listing:
    """Gives the row its period and its place."""
    aip = record.aip
    has_place = (aip.get("geometry") or aip.get("bbox")) and geometry.is_wgs84(aip)
    if has_place and (extent := geometry.extent(aip)):
        row.west, row.south, row.east, row.north = extent
        row.cell = range_keys.of_box(extent)
    if period := observed.period_of(aip):
        row.observed_from, row.observed_to = period
        row.slot = range_keys.of_period(period)
    return Listing(
        row,
        _labels(record),
        terms_of(observed.values_of(aip)),
        _names(record),
        holdings_of(row, record),
    )


def holdings_of(row: Version, record: Record) -> list[Holding]:
    sizes: dict[str, list[int]] = {storage: [] for storage, _ in record.places}
    with_a_record = set(sizes)
    for file in record.files:
        for storage in {storage for storage, _ in file.copies}:
            sizes.setdefault(storage, []).append(file.size)
    seen_at = row.checked_at or record.stored_at
    return holdings.of(
        (
            row.id,
            name,
            row.owner,
            sum(own),
            name in with_a_record and len(own) == len(record.files),
            seen_at,
        )
        for name, own in sizes.items()
    )


def _labels(record: Record) -> set[str]:
    found = {label for it in record.tags for label in (f"tag:{it}", loose_tag(it))}
    found.update(f"category:{it}" for it in record.categories)
    provenance = record.pdi.get("provenanceInformation") or {}
    if origin := provenance.get("originUrn") or (provenance.get("additional") or {}).get("urn"):
        found.add(f"origin:{origin}"[:500])
    return found


def loose_tag(tag: str) -> str:
    return f"loose:{folded(tag)[:500]}"


def _names(record: Record) -> str:
    own = record.provider_id
    files = (entry["dataObject"]["filename"] for entry in file_tree.contents_of(record.aip))
    return folded("\n".join([own, *dict.fromkeys(it for it in files if it not in own)]))


def add(connection: Connection, listings: Sequence[Listing]) -> None:
    labelled = ((label, it.row.stored_at, it.row.id) for it in listings for label in it.labels)
    labels.add(connection, labels.of(labelled))
    terms.add(
        connection, terms.of(sorted((term, it.row.id) for it in listings for term in it.terms))
    )
    names.add(connection, names.of((it.row.id, it.names) for it in listings))
    for listing in listings:
        for holding in listing.holdings:
            holding.aip = listing.row.id or 0
    holdings.add(connection, [it for listing in listings for it in listing.holdings])


def remove(connection: Connection, row: Version) -> None:
    if row.record:
        record = Record.from_bytes(row.brief or row.record)
        own = (labels.c.stored_at == row.stored_at, labels.c.aip == row.id)
        connection.execute(labels.delete().where(labels.c.label.in_(_labels(record)), *own))
        known = terms.c.term.in_(terms_of(observed.values_of(record.aip)))
        connection.execute(terms.delete().where(known, terms.c.aip == row.id))
        connection.execute(names.delete().where(names.c.id == row.id))
        connection.execute(holdings.delete().where(holdings.c.aip == row.id))
        connection.execute(damages.delete().where(damages.c.aip == row.id))


def catch_up(db: Database) -> None:
    """After a migration, in batches that any process may take, and that a crash does not undo."""
    waiting = select(unindexed.c.id).order_by(unindexed.c.id).limit(_AT_ONCE)
    while db.scalar(waiting.limit(1)) is not None:
        with db.write("ingest", is_private=True) as connection:
            sizes = waiting.add_columns(WEIGHT).join(
                aips.table, aips.c.id == unindexed.c.id, isouter=True
            )
            ids = [
                it
                for it, _ in batches.within_bytes(
                    connection.execute(sizes), itemgetter(1), LARGEST_DOCUMENT
                )
            ]
            rows = aips.load(
                connection, aips.query.where(queries.among(connection, aips.c.id, ids))
            )
            found = [listed(it, Record.from_bytes(it.record)) for it in rows if it.record]
            aips.save(
                connection,
                [it.row for it in found if it.row.cell is not None or it.row.slot is not None],
                *_PLACED,
            )
            add(connection, found)
            connection.execute(
                unindexed.delete().where(queries.among(connection, unindexed.c.id, ids))
            )

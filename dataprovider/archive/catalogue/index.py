"""Maintains the search index: each version's labels, names, descriptive values, period and box.

It also makes the *holdings*: a row for each storage that has a part of the version.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

from sqlalchemy import Connection, select

from dataprovider import batches
from dataprovider.archive.catalogue import range_keys
from dataprovider.archive.catalogue.tables import (
    WEIGHT,
    Holding,
    Version,
    aips,
    damages,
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
_AT_ONCE = 500  # `catch_up` indexes at most this many versions in one transaction.


class Listing(NamedTuple):
    """All that the catalogue keeps of one record. It is worked out before the transaction."""

    row: Version
    labels: set[str]
    terms: set[bytes]
    names: str
    holdings: list[Holding]


def listed(row: Version, record: Record) -> Listing:
    """Returns the listing of a record, and sets the period and the box on its row."""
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
    found = {label for tag in record.tags for label in (f"tag:{tag}", loose_tag(tag))}
    found.update(f"category:{category}" for category in record.categories)
    provenance = record.pdi.get("provenanceInformation") or {}
    if origin := provenance.get("originUrn") or (provenance.get("additional") or {}).get("urn"):
        found.add(f"origin:{origin}"[:500])
    return found


def loose_tag(tag: str) -> str:
    """Returns the label by which a tag is found whatever its case and accents."""
    return f"loose:{folded(tag)[:500]}"


def _names(record: Record) -> str:
    """Returns the text that a search by name looks in: the provider id and the files' names."""
    own = record.provider_id
    files = (entry["dataObject"]["filename"] for entry in file_tree.contents_of(record.aip))
    return folded(
        "\n".join([own, *dict.fromkeys(filename for filename in files if filename not in own)])
    )


def add(connection: Connection, listings: Sequence[Listing]) -> None:
    labelled = (
        (label, listing.row.stored_at, listing.row.id)
        for listing in listings
        for label in listing.labels
    )
    labels.add(connection, labels.of(labelled))
    terms.add(
        connection,
        terms.of(sorted((term, listing.row.id) for listing in listings for term in listing.terms)),
    )
    names.add(connection, names.of((listing.row.id, listing.names) for listing in listings))
    for listing in listings:
        for holding in listing.holdings:
            holding.aip = listing.row.id or 0
    holdings.add(connection, [holding for listing in listings for holding in listing.holdings])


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
    """Indexes the versions that a migration has left unindexed.

    Each batch is committed separately, so any process may take one, and a crash does not undo the
    finished ones.
    """
    waiting = select(unindexed.c.id).order_by(unindexed.c.id).limit(_AT_ONCE)
    while db.scalar(waiting.limit(1)) is not None:
        with db.write("ingest", is_private=True) as connection:
            sizes = waiting.add_columns(WEIGHT).join(
                aips.table, aips.c.id == unindexed.c.id, isouter=True
            )
            ids = [
                row_id
                for row_id, _ in batches.within_bytes(
                    connection.execute(sizes), itemgetter(1), LARGEST_DOCUMENT
                )
            ]
            rows = aips.load(
                connection, aips.query.where(queries.among(connection, aips.c.id, ids))
            )
            found = [listed(row, Record.from_bytes(row.record)) for row in rows if row.record]
            aips.save(
                connection,
                [
                    listing.row
                    for listing in found
                    if listing.row.cell is not None or listing.row.slot is not None
                ],
                *_PLACED,
            )
            add(connection, found)
            connection.execute(
                unindexed.delete().where(queries.among(connection, unindexed.c.id, ids))
            )

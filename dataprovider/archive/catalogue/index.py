"""Maintains the search index: each version's labels, names, descriptive values, period and box.

It also makes the *holdings*: a row for each storage that has a part of the version.
"""

from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import NamedTuple

from sqlalchemy import Connection, select

from dataprovider import batches, clock
from dataprovider.archive.catalogue import range_keys
from dataprovider.archive.catalogue.tables import (
    NEVER,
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
from dataprovider.archive.edits import release_date_of
from dataprovider.archive.record import Deletion, Record
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.names import folded
from dataprovider.oais import file_tree, geometry, observed

# `describe` sets these columns.
DESCRIBED = (
    *("west", "south", "east", "north", "cell", "slot", "observed_from", "observed_to"),
    *("placement", "size", "held_since", "edited_at", "released_at"),
)
_AT_ONCE = 500  # `catch_up` indexes at most this many versions in one transaction.


class Listing(NamedTuple):
    """All that the catalogue keeps of one record. It is worked out before the transaction."""

    row: Version
    labels: set[str]
    terms: set[bytes]
    names: str
    holdings: list[Holding]


def listed(row: Version, record: Record) -> Listing:
    """Returns the listing of a record, and describes the record on its row."""
    describe(row, record)
    return Listing(row, _labels(record), _terms(record), _names(record), holdings_of(row, record))


def describe(row: Version, record: Record) -> None:
    """Sets the columns that searches use: those in `DESCRIBED`."""
    aip = record.aip
    has_place = (aip.get("geometry") or aip.get("bbox")) and geometry.is_wgs84(aip)
    if has_place and (extent := geometry.extent(aip)):
        row.west, row.south, row.east, row.north = extent
        row.cell = range_keys.of_box(extent)
    period = observed.period_to_search_by(aip)
    row.observed_from, row.observed_to = period or (None, None)
    row.slot = range_keys.of_period(period) if period else None
    row.placement, row.size = record.placement.key, record.size
    row.held_since = record.hold.since if record.hold else None
    row.edited_at, row.released_at = record.edited_at, moment_of_release(release_date_of(aip))


def describe_the_deleted(row: Version, deletion: Deletion) -> None:
    """Sets the columns of a deleted version's row, as far as the record of its deletion tells."""
    row.deleted_at = deletion.deleted_at
    if record := deletion.record:
        row.owner, row.session = row.owner or record.owner, record.metadata["session"]
        row.stored_at, row.size = record.stored_at, record.size
        row.placement = row.placement or record.placement.key


def moment_of_release(release_date: str | None) -> float | None:
    try:
        return None if release_date is None else clock.parse_period(release_date)[0]
    except ValueError:
        return NEVER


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


def _terms(record: Record) -> set[bytes]:
    return terms_of(observed.values_of(record.aip))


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


def update(connection: Connection, changes: Iterable[tuple[Version, Record, Record]]) -> None:
    """Indexes edited versions anew. Each is given as its row, and its record before and after."""
    old_labels, new_labels, old_terms, new_terms = [], [], [], []
    for row, before, after in changes:
        was, now = _labels(before), _labels(after)
        old_labels += [(label, row.stored_at, row.id) for label in was - now]
        new_labels += [(label, row.stored_at, row.id) for label in now - was]
        had, has = _terms(before), _terms(after)
        old_terms += [(term, row.id) for term in had - has]
        new_terms += [(term, row.id) for term in has - had]
    labels.remove(connection, old_labels)
    terms.remove(connection, old_terms)
    labels.add(connection, labels.of(new_labels))
    terms.add(connection, terms.of(sorted(new_terms)))


def remove(connection: Connection, versions: Sequence[tuple[Version, Record]]) -> None:
    """Takes versions out of the search index. Each is given with the record that it is under."""
    labels.remove(
        connection,
        [(label, row.stored_at, row.id) for row, record in versions for label in _labels(record)],
    )
    terms.remove(
        connection, [(term, row.id) for row, record in versions for term in _terms(record)]
    )
    names.remove(connection, [(row.id,) for row, _ in versions])


def remove_holdings(connection: Connection, rows: Sequence[Version]) -> None:
    """Forgets where these versions are stored, and their damage, so that no audit reads them."""
    for table in (holdings, damages):
        own = queries.among(connection, table.c.aip, [row.id for row in rows])
        connection.execute(table.delete().where(own))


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
            with_names = select(names.c.id).where(queries.among(connection, names.c.id, ids))
            indexed = set(connection.scalars(with_names))
            found = [listed(row, Record.from_bytes(row.record)) for row in rows if row.record]
            for row in (row for row in rows if row.deletion):
                describe_the_deleted(row, Deletion.from_bytes(row.deletion or b""))
            aips.save(connection, rows, *DESCRIBED, "owner", "session", "stored_at", "deleted_at")
            # A version that is in the index already has only lacked some columns of its row.
            add(connection, [listing for listing in found if listing.row.id not in indexed])
            connection.execute(
                unindexed.delete().where(queries.among(connection, unindexed.c.id, ids))
            )

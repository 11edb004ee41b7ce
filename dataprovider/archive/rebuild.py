"""Brings the catalogue in line with the records in the storages. It changes no storage.

A version's *number* is the pair of its UUID and its version number. A number is *reserved* if the
only record under it is damaged, so that the number is not given to another version. Two records are
*rivals* if they have the same number and neither is a revision of the other.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import starmap
from typing import NamedTuple

from sqlalchemy import Connection

from dataprovider import batches
from dataprovider.archive import history, layout, seal, write_back
from dataprovider.archive.care import damage
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Standing, Version, aips
from dataprovider.archive.copies import DISPUTED, Finding, unreadable_record
from dataprovider.archive.deletion import queue
from dataprovider.archive.errors import Refusal
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Deletion, Record
from dataprovider.archive.storage.identity import Identity, retired_according_to
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.errors import Offline, cause
from dataprovider.formats.text import LARGEST_DOCUMENT, MIB
from dataprovider.oais import urn


class _Found(NamedTuple):
    """The record of an AIP or of a deletion, as it was read from a storage."""

    place: Place
    number: tuple[str, int]  # The UUID and the version number are taken from the key.
    data: bytes
    content: Record | Deletion | None  # This is None if the record is damaged.


class Rebuild:
    """One run of `rebuild`.

    `under_way` returns the deposits that are neither committed nor discarded. Their records are
    skipped.
    """

    def __init__(
        self, ownership: Ownership, stop: batches.Stop, under_way: Callable[[], set[str]]
    ) -> None:
        self._ownership, self._db, self._storages = ownership, ownership.db, ownership.storages
        self._stop, self._under_way = stop, under_way
        self._findings: list[Finding] = []
        self._damaged: set[tuple[str, int]] = set()
        self.read = 0
        # These are the identity files of the storages that were read to the end.
        self.identities: dict[str, Identity] = {}
        self.never_used: list[str] = []  # Nothing shows that these storages were ever used.
        self._wiped: set[str] = set()  # These storages are retired, and cannot be read.

    @property
    def is_complete(self) -> bool:
        """Returns True if every storage that may hold records has been read to the end."""
        are_all_read = {*self.identities, *self.never_used, *self._wiped} == set(
            self._storages.names
        )
        return are_all_read and not self._ownership.unread_storages(self.identities.values())

    def findings(self, progress: Callable[[], None]) -> Iterator[Finding]:
        """Does the rebuild, and yields each fault that it finds."""
        without_identity, unreadable = [], {}
        for name in self._storages.names:
            try:
                if (identity := self._storages.identity(name)) is None:
                    without_identity.append(name)
                    continue
                keys = self._storages[name].keys()
                kinds = (layout.is_record, layout.is_deletion, layout.is_history)
                for batch in batches.batched(
                    key for key in keys if any(is_it(key) for is_it in kinds)
                ):
                    self._stop.check()
                    yield from self._take(
                        [Place(name, key) for key in batch if not layout.is_history(key)]
                    )
                    yield from self._take_histories(name, filter(layout.is_history, batch))
                    progress()
                self.identities[name] = identity
            except (Refusal, OSError) as error:
                unreadable[name] = Finding(None, name, None, "unavailable", cause(error))
        # A retired storage that a chain stores in is not taken to be wiped. It may have been used
        # again while the other storages were away, and then their identity files would not say so.
        retired = retired_according_to(self.identities.values())
        unused = {name for name in retired if not self._ownership.config.chains_in(name)}
        self._wiped = unused & {*without_identity, *unreadable}
        yield from (finding for name, finding in unreadable.items() if name not in self._wiped)
        used = self._ownership.used_storages(self.identities.values())
        for name in without_identity:
            if name in self._wiped:
                continue
            if name in used or self._ownership.holds_deposits(name):
                advice = (
                    f"it has no identity file. Mount it, or give --new-storage {name} if its disk "
                    "is lost."
                )
                yield Finding(None, name, None, "unavailable", advice)
            else:
                self.never_used.append(name)
        for name in self._ownership.unread_storages(self.identities.values()):
            advice = (
                "it was used, and is not in chains.yaml. Put it back, or give --new-storage "
                f"{name} if it is lost."
            )
            yield Finding(None, name, None, "unavailable", advice)
        if self.is_complete:
            self._end_reservations()
        damage.restore(self._db)

    def _end_reservations(self) -> None:
        """Marks a reserved number as deleted if no damaged record was found under it.

        The operator has removed that record, so it cannot name any file. The row stays, so that the
        number is not used again.
        """
        with (
            self._db.write("ingest") as connection,
            aips.editing(connection, aips.c.standing == Standing.RESERVED) as reserved,
        ):
            for row in reserved:
                if (row.uuid, row.version) not in self._damaged:
                    row.standing = Standing.DELETED

    def _take_histories(self, name: str, keys: Iterable[str]) -> Iterator[Finding]:
        for key in keys:
            try:
                told = list(history.from_bytes(b"".join(self._storages[name].read(key))))
            except (ValueError, Offline) as error:
                detail = f"{error}. Unless another storage has them, its events are lost. Remove it"
                yield Finding(None, name, key, "unreadable", detail)
                continue
            with self._db.write("ingest", is_private=True) as connection:
                history.add_the_unknown(connection, told)

    def _take(self, places: list[Place]) -> list[Finding]:
        """Reads the records at these places into the catalogue, and returns the faults found."""
        self._findings = []
        unfinished, doomed = self._under_way(), queue.pending(self._db)
        wanted = (
            place
            for place in places
            if layout.deposit_of(place.key) not in unfinished and place not in doomed
        )
        threads = self._storages.connections(place.storage for place in places)
        fetched = batches.in_order(wanted, self._fetch_if_small, threads or 1)
        read = filter(None, starmap(self._read, fetched))
        for batch in batches.by_bytes(read, lambda found: len(found.data), LARGEST_DOCUMENT):
            self.read += len(batch)
            while batch:  # Each round takes at most one record for each version.
                by_number = {found.number: found for found in batch}
                batch = [found for found in batch if by_number[found.number] is not found]
                with self._db.write("ingest") as connection:
                    self._list(connection, list(by_number.values()))
        return self._findings

    def _fetch_if_small(self, place: Place) -> tuple[Place, bytes | None]:
        """Fetches a record ahead of its turn. A large one is left for `_read`, to bound memory.

        So is one that cannot be read, as `_read` then meets the same fault, and reports it.
        """
        with suppress(OSError):
            content = self._storages[place.storage].read(place.key)
            chunks = batches.within_bytes(content, len, MIB)
            if len(data := b"".join(chunks)) < MIB:
                return place, data
        return place, None

    def _read(self, place: Place, data: bytes | None) -> _Found | None:
        """Reads the record of an AIP or of a deletion. Raises OSError if the storage fails.

        Returns None if the key has no version number, or the record has been removed since the
        storage was listed.
        """
        if (number := layout.version_of(place.key)) is None:
            return None
        try:
            data = data or b"".join(self._storages[place.storage].read(place.key))
            read = Deletion.from_bytes if layout.is_deletion(place.key) else Record.from_storage
            content: Record | Deletion = read(data)
            if (urn.uuid_of(content.provider_id), content.version) != number:
                raise ValueError("it is not the record that its name says")
        except FileNotFoundError:
            return None
        except (ConnectionError, PermissionError):
            raise
        except Offline as thaw:
            raise OSError(f"its records must be read, and one is in cold storage. {thaw}") from None
        except (ValueError, OSError) as error:
            if isinstance(error, OSError) and place.storage in self._storages.remote:
                raise  # A server's error may pass, and is no evidence that the record is damaged.
            self._findings.append(
                Finding(None, *place, "unreadable", unreadable_record(place.key, error))
            )
            self._damaged.add(number)
            return _Found(place, number, b"", None)
        return _Found(place, number, data, content)

    def _list(self, connection: Connection, batch: list[_Found]) -> None:
        """Enters records in the catalogue. The batch must have at most one for each version."""
        rows = catalogue.rows_of(connection, {found.number[0] for found in batch})
        listings = []
        for found in batch:
            row, content = rows.get(found.number), found.content
            if row and content and row.standing == Standing.RESERVED:
                catalogue.forget(connection, [row])
                row = None
            if isinstance(content, Record):
                if row is None or self._displaces(connection, found, content, row):
                    listings.append(catalogue.listing_of(content, found.data))
            elif row is None:
                catalogue.keep_number(connection, *found.number, found.data or None)
            elif content:
                self._apply_deletion(connection, found, content, row)
        catalogue.add(connection, listings)
        catalogue.rank(connection, {found.content.provider_id for found in batch if found.content})

    def _apply_deletion(
        self, connection: Connection, found: _Found, deletion: Deletion, row: Version
    ) -> None:
        """Applies the record of a deletion to the catalogue's row with the same number."""
        if row.record:
            record = Record.from_bytes(row.record)
            if deletion.came_before(record):
                return
            if not deletion.record or deletion.record.is_a_revision_of(record):
                queue.apply_from_a_storage(connection, row, deletion.record or record, found.data)
                return
            self._report_rival(record)
        elif row.deletion and _rank(deletion) <= _rank(Deletion.from_bytes(row.deletion)):
            return
        elif row.kept_until and deletion.record:
            queue.apply_from_a_storage(connection, row, deletion.record, found.data)
            return
        row.deletion, row.deleted_at = found.data, deletion.deleted_at
        catalogue.strike_out(connection, [(row, catalogue.indexed_record(row))])

    def _displaces(
        self, connection: Connection, found: _Found, record: Record, row: Version
    ) -> bool:
        """Returns True if a record replaces the catalogue's row with the same number.

        In that case the row has been removed, and the caller must add the record. This also reports
        rivals and disputes, and queues any rewrite or removal that the storages need.
        """
        if row.record is None:
            if row.deletion and Deletion.from_bytes(row.deletion).came_before(record):
                catalogue.forget(connection, [row])
                return True
            was = catalogue.record_in(row)
            if row.deletion and was and was.is_a_revision_of(record):
                if not row.kept_until:  # It is kept, or the removal of its files was interrupted.
                    latest = was if was.revision > record.revision else record
                    queue.apply_from_a_storage(connection, row, latest, row.deletion)
                if row.kept_until and not row.kept_brief:
                    catalogue.index_the_kept(connection, row, was.with_the_aip_of(record))
            else:
                self._report_rival(record)
            return False
        if row.record == found.data:
            return False
        listed = Record.from_bytes(row.record)
        if listed.is_a_revision_of(record) and record.revision != listed.revision:
            is_better = record.revision > listed.revision and seal.is_sound(found.data)
            latest = record if is_better else listed
            write_back.rewrite(connection, [latest])
        elif not listed.is_a_revision_of(record):
            is_better = record.stored_at > listed.stored_at
            self._report_rival(listed if is_better else record)
        elif seal.is_sound(found.data) and not seal.is_sound(row.record):
            is_better = True
        elif not (is_better := self._was_thrown_out(row.record, listed)):
            self._findings.append(Finding(record.urn, *found.place, "disputed", DISPUTED))
        if is_better:
            catalogue.forget(connection, [row])
        return is_better

    def _was_thrown_out(self, data: bytes, record: Record) -> bool:
        """Returns True if the operator has ended a dispute by removing the catalogue's record.

        That is so if the record is missing from one of its places, and no other place has the same
        bytes.
        """
        stored: list[bytes | None] = []
        for storage, key in record.places:
            try:
                stored.append(b"".join(self._storages[storage].read(key)))
            except FileNotFoundError:
                stored.append(None)
            except (OSError, Refusal):
                return False
        return None in stored and data not in stored

    def _report_rival(self, loser: Record) -> None:
        detail = (
            "another record has the same version, and is the one in the catalogue. This is kept"
        )
        self._findings.append(Finding(loser.urn, *loser.places[0], "stray", detail))


def _rank(deletion: Deletion) -> tuple[int, bool]:
    """Returns a sort key for the deletions of one version. The latest deletion is the greatest.

    A version has several if it was undeleted and deleted again, or if it was kept and then purged.
    """
    return deletion.record.revision if deletion.record else 0, not deletion.kept_until

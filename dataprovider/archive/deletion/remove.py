"""Removes files and records from the storages. No other module does that.

Bytes leave a storage in these ways only:

1. `remove_due` removes the keys that a commit has queued. `queue.py` lists what queues a key.
2. `discard` clears away what a failed or crashed batch of the ingest wrote, and no version names.
3. `Storage.replace` writes over a key. It is used to put verified bytes in the place of a damaged
   copy, and for a newer revision of a record, of a deletion's record or of the identity file.
4. A storage clears up after its own failed write: a partial file, or an upload that never ended.

A queued key is removed only if, at that moment:

- its storage belongs to this site, and has nothing that the database lacks;
- every storage that holds a version of the same provider id can be read;
- no record of a live version, or of a deleted one that is still kept, names that storage and key;
- the record of the deletion is safe in its storage;
- and, if its version was replaced, the version that replaces it is intact.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from functools import partial
from operator import call
from typing import TypeVar

from sqlalchemy import select

from dataprovider import batches, events
from dataprovider.archive import layout, write_back
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Standing, Version, aips
from dataprovider.archive.deletion.queue import Removal, removals
from dataprovider.archive.errors import Code, Refusal, refusal_for
from dataprovider.archive.evidence import Evidence
from dataprovider.archive.export import get
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Deletion, Record
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.archive.storage.protocol import Storage
from dataprovider.archive.write_back import CHANGING
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import Problem, Unavailable, cause
from dataprovider.names import percent_decoded

T = TypeVar("T")

RETRY_AFTER = 60


def remove_due(ownership: Ownership, evidence: Evidence, stop: batches.Stop) -> int:
    """Carries out one batch of removals, and returns its size.

    A removal that must wait is tried again later. Returns 0 if none is due, or if another worker
    holds the lock.
    """
    db = ownership.db
    due = removals.query.where(removals.c.due <= time.time()).order_by(removals.c.id)
    most = 3 * batches.MOST_ITEMS  # A version of one file leaves three pieces of work.
    with db.try_lock(CHANGING) as lock:
        with db.read() as connection:
            batch = removals.load(connection, due.limit(most)) if lock else []
            if len(batch) == most:
                # Take the rest of the last provider id's removals too. Proving that a large
                # version is intact is slow, and each batch would have to do it again.
                last = batch[-1]
                rest = due.where(removals.c.id > last.id, removals.c.uuid == last.uuid)
                batch += removals.load(connection, rest)
        if batch:
            _Removal(ownership, evidence, batch, stop).carry_out()
    return len(batch)


def remove_all_due(ownership: Ownership, evidence: Evidence, stop: batches.Stop) -> None:
    while remove_due(ownership, evidence, stop):
        continue


def discard(ownership: Ownership, folders: Iterable[Place], uuids: Collection[str]) -> None:
    """Clears the folders of an unfinished deposit, which is all that one batch of the ingest wrote.

    It removes each file and record there that no live or kept version names, and raises Refusal if
    a storage fails.

    The caller must first add every record that is worth keeping to the catalogue. `uuids` are the
    UUIDs of the provider ids of all the deposit's requests.
    """
    storages = ownership.confirmed()
    for name, folder in folders:
        try:
            # `aips/` sorts before `files/`, so no record is left without its files.
            keys = sorted(storages[name].keys(folder))
            is_named = _namer(_rows(ownership.db, uuids))
            for key in keys:
                if not is_named(Place(name, key)):
                    storages[name].remove(key)
            storages[name].tidy(folder)
        except OSError as error:
            raise refusal_for(name, folder, error) from None


class _Removal:
    """The work on one batch of queued removals."""

    def __init__(
        self, ownership: Ownership, evidence: Evidence, batch: list[Removal], stop: batches.Stop
    ) -> None:
        self._ownership, self._evidence, self._all, self._stop = ownership, evidence, batch, stop
        self._retired = ownership.storages.retired()
        self._batch = [removal for removal in batch if removal.storage not in self._retired]
        self._storages = ownership.confirmed()
        # This maps the id of each postponed removal to the reason.
        self._reasons: dict[int | None, str] = {}
        self._full: set[str] = set()  # These storages had no room for the record of a deletion.

    def carry_out(self) -> None:
        self._record_deletions()
        by_uuid = defaultdict(list)
        for removal in self._batch:
            if not removal.tombstone:
                by_uuid[removal.uuid].append(removal)
        unrecorded = self._unrecorded()
        if nameless := by_uuid.pop(None, None):
            self._remove(nameless, self._rows_near(nameless), unrecorded)
        with self._ownership.db.read() as connection:
            parts = catalogue.in_batches(connection, list(filter(None, by_uuid)))
        for uuids in parts:
            versions = defaultdict(list)
            for row in _rows(self._ownership.db, uuids):
                versions[row.uuid].append(row)
            work = [partial(self._remove, by_uuid[it], versions[it], unrecorded) for it in uuids]
            self._for_each(work, call, {removal.storage for removal in self._batch})
        if self._full:
            self._record_deletions()
        self._save()

    def _for_each(self, items: list[T], work: Callable[[T], None], storages: set[str]) -> None:
        """Calls `work` on each item. With a remote storage, many calls are under way at once."""
        threads = self._ownership.storages.connections(storages)
        batches.for_each(items, work, lambda _: bool(threads), threads)

    def _record_deletions(self) -> None:
        """Writes the batch's records of deletions. A second call retries only the full storages."""
        by_storage = defaultdict(list)
        for removal in self._batch:
            if removal.tombstone and (removal.storage in self._full or not self._full):
                by_storage[removal.storage].append(removal)
        for name, own in by_storage.items():
            reason = self._write(name, own)
            for removal in own:
                self._reasons.pop(removal.id, None)
                if reason:
                    self._wait(removal, reason)

    def _write(self, name: str, deletions: list[Removal]) -> Refusal | None:
        """Writes and flushes records of deletions. Returns the failure, or None on success."""
        latest = {removal.key: removal for removal in deletions}
        try:
            storage = self._storages[name]
            self._ownership.advance(name)
            try:
                # What a roll-back has undeleted goes first. If the database were lost in between,
                # the storage would otherwise say that both versions are deleted.
                uuids = {removal.uuid for removal in deletions if removal.uuid}
                write_back.write_records_of(self._ownership, name, uuids)
                with storage.writing() as flush:
                    self._for_each(list(latest.values()), partial(_write_record, storage), {name})
                    flush(latest.keys())
            except OSError as error:
                self._storages.give_up_if_unreachable(name, error)
                raise refusal_for(name, "the record of a deletion", error) from None
        except Refusal as refusal:
            if refusal.has(Code.STORAGE_FULL):
                self._full.add(name)
            return refusal
        return None

    def _unrecorded(self) -> set[tuple[str, str | None]]:
        """Returns the storage and UUID of each deletion whose record is not yet written there."""
        written = {removal.id for removal in self._batch} - self._reasons.keys()
        query = select(*removals.c["id", "storage", "uuid"]).where(
            removals.c.tombstone.is_not(None)
        )
        earlier = query.where(removals.c.id <= self._all[-1].id)
        return {
            (row.storage, row.uuid)
            for row in self._ownership.db.rows(earlier)
            if row.id not in written
        }

    def _remove(
        self, own: list[Removal], versions: list[Version], unrecorded: set[tuple[str, str | None]]
    ) -> None:
        """Carries out or postpones the removals of one provider id, given all its versions."""
        self._stop.check()
        try:
            self._require_evidence(own, versions)
        except Unavailable:
            raise
        except Problem as problem:
            for removal in own:
                self._wait(removal, problem)
            return
        is_named = _namer(versions)
        for removal in own:
            if layout.is_deletion(removal.key) and removal.key in _keys_of_deletions(versions):
                # The version was undeleted and then deleted again, so this record must stay.
                continue
            # On a full disk, the files must be removed first, to make room for the record of their
            # deletion.
            makes_room = removal.storage in self._full and not layout.is_record(removal.key)
            if (removal.storage, removal.uuid) in unrecorded and not makes_room:
                self._wait(removal, Problem("its deletion is not recorded there yet."))
            elif not is_named(Place(removal.storage, removal.key)):
                self._remove_key(removal)

    def _remove_key(self, removal: Removal) -> None:
        try:
            self._storages[removal.storage].remove(removal.key)
        except OSError as error:
            self._storages.give_up_if_unreachable(removal.storage, error)
            self._wait(removal, error)
        except Refusal as refusal:
            self._wait(removal, refusal)

    def _require_evidence(self, own: list[Removal], versions: list[Version]) -> None:
        """Raises Problem unless it is safe to remove keys of this provider id."""
        if any(row.standing == Standing.RESERVED for row in versions):
            raise Problem("a record that may name it cannot be read. Run `dataprovider rebuild`.")
        holders = {name for row in versions for name in (row.storages or "").split("\n")}
        for name in holders.intersection(self._ownership.storages.names) - self._retired:
            self._storages[name]  # This raises Refusal if the storage cannot be used.
        if successor := max(removal.replaced_by or 0 for removal in own):
            later = [row for row in versions if row.version >= successor]
            if not later:
                raise Problem(f"V{successor}, which replaces it, is not in the catalogue.")
            for record in [Record.from_bytes(row.record) for row in later if row.record][:1]:
                for file in record.files:
                    self._evidence.require(record, file, self._stop)

    def _rows_near(self, own: list[Removal]) -> list[Version]:
        """Returns every live version that names one of the deposits of these removals.

        This is for removals that have no UUID by which to find their versions.
        """
        deposits = {(layout.deposit_of(removal.key) or "").encode() for removal in own}
        pages = queries.pages(self._ownership.db, aips.query.where(catalogue.IS_LIVE), aips.c.id)
        every = (row for page in pages for row in aips.of(page))
        return [row for row in every if any(deposit in (row.record or b"") for deposit in deposits)]

    def _wait(self, removal: Removal, problem: Exception) -> None:
        what = "is not written to" if removal.tombstone else "stays in"
        self._reasons[removal.id] = (
            f"{removal.key} {what} {removal.storage} for now: {cause(problem)}"
        )

    def _save(self) -> None:
        done = [removal.id for removal in self._all if removal.id not in self._reasons]
        waiting = [removal for removal in self._batch if removal.id in self._reasons]
        for removal in waiting:
            removal.due, removal.reason = time.time() + RETRY_AFTER, self._reasons[removal.id]
        with self._ownership.db.write() as connection:
            connection.execute(
                removals.delete().where(queries.among(connection, removals.c.id, done))
            )
            removals.save(connection, waiting, "due", "reason")
        if self._reasons:
            events.warning(
                "removal.failed", next(iter(self._reasons.values())), count=len(self._reasons)
            )


def _write_record(storage: Storage, deletion: Removal) -> None:
    write = storage.replace if storage.exists(deletion.key) else storage.put
    write(deletion.key, [deletion.tombstone or b""])


def _keys_of_deletions(versions: list[Version]) -> set[str]:
    return {Deletion.from_bytes(row.deletion).key for row in versions if row.deletion}


def _rows(db: Database, uuids: Collection[str]) -> list[Version]:
    with db.read() as connection:
        return list(catalogue.rows_of(connection, uuids).values())


def _namer(versions: list[Version]) -> Callable[[Place], bool]:
    """Returns a function that tells whether one of these versions, live or kept, names a place."""
    records = list(
        filter(None, (catalogue.record_in(row) for row in versions if row.record or row.kept_until))
    )
    places = {place for record in records for place in record.all_places()}
    # References count too. In format 1, a version that was corrected after its storage had moved
    # has only a reference to the file's old URL.
    objects = (data_object for record in records for data_object in get.references(record))
    urls = [percent_decoded(location["url"]) for each in objects for location in each["locations"]]
    return lambda place: place in places or any(url.endswith(f"/{place.key}") for url in urls)

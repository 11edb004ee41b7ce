"""The one way in which bytes leave a storage.

A commit says what is to go. A key then goes only if, at that moment:

- its storage is this site's, and has nothing that the database lacks;
- every storage that holds a version of the same provider id can be read;
- no record names it that is live, or deleted and still kept, by storage and key;
- the record of the deletion is safe in its storage;
- and, if it was replaced, the version that replaces it is intact.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from dataprovider import batches, events
from dataprovider.archive import announcing, catalogue, history, layout, restore
from dataprovider.archive.custody import Custody
from dataprovider.archive.evidence import Evidence
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Deletion, Record
from dataprovider.archive.refusal import Code, Refusal, refusal_for
from dataprovider.archive.upkeep import CHANGING
from dataprovider.archive.version import Standing, Version, aips
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, row_id, word
from dataprovider.errors import Problem, Unavailable, cause
from dataprovider.names import percent_decoded
from dataprovider.oais import urn

RETRY_AFTER = 60


class Removal(TableModel, table=True):
    __tablename__ = "removals"
    __table_args__ = ({"sqlite_autoincrement": True},)

    id: int | None = row_id()
    storage: str
    key: str
    uuid: str | None = word()  # of the provider id; database revision 1 did not keep it
    replaced_by: int | None = None
    tombstone: bytes | None = None  # the record of a deletion, to be written at the key instead
    due: float = 0
    reason: str | None = None  # why it had to wait


removals = Rows(Removal)


class DeletionTerms(NamedTuple):
    keep: float  # seconds
    actor: str
    replaced_by: int | None = None


def withdraw(
    connection: Connection,
    config: Config,
    provider_id: str,
    versions: Collection[int],
    terms: DeletionTerms,
) -> set[str]:
    """Strikes versions out, and lists what is to go. Returns the ids of their requests."""
    request_ids = set()
    for row in catalogue.rows_of(connection, [urn.uuid_of(provider_id)]).values():
        if row.record and row.provider_id == provider_id and row.version in versions:
            record = Record.from_bytes(row.record)
            deletion = Deletion.of(
                record, round(time.time(), 3), terms.replaced_by, terms.keep, terms.actor
            ).to_bytes()
            catalogue.strike_out(connection, row, deletion)
            schedule(connection, record, deletion)
            announcing.deleted(connection, config, record, terms.replaced_by)
            request_ids |= {record.request_id, row.request_id or record.request_id}
    catalogue.rank(connection, [provider_id])
    return request_ids


def schedule(connection: Connection, record: Record, deletion: bytes) -> None:
    """Has a deletion recorded. Its files go now, or at the end of the time that they are kept."""
    told, (uuid, version), places = (
        Deletion.from_bytes(deletion),
        record.number,
        record.all_places(),
    )
    is_kept = (told.kept_until or 0) > time.time()
    own = aips.update().where(aips.c.uuid == uuid, aips.c.version == version)
    size = sum(file.size * len(file.copies) for file in record.files)
    connection.execute(
        own.values(
            kept_until=told.kept_until if is_kept else None, kept_size=size if is_kept else None
        )
    )
    _record_in(connection, record.storages, told, deletion)
    if not is_kept:
        schedule_unless_named(connection, record, places, told.replaced_by)


def schedule_unless_named(
    connection: Connection, record: Record, places: list[Place], replaced_by: int | None = None
) -> None:
    uuid, _ = record.number
    removals.add(
        connection,
        (
            removals.new(storage=name, key=key, uuid=uuid, replaced_by=replaced_by)
            for name, key in places
        ),
    )


def _record_in(connection: Connection, names: Iterable[str], told: Deletion, data: bytes) -> None:
    uuid = urn.uuid_of(told.provider_id)
    removals.add(
        connection,
        (removals.new(storage=it, key=told.key, uuid=uuid, tombstone=data) for it in names),
    )


def record_deletions_in(db: Database, names: list[str], only_from: str | None = None) -> None:
    """So that they are not undone, and their numbers not used again, when only these are left."""
    query = select(aips.c.id, aips.c.deletion).where(aips.c.deletion.is_not(None))
    for page in queries.pages(db, query, aips.c.id):
        with db.write("ingest") as connection:
            for _, data in page:
                held = told.record.storages if (told := Deletion.from_bytes(data)).record else []
                if only_from is None or only_from in held or not held:
                    _record_in(connection, (it for it in names if it not in held), told, data)
                    history.send_to(connection, [told.record] if told.record else [], names)


def forget_storage(connection: Connection, name: str) -> None:
    """For one that is retired: what is in it is its owner's to remove."""
    connection.execute(removals.delete().where(removals.c.storage == name))


def call_off(connection: Connection, deletion: Deletion, storages: Iterable[str]) -> None:
    """For a version that is undeleted."""
    own = removals.c.key == deletion.key, removals.c.tombstone.is_not(None)
    connection.execute(removals.delete().where(*own))
    if deletion.record:
        schedule_unless_named(
            connection, deletion.record, [Place(it, deletion.key) for it in storages]
        )


def purge(connection: Connection, row: Version) -> None:
    """Ends the keeping of a deleted version."""
    deletion = replace(Deletion.from_bytes(row.deletion or b""), kept_until=None)
    row.deletion = deletion.to_bytes()
    aips.save(connection, [row], "deletion")
    if deletion.record:
        schedule(connection, deletion.record, row.deletion)


def next_purge(db: Database) -> float | None:
    due: float | None = db.scalar(
        select(func.min(aips.c.kept_until)).where(aips.c.kept_until.is_not(None))
    )
    return due


def purge_due(db: Database) -> int:
    with db.write("ingest") as connection:
        due = aips.query.where(aips.c.kept_until <= time.time()).limit(batches.MOST_ITEMS)
        for row in (found := aips.load(connection, due)):
            purge(connection, row)
    return len(found)


def all_kept(db: Database) -> Iterator[Record]:
    query = select(aips.c.id, aips.c.deletion).where(aips.c.kept_until.is_not(None))
    for page in queries.pages(db, query, aips.c.id):
        yield from filter(None, (Deletion.from_bytes(data).record for _, data in page))


def next_due(db: Database) -> float | None:
    due: float | None = db.scalar(select(func.min(removals.c.due)))
    return due


def make_all_due(db: Database) -> None:
    if next_due(db) is not None:
        with db.write() as connection:
            connection.execute(removals.update().values(due=0))


def pending(db: Database) -> set[Place]:
    return set(map(Place._make, db.rows(select(removals.c.storage, removals.c.key))))


def held_up(db: Database) -> tuple[int, str | None]:
    """How many removals have had to wait, and why the first did."""
    waiting = removals.c.reason.is_not(None)
    first = select(removals.c.reason).where(waiting).order_by(removals.c.id).limit(1)
    return queries.count(db, Removal, waiting), db.scalar(first)


def sweep(custody: Custody, evidence: Evidence, stop: batches.Stop) -> int:
    """Carries out one batch of removals. Those that must wait are tried again later."""
    db = custody.db
    due = removals.query.where(removals.c.due <= time.time()).order_by(removals.c.id)
    with db.try_lock(CHANGING) as lock:
        with db.read() as connection:
            batch = removals.load(connection, due.limit(batches.MOST_ITEMS)) if lock else []
            if len(batch) == batches.MOST_ITEMS:  # the evidence for a large version is slow to get
                last = batch[-1]
                rest = due.where(removals.c.id > last.id, removals.c.uuid == last.uuid)
                batch += removals.load(connection, rest)
        if batch:
            _Sweep(custody, evidence, batch, stop).carry_out()
    return len(batch)


def discard(custody: Custody, folders: Iterable[Place], uuids: Collection[str]) -> None:
    """Clears a deposit of what was never committed. Raises Refusal if a storage fails.

    The caller has taken every record worth keeping into the catalogue. `uuids` are those of all
    the deposit's requests.
    """
    storages = custody.confirmed()
    for name, folder in folders:
        try:
            keys = sorted(storages[name].keys(folder))  # records first: none outlives a file
            is_named = _namer(_rows(custody.db, uuids))
            for key in keys:
                if not is_named(Place(name, key)):
                    storages[name].remove(key)
            storages[name].tidy(folder)
        except OSError as error:
            raise refusal_for(name, folder, error) from None


class _Sweep:
    def __init__(
        self, custody: Custody, evidence: Evidence, batch: list[Removal], stop: batches.Stop
    ) -> None:
        self._custody, self._evidence, self._all, self._stop = custody, evidence, batch, stop
        retired = {it.name for it in custody.storages.known().values() if it.retired_at}
        self._batch = [it for it in batch if it.storage not in retired]
        self._storages = custody.confirmed()
        self._reasons: dict[int | None, str] = {}  # why each that is left must wait
        self._full: set[str] = set()

    def carry_out(self) -> None:
        self._record_deletions()
        by_uuid = defaultdict(list)
        for removal in self._batch:
            if not removal.tombstone:
                by_uuid[removal.uuid].append(removal)
        unrecorded = self._unrecorded()
        for uuid, own in by_uuid.items():
            self._stop.check()
            self._remove(
                own, _rows(self._custody.db, [uuid]) if uuid else self._rows_near(own), unrecorded
            )
        if self._full:
            self._record_deletions()
        self._save()

    def _record_deletions(self) -> None:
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
        try:
            storage = self._storages[name]
            self._custody.advance(name)
            try:
                with storage.writing() as flush:
                    for removal in deletions:
                        write = storage.replace if storage.exists(removal.key) else storage.put
                        write(removal.key, [removal.tombstone or b""])
                    flush({removal.key for removal in deletions})
            except OSError as error:
                self._storages.give_up_if_unreachable(name, error)
                raise refusal_for(name, "the record of a deletion", error) from None
        except Refusal as refusal:
            if refusal.has(Code.STORAGE_FULL):
                self._full.add(name)
            return refusal
        return None

    def _unrecorded(self) -> set[tuple[str, str | None]]:
        """The storages and UUIDs of the deletions that are still not recorded there."""
        written = {it.id for it in self._batch} - self._reasons.keys()
        query = select(*removals.c["id", "storage", "uuid"]).where(
            removals.c.tombstone.is_not(None)
        )
        earlier = query.where(removals.c.id <= self._all[-1].id)
        return {
            (it.storage, it.uuid) for it in self._custody.db.rows(earlier) if it.id not in written
        }

    def _remove(
        self, own: list[Removal], versions: list[Version], unrecorded: set[tuple[str, str | None]]
    ) -> None:
        """The removals of one provider id, whose versions are given."""
        try:
            self._require_evidence(own, versions)
        except Unavailable:
            raise
        except Problem as problem:
            for removal in own:
                self._wait(removal, problem)
            return
        is_named = _namer(versions)
        deletions = {Deletion.from_bytes(row.deletion).key for row in versions if row.deletion}
        for removal in (
            it for it in own if it.key not in deletions
        ):  # undeleted, and deleted again
            # On a full disk, only the going of files makes room for the record of it.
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
        if any(row.standing == Standing.RESERVED for row in versions):
            raise Problem("a record that may name it cannot be read. Run `dataprovider rebuild`.")
        holders = {name for row in versions for name in (row.storages or "").split("\n")}
        for name in holders.intersection(self._custody.storages.names):
            self._storages[name]
        if successor := max(removal.replaced_by or 0 for removal in own):
            later = [row for row in versions if row.version >= successor]
            if not later:
                raise Problem(f"V{successor}, which replaces it, is not in the catalogue.")
            for record in [Record.from_bytes(row.record) for row in later if row.record][:1]:
                for file in record.files:
                    self._evidence.require(record, file, self._stop)

    def _rows_near(self, own: list[Removal]) -> list[Version]:
        """With no UUID to go by: every live version that names one of the same deposits."""
        deposits = {(layout.deposit_of(it.key) or "").encode() for it in own}
        pages = queries.pages(self._custody.db, aips.query.where(catalogue.IS_LIVE), aips.c.id)
        every = (row for page in pages for row in aips.of(page))
        return [row for row in every if any(it in (row.record or b"") for it in deposits)]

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
        with self._custody.db.write() as connection:
            connection.execute(
                removals.delete().where(queries.among(connection, removals.c.id, done))
            )
            removals.save(connection, waiting, "due", "reason")
        if self._reasons:
            events.warning(
                "removal.failed", next(iter(self._reasons.values())), count=len(self._reasons)
            )


def _rows(db: Database, uuids: Collection[str]) -> list[Version]:
    with db.read() as connection:
        return list(catalogue.rows_of(connection, uuids).values())


def _namer(versions: list[Version]) -> Callable[[Place], bool]:
    """Tells whether one of the live or kept versions names a place."""
    records = list(
        filter(None, (catalogue.record_in(it) for it in versions if it.record or it.kept_until))
    )
    places = {place for record in records for place in record.all_places()}
    # In format 1, a correction after a storage had moved kept only a reference to the old URL.
    objects = (it for record in records for it in restore.references(record))
    urls = [percent_decoded(it["url"]) for each in objects for it in each["locations"]]
    return lambda place: place in places or any(url.endswith(f"/{place.key}") for url in urls)

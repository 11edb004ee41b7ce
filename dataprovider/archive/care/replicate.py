"""Does the work of `replicate`: copies versions that are already stored to another storage.

A copy's key is derived from the key of its original. So after an interruption, the next run finds
the copies that were written, checks them, and goes on.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

from sqlalchemy import Connection, select

from dataprovider import batches
from dataprovider.archive import collections, copies, history, layout, write_back
from dataprovider.archive.care import damage
from dataprovider.archive.catalogue import catalogue, search
from dataprovider.archive.catalogue.tables import Version, aips, holdings
from dataprovider.archive.deletion import queue
from dataprovider.archive.errors import Refusal, refusal_for
from dataprovider.archive.history import SUCCESS, Premis, events
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record, StoredFile
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.content.checksums import Mismatch
from dataprovider.db import queries
from dataprovider.errors import Busy
from dataprovider.formats import long_lists
from dataprovider.formats.json import Json
from dataprovider.oais import file_tree
from dataprovider.oais.metadata import Target
from dataprovider.oais.vocabulary import DataType

_MOST_AT_ONCE = 200


@dataclass
class Replica:
    """The plan for copying one version. `problem` says why it failed, if it did."""

    row: Version
    record: Record
    # These are the files to copy, each with the place for its new copy.
    files: list[tuple[StoredFile, Place]] = field(default_factory=list)
    place: Place | None = None  # The record's new copy goes here, if it needs one.
    problem: str | None = None

    @property
    def is_needed(self) -> bool:
        return bool(self.files or self.place)


def lock_name(storage: str) -> str:
    return f"replicate {storage}"


class Replication:
    """One run of `replicate`, to the storage named `to`.

    `under_way` returns the deposits that are neither committed nor discarded.
    """

    def __init__(
        self, ownership: Ownership, to: str, stop: batches.Stop, under_way: Callable[[], set[str]]
    ) -> None:
        self._ownership, self._db, self._to = ownership, ownership.db, to
        self._stop, self._under_way = stop, under_way

    def conditions(self, chosen: search.Search) -> list[queries.Condition]:
        """Returns conditions for the chosen versions that are not yet wholly in the storage."""
        is_there = select(holdings.c.aip).where(
            holdings.c.aip == aips.c.id, holdings.c.storage == self._to, holdings.c.is_whole
        )
        return [*chosen.conditions(self._db), ~is_there.exists()]

    def run(self, chosen: search.Search) -> Iterator[Replica]:
        """Copies the chosen versions, and yields the outcome for each that needed a copy.

        Raises Refusal if the destination storage fails.
        """
        with self._db.try_lock(lock_name(self._to), patience=1) as lock:
            if lock is None:
                raise Busy(f"Another process is replicating to {self._to}.")
            self._ownership.advance(self._to, reopens=True)
            for page in search.batches_of(self._db, self.conditions(chosen)):
                for ids in batches.batched(page, _MOST_AT_ONCE):
                    yield from self._replicate(ids)
            if chosen.chooses_everything:
                queue.record_deletions_in(self._db, [self._to])

    def _replicate(self, ids: list[int]) -> Iterator[Replica]:
        with self._db.read() as connection:
            plans = [self._plan(row) for row in catalogue.by_ids(connection, ids)]
        needed = [replica for replica in plans if replica.is_needed]
        for batch in batches.by_bytes(
            needed, lambda replica: replica.record.size, batches.MOST_BYTES
        ):
            # The lock keeps removals out. A removal could take a copy that is in the storage
            # already, not knowing that a record is about to name it.
            with self._db.lock(write_back.CHANGING, self._stop):
                self._copy_all(batch)
                with self._db.write("ingest") as connection:
                    self._commit(connection, [replica for replica in batch if not replica.problem])
            write_back.write_all(self._ownership, self._stop)
            yield from batch

    def _plan(self, row: Version) -> Replica:
        replica = Replica(row, record := Record.from_bytes(row.record or b""))
        target = self._target_for(record)
        folder = target.home[1]
        objects = (entry["dataObject"] for entry in file_tree.contents_of(record.aip))
        wanted = {
            data_object["checksum"].lower()
            for data_object in objects
            if target.takes_type(data_object["regardsDataType"])
        }
        for file in record.files:
            is_there = any(storage == self._to for storage, _ in file.copies)
            if (
                not is_there
                and target.takes_size(file.size)
                and (file.checksum in wanted or not target.target_types)
            ):
                replica.files.append(
                    (file, Place(self._to, layout.replica_key(folder, file.copies[0])))
                )
        if target.takes_type(DataType.AIP) and all(
            place.storage != self._to for place in record.places
        ):
            deposit = layout.deposit_of(record.places[0].key) or ""
            replica.place = Place(self._to, layout.record_key(folder, deposit, *record.number))
        return replica

    def _target_for(self, record: Record) -> Target:
        """Returns the store path and filters that the record's chain has for the destination.

        If the chain does not name that storage, the target takes everything and has no store path.
        """
        config = self._ownership.config
        name = collections.chain_of(config, record)
        own = (
            (target for target in config.targets_of(name) if target["pluginBusinessId"] == self._to)
            if name in config.chains
            else iter(())
        )
        return Target.from_json(next(own, {"pluginBusinessId": self._to}))

    def _copy_all(self, batch: list[Replica]) -> None:
        storages, unfinished = self._ownership.storages.readable(), self._under_way()
        self._ownership.confirm(self._to)
        storage, problems = self._ownership.storages[self._to], dict[Place, str]()
        # Versions may share a file, so the work is keyed by place and each copy is made once.
        work = {place: file for replica in batch for file, place in replica.files}

        def copy(place: Place) -> None:
            file, reasons = work[place], []
            is_there = storage.exists(place.key)
            if is_there and copies.is_intact(storages, file, place, self._stop):
                return
            if self._to in self._ownership.storages.remote and file.size >= batches.LARGE_FILE:
                with suppress(OSError):  # A run that was killed may have left half an upload.
                    storage.tidy(place.key)
            for origin in file.copies:
                try:
                    content = copies.read_verified(storages, file, origin, self._stop)
                    (storage.replace if is_there else storage.put)(place.key, content, file.size)
                    return
                except (Refusal, Mismatch) as fault:
                    reasons.append(copies.why_damaged(origin, fault))
            problems[place] = str(copies.no_intact_copy(file, reasons))

        for place in (place for place in list(work) if layout.deposit_of(place.key) in unfinished):
            problems[place] = (
                "its deposit is not finished. Run `dataprovider run`, then this again."
            )
            del work[place]
        try:
            with storage.writing() as flush:
                origins = {origin.storage for file in work.values() for origin in file.copies}
                threads = self._ownership.storages.connections({self._to, *origins})
                batches.for_each(
                    list(work),
                    copy,
                    lambda place: bool(threads) or work[place].size >= batches.LARGE_FILE,
                    threads,
                )
                flush([place.key for place in work if place not in problems])
        except OSError as error:
            raise refusal_for(self._to, "a copy", error) from None
        self._ownership.confirm(self._to)  # The storage may have been unmounted meanwhile.
        actor = history.operator()
        for replica in batch:
            damage.note_what_was_met(self._ownership, storages, replica.record, actor)
            replica.problem = next(
                (problems[at] for _, at in replica.files if at in problems), None
            )

    def _commit(self, connection: Connection, batch: list[Replica]) -> None:
        """Adds the new copies to each record, unless the version has changed meanwhile."""
        now, actor = time.time(), history.operator()
        current = {
            row.id: row.record
            for row in catalogue.by_ids(connection, [replica.row.id for replica in batch])
        }
        history.send_to(connection, [replica.record for replica in batch], [self._to])
        for replica in batch:
            if current.get(replica.row.id) != replica.row.record:
                replica.problem = "it was changed or deleted meanwhile. Run this again."
                queue.schedule_unless_named(
                    connection, replica.record, [at for _, at in replica.files]
                )
                continue
            record = write_back.revise(connection, replica.row, self._with_the_copies(replica))
            detail = (
                f"Copied {len(replica.files):,} of its {len(record.files):,} files to {self._to}."
            )
            events.add(
                connection, [history.new(record, now, Premis.REPLICATION, SUCCESS, actor, detail)]
            )

    def _with_the_copies(self, replica: Replica) -> Record:
        record, storage, urls = replica.record, self._ownership.storages[self._to], {}
        for file, place in replica.files:
            file.copies.append(place)
            urls[file.label, file.checksum] = storage.url(place.key)

        def located(own: Json) -> list[Json]:
            url = urls.get((file_tree.path_of_object(own), own["checksum"].lower()))
            return [*own["locations"], *([{"storage": self._to, "url": url}] if url else [])]

        places = [*record.places, *filter(None, [replica.place])]
        return replace(record, aip=with_locations(record.aip, located), places=places)


def with_locations(aip: Json, locations_of: Callable[[Json], list[Json]]) -> Json:
    """Returns the AIP with each data object's locations replaced by `locations_of(data_object)`."""
    contents = (
        entry
        | {"dataObject": entry["dataObject"] | {"locations": locations_of(entry["dataObject"])}}
        for entry in file_tree.contents_of(aip)
    )
    return (
        file_tree.with_contents(aip, long_lists.compact(contents))
        if file_tree.contents_of(aip)
        else aip
    )

"""Does the work of `retire`: takes a storage out of every record. It removes nothing from it."""

import time
from collections.abc import Collection, Iterator
from dataclasses import replace

from sqlalchemy import Connection, select

from dataprovider import batches
from dataprovider.archive import copies, history, write_back
from dataprovider.archive.care import damage
from dataprovider.archive.care.replicate import with_locations
from dataprovider.archive.catalogue import catalogue, search
from dataprovider.archive.catalogue.tables import Version, aips, holdings
from dataprovider.archive.deletion import queue
from dataprovider.archive.errors import Refusal
from dataprovider.archive.history import SUCCESS, Premis, events
from dataprovider.archive.record import Record
from dataprovider.archive.storage.identity import Identity, retired_according_to
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.archive.storage.storages import CheckedStorages
from dataprovider.archive.write_back import rewrites
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import BadInput, Problem
from dataprovider.formats.json import Json

_REPLICATE = "`replicate --to` one whose `target_types` and `size` take it."


class Retirement:
    def __init__(self, ownership: Ownership, name: str, stop: batches.Stop) -> None:
        self._ownership, self._db, self._name, self._stop = ownership, ownership.db, name, stop
        # A retired storage may be wiped at any moment, so a copy there does not count.
        unfit = {name, *ownership.storages.retired()}
        self._others = [other for other in ownership.storages.names if other not in unfit]
        self._held = [aips.c.id.in_(select(holdings.c.aip).where(holdings.c.storage == name))]
        self.checked = 0

    def total(self) -> int:
        return queries.count(self._db, Version, *self._held)

    def require_unused(self) -> None:
        if users := self._ownership.config.chains_in(self._name):
            raise BadInput(
                f"Chain {users[0]} still stores in {self._name}. Give it other `storages` first."
            )

    def obstacles(self) -> Iterator[tuple[str, str] | None]:
        """Reads the other copies, and yields a URN and a reason for each version that is unsafe.

        A version is unsafe if it needs this storage. None is yielded after each batch, so that the
        caller can show progress.
        """
        storages, actor = self._ownership.storages.readable(), history.operator()
        for ids in search.batches_of(self._db, self._held):
            with self._db.read() as connection:
                rows = catalogue.by_ids(connection, ids)
            reasons: dict[str, str] = {}

            def check(row: Version, reasons: dict[str, str] = reasons) -> None:
                record = Record.from_bytes(row.record or b"")
                reason = self._why_unsafe(storages, record, row.record)
                met = damage.note_what_was_met(self._ownership, storages, record, actor)
                if reason:
                    reasons[record.urn] = met[0] if met else reason

            threads = self._ownership.storages.connections(self._others)
            batches.for_each(rows, check, lambda _: True, threads)
            self.checked += len(rows)
            yield from (*reasons.items(), None)
        yield from self.kept_only_there()

    def kept_only_there(self) -> Iterator[tuple[str, str]]:
        """Yields a URN and a reason for each kept, deleted version that needs this storage."""
        storages = self._ownership.storages.readable()
        for record in queue.all_kept(self._db):
            if self._name in record.storages and self._why_unsafe(storages, record, None):
                is_alone = set(record.storages).isdisjoint(self._others)
                where = "kept only there" if is_alone else "its other copies are damaged or partial"
                yield record.urn, f"it is deleted, and {where}. `undelete` it, or purge it."

    def _why_unsafe(
        self, storages: CheckedStorages, record: Record, data: bytes | None
    ) -> str | None:
        """Returns why a version needs this storage, or None if it is intact in the others.

        Another storage's copy of the record must equal `data`. If `data` is None, any readable copy
        will do.
        """
        for file in record.files:
            if any(at.storage == self._name for at in file.copies):
                elsewhere = (copy for copy in file.copies if copy.storage in self._others)
                if not any(
                    copies.is_intact(storages, file, copy, self._stop) for copy in elsewhere
                ):
                    return f"{file.label} has no intact copy in another storage. {_REPLICATE}"
        for place in (place for place in record.places if place.storage in self._others):
            try:
                if data in (copies.read_whole(storages, place), None):
                    return None
            except Refusal:
                continue
        return f"its record has no intact copy in another storage. {_REPLICATE}"

    def carry_out(self) -> None:
        """Takes the storage out of the records and the queues. Call it once there is no obstacle.

        It is safe to interrupt this and run it again.
        """
        for ids in search.batches_of(self._db, self._held):
            self._stop.check()
            with (
                self._db.lock(write_back.CHANGING, self._stop),
                self._db.write("ingest") as connection,
            ):
                for row in catalogue.by_ids(connection, ids):
                    self._drop_from_record(connection, row)
        queue.record_deletions_in(self._db, self._others, only_from=self._name)
        with self._db.write("ingest") as connection:
            connection.execute(rewrites.delete().where(rewrites.c.storage == self._name))
            queue.forget_storage(connection, self._name)
            with events.editing(connection, events.c.unwritten.is_not(None)) as unwritten:
                for event in unwritten:
                    event.unwritten = history.as_lines(
                        set(history.names_in(event.unwritten)) - {self._name}
                    )

    def require_empty(self, connection: Connection) -> None:
        """Raises Problem if the ingest has stored something there since `carry_out`."""
        if _holds_a_version(connection, self._name):
            raise Problem(
                f"{self._name} is not retired: it has just got a new AIP. Run this again."
            )

    def _drop_from_record(self, connection: Connection, row: Version) -> None:
        """Revises a version's record so that it does not name this storage."""
        record = Record.from_bytes(row.record or b"")
        for file in record.files:
            file.copies = [copy for copy in file.copies if copy.storage != self._name]
        places = [place for place in record.places if place.storage != self._name]
        if not (places and all(file.copies for file in record.files)):
            raise Problem(f"{record.urn} has just been stored in {self._name} alone. Replicate it.")
        record = replace(record, aip=without_storages(record.aip, {self._name}), places=places)
        record, detail = write_back.revise(connection, row, record), f"{self._name} was retired."
        history.send_to(connection, [record], record.storages)
        event = history.new(
            record, time.time(), Premis.DEACCESSION, SUCCESS, history.operator(), detail
        )
        events.add(connection, [event])


def without_storages(aip: Json, retired: Collection[str]) -> Json:
    """Returns the AIP with no location in those storages, unless a file has no other."""

    def located(data_object: Json) -> list[Json]:
        every: list[Json] = data_object["locations"]
        return [location for location in every if location.get("storage") not in retired] or every

    return with_locations(aip, located)


def after_a_rebuild(db: Database, identities: Collection[Identity]) -> set[str]:
    """Returns the storages that the identity files call retired, and that hold no live version."""
    with db.read() as connection:
        return {
            name
            for name in retired_according_to(identities)
            if not _holds_a_version(connection, name)
        }


def _holds_a_version(connection: Connection, storage: str) -> bool:
    return bool(
        connection.scalar(select(holdings.c.aip).where(holdings.c.storage == storage).limit(1))
    )

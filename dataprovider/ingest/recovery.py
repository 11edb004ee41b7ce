"""Recovers a deposit that was not committed, by looking at what the storages hold.

In a database restored from a backup, a deposit that succeeded looks like one that crashed, and its
sources may have been removed since. So a version whose record and files are intact is always added
to the catalogue. The exception is a "void" deposit, whose own worker saw it fail: anything in it
that the catalogue does not list is removed.
"""

import time
from collections.abc import Collection
from contextlib import suppress

from dataprovider import events
from dataprovider.archive import copies, layout, notices
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Standing, Version
from dataprovider.archive.deletion import remove
from dataprovider.archive.errors import Refusal, refusal_for
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record, StoredFile
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.batches import Stop, stoppable_by
from dataprovider.content import checksums
from dataprovider.ingest import deletion, unfinished
from dataprovider.ingest.request import answer, drop_bodies, requests
from dataprovider.ingest.request_states import RequestState
from dataprovider.ingest.unfinished import UnfinishedDeposit, deposits
from dataprovider.names import path_of
from dataprovider.oais import urn


def recover_due(ownership: Ownership, stop: Stop) -> int:
    """Tries to recover each unfinished deposit that is due. Returns how many are done with."""
    with ownership.db.read() as connection:
        due = [deposit for deposit in unfinished.listed(connection) if deposit.due <= time.time()]
    return sum(_try_to_recover(ownership, deposit, stop) is None for deposit in due)


def recover_void(ownership: Ownership, name: str) -> None:
    """Removes the leftovers of a worker's own deposit, even if the worker was told to stop."""
    with ownership.db.read() as connection:
        own = [
            deposit
            for deposit in unfinished.listed(connection)
            if deposit.name == name and deposit.is_void
        ]
    with stoppable_by(stop := Stop()):
        for deposit in own:
            _try_to_recover(ownership, deposit, stop)


def recover_for(
    ownership: Ownership, provider_ids: Collection[str], stop: Stop
) -> dict[str, Refusal]:
    """Recovers the deposits that may hold the next version of any of these provider ids.

    Call it before giving out version numbers. Returns the provider ids that must wait because a
    deposit could not be recovered, each with the reason.
    """
    with ownership.db.read() as connection:
        listed = unfinished.listed(connection)
    waiting: dict[str, Refusal] = {}
    for deposit in listed:
        if set(provider_ids).isdisjoint(deposit.blocked):
            continue
        if refusal := _try_to_recover(ownership, deposit, stop):
            waiting |= dict.fromkeys(deposit.blocked, refusal)
    return waiting


def _try_to_recover(ownership: Ownership, deposit: UnfinishedDeposit, stop: Stop) -> Refusal | None:
    """Recovers a deposit and returns None, or schedules a retry and returns the reason."""
    db, is_this = ownership.db, (deposits.c.id == deposit.id, deposits.c.name == deposit.name)
    with db.lock(f"recovering {deposit.name}", stop):
        if not db.rows(deposits.query.where(*is_this)):
            return None  # Another worker has just recovered it.
        try:
            _Recovery(ownership, deposit, stop).recover()
        except Refusal as refusal:
            events.warning(
                "deposit.unsettled", f"{deposit.name} is left as it is for now: {refusal}"
            )
            with db.write() as connection:
                later = deposits.update().where(*is_this)
                connection.execute(later.values(due=time.time() + remove.RETRY_AFTER))
            return refusal
        with db.write("ingest") as connection:
            connection.execute(deposits.delete().where(*is_this))
    return None


class _Recovery:
    def __init__(self, ownership: Ownership, deposit: UnfinishedDeposit, stop: Stop) -> None:
        self._ownership, self._deposit, self._stop = ownership, deposit, stop
        self._storages = ownership.confirmed()
        # A storage that is retired, or has left chains.yaml, is no part of the archive. If the
        # database is from a backup, the deposit may have been replicated from there to any other.
        self._names = ownership.storages.not_closed()
        homes = {(name, folder) for name, folder in deposit.homes if name in self._names}
        if len(homes) < len(deposit.homes) and not deposit.is_void:
            homes |= {(name, folder) for name in self._names for _, folder in deposit.homes}
        self._folders = [Place(name, f"{folder}{deposit.name}/") for name, folder in sorted(homes)]

    def recover(self) -> None:
        """Adds the deposit's intact versions to the catalogue, and removes its other files.

        Nothing is removed if the deposit may hold the only copy of a file that cannot be listed.
        """
        uuids = set(map(urn.uuid_of, self._deposit.provider_ids))
        is_explained = True
        if not self._deposit.is_void:
            for number, places in self._record_places().items():
                uuids.add(number[0])
                is_explained &= self._take_up(number, places)
        if is_explained:
            remove.discard(self._ownership, self._folders, uuids)
        else:
            text = f"{self._deposit.name} may hold a last copy that cannot be listed, and is kept."
            events.warning("deposit.kept", f"{text} Run `dataprovider verify`.")

    def _record_places(self) -> dict[tuple[str, int], list[Place]]:
        """Returns the places of the records in the deposit, by UUID and version number."""
        found: dict[tuple[str, int], list[Place]] = {}
        for name, folder in self._folders:
            try:
                for key in self._storages[name].keys(f"{folder}aips/"):
                    if layout.is_record(key) and (number := layout.version_of(key)):
                        found.setdefault(number, []).append(Place(name, key))
            except OSError as error:
                raise refusal_for(name, folder, error) from None
        return found

    def _take_up(self, number: tuple[str, int], places: list[Place]) -> bool:
        """Adds one version to the catalogue, if it is not there and can be made complete.

        Returns True if the version is listed, or if its files can safely be removed. Returns False
        if it cannot be listed, and may hold the only copy of a file.
        """
        contents = {place: copies.read_whole(self._storages, place) for place in places}
        if not any(contents.values()):
            return True  # The crash came before any byte of the record was written.
        with self._ownership.db.read() as connection:
            row = catalogue.rows_of(connection, [number[0]]).get(number)
        for data in contents.values():
            try:
                record = Record.from_storage(data)
            except ValueError:
                continue
            if row and row.standing != Standing.RESERVED:
                listed = catalogue.record_in(row)
                is_a_repeat = listed is not None and listed.request_id == record.request_id
                return is_a_repeat or self._is_at_sources(record)
            if self._complete(record, data, contents):
                self._list(record, data, row)
                return True
            if self._is_at_sources(record):
                return True
        if row is None:
            with self._ownership.db.write("ingest") as connection:
                catalogue.keep_number(connection, *number)
        return False

    def _complete(self, record: Record, data: bytes, contents: dict[Place, bytes]) -> bool:
        """Repairs and flushes every copy of a version's files and record.

        Returns False if a damaged copy cannot be repaired from another copy or from its source.
        """
        names = self._names
        places = [place for place in record.all_places() if place.storage in names]
        for name in {place.storage for place in places}:
            # The look-up raises Refusal if the storage is away, which must not pass for damage.
            self._storages[name]
        damaged = [
            (file, place)
            for file in record.files
            for place in file.copies
            if place.storage in names and copies.is_damaged(self._storages, file, place, self._stop)
        ]
        if not all(copies.mend(self._storages, *copy, self._stop) for copy in damaged):
            return False
        for name in {place.storage for place in places}:
            try:
                for place in record.places:
                    if place.storage == name and contents.get(place) != data:
                        self._storages[name].replace(place.key, [data])
                self._storages[name].flush([place.key for place in places if place.storage == name])
            except OSError as error:
                raise refusal_for(name, self._deposit.name, error) from None
        return True

    def _list(self, record: Record, data: bytes, reserved: Version | None) -> None:
        """Adds a version to the catalogue and answers SUCCESS, as its worker would have done."""
        with self._ownership.db.write("ingest") as connection:
            if reserved:
                catalogue.forget(connection, [reserved])
            catalogue.add(connection, [catalogue.listing_of(record, data)])
            catalogue.rank(connection, [record.provider_id])
            with requests.editing(connection, requests.c.request_id == record.request_id) as own:
                for request in own:
                    request.move_to(RequestState.SUCCESS, time.time())
                    request.sip_id, request.claim = record.aip["sipId"], None
            drop_bodies(connection, [request.id for request in own])
            answer(connection, [request.response() for request in own])
            notices.archived(connection, self._ownership.config, [record])
            if record.replaces:
                deletion.replace_by(connection, record, record.replaces, self._ownership.config)

    def _is_at_sources(self, record: Record) -> bool:
        """Tells whether each file that this deposit copied is still intact at its source."""
        own = (
            file
            for file in record.files
            if any(self._deposit.name in copy.key for copy in file.copies)
        )
        return all(map(_is_at_its_source, own))


def _is_at_its_source(file: StoredFile) -> bool:
    with suppress(OSError):
        content = checksums.file_chunks(path_of(file.source) or "")
        return checksums.checksum_of(content, file.algorithm) == file.checksum
    return False

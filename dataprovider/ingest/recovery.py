"""Recovers a deposit that was not committed, by what the storages show.

A database from a backup cannot tell a crash from a deposit that succeeded, and whose sources have
gone since. So a version whose record and files are sound is always taken into the catalogue.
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
    with ownership.db.read() as connection:
        due = [it for it in unfinished.listed(connection) if it.due <= time.time()]
    return sum(_try_to_recover(ownership, deposit, stop) is None for deposit in due)


def recover_void(ownership: Ownership, name: str) -> None:
    """For a worker that clears up after itself, which it does even when told to stop."""
    with ownership.db.read() as connection:
        own = [it for it in unfinished.listed(connection) if it.name == name and it.is_void]
    with stoppable_by(stop := Stop()):
        for deposit in own:
            _try_to_recover(ownership, deposit, stop)


def recover_for(
    ownership: Ownership, provider_ids: Collection[str], stop: Stop
) -> dict[str, Refusal]:
    """Before new versions are numbered. Returns the provider ids that must wait, and why."""
    with ownership.db.read() as connection:
        listed = unfinished.listed(connection)
    waiting: dict[str, Refusal] = {}
    for deposit in (it for it in listed if not set(provider_ids).isdisjoint(it.blocked)):
        if refusal := _try_to_recover(ownership, deposit, stop):
            waiting |= dict.fromkeys(deposit.blocked, refusal)
    return waiting


def _try_to_recover(ownership: Ownership, deposit: UnfinishedDeposit, stop: Stop) -> Refusal | None:
    db, is_this = ownership.db, (deposits.c.id == deposit.id, deposits.c.name == deposit.name)
    with db.lock(f"recovering {deposit.name}", stop):
        if not db.rows(deposits.query.where(*is_this)):
            return None  # another worker has just done it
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
        """Returns False if there is something that can be neither listed nor done without."""
        contents = {place: copies.read_whole(self._storages, place) for place in places}
        if not any(contents.values()):
            return True  # the crash came before a byte of it was written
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
        """Makes every copy intact and durable, if each file still has one that is."""
        names = self._names
        places = [place for place in record.all_places() if place.storage in names]
        for name in {place.storage for place in places}:
            self._storages[name]  # one that is away must not be taken for damage
        damaged = [
            (file, place)
            for file in record.files
            for place in file.copies
            if place.storage in names and copies.is_damaged(self._storages, file, place, self._stop)
        ]
        if not all(copies.mend(self._storages, *it, self._stop) for it in damaged):
            return False
        for name in {place.storage for place in places}:
            try:
                for place in (it for it in record.places if it.storage == name):
                    if contents.get(place) != data:
                        self._storages[name].replace(place.key, [data])
                self._storages[name].flush([it.key for it in places if it.storage == name])
            except OSError as error:
                raise refusal_for(name, self._deposit.name, error) from None
        return True

    def _list(self, record: Record, data: bytes, reserved: Version | None) -> None:
        with self._ownership.db.write("ingest") as connection:
            if reserved:
                catalogue.forget(connection, reserved)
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
        """Whether each file that this deposit copied can be had again."""
        own = (
            it for it in record.files if any(self._deposit.name in copy.key for copy in it.copies)
        )
        return all(map(_is_at_its_source, own))


def _is_at_its_source(file: StoredFile) -> bool:
    with suppress(OSError):
        content = checksums.file_chunks(path_of(file.source) or "")
        return checksums.checksum_of(content, file.algorithm) == file.checksum
    return False

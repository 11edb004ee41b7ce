"""Proves that the archive holds a file intact, before another copy of the file is removed.

That other copy may be the sender's file, or belong to a version that was replaced. The proof is to
read a stored copy and check it. A deposit (the folder that one batch stored) counts as proven for a
few seconds after it is written, so that it is not read back at once.
"""

import time
from contextlib import suppress

from dataprovider.archive import copies, layout
from dataprovider.archive.errors import Refusal
from dataprovider.archive.record import Record, StoredFile
from dataprovider.archive.storage.storages import CheckedStorages, Storages
from dataprovider.batches import Stop
from dataprovider.content.checksums import Mismatch
from dataprovider.errors import Problem

FRESH_FOR = 10  # A proof lasts this many seconds. After that, the copy is read again.

# This maps each deposit to the time when its proof expires, by this machine's monotonic clock.
Proofs = dict[str | None, float]


class Evidence:
    def __init__(self, storages: Storages) -> None:
        self._storages = storages
        self.proofs: Proofs = {}

    def note_stored(self, deposit: str) -> None:
        """Counts a deposit as proven.

        Call this just after this process has written and flushed, or has read, each copy that the
        deposit's records name.
        """
        self.note({deposit: time.monotonic() + FRESH_FOR})

    def note(self, proofs: Proofs) -> None:
        """Adds these proofs, and drops every proof that has expired."""
        now = time.monotonic()
        self.proofs = {
            deposit: until for deposit, until in (self.proofs | proofs).items() if until > now
        }

    def require(self, record: Record, file: StoredFile, stop: Stop, was_read: bool = False) -> None:
        """Raises Problem unless the file has an intact copy, and a storage has its record.

        No copy is read if all of them exist, and either the deposit has a fresh proof or the caller
        has just had the file checked (`was_read`).
        """
        until = self.proofs.get(layout.deposit_of(record.places[0].key), 0)
        if (was_read or time.monotonic() < until) and self._is_all_there(record, file):
            return
        # This skips the usual check that the right disk is mounted for each storage, because a copy
        # with the right checksum is proof enough.
        storages, reasons = CheckedStorages(self._storages, lambda _: None), []
        for place in file.copies:
            try:
                copies.check(storages, file, place, stop)
            except (Refusal, Mismatch) as fault:
                reasons.append(copies.why_damaged(place, fault))
            else:
                self._require_record(record)
                return
        raise copies.no_intact_copy(file, reasons)

    def _require_record(self, record: Record) -> None:
        """Raises Problem if no storage has the record.

        Without a record, the files would be lost if the database were lost.
        """
        if not any(map(self._exists, record.places)):
            raise Problem(f"No storage has the record of {record.urn}. Run `dataprovider verify`.")

    def _is_all_there(self, record: Record, file: StoredFile) -> bool:
        return all(map(self._exists, file.copies)) and any(map(self._exists, record.places))

    def _exists(self, place: layout.Place) -> bool:
        with suppress(OSError, Refusal):
            return self._storages[place.storage].exists(place.key)
        return False

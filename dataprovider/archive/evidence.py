"""Shows that the archive holds a file now, before anything else that has it is let go."""

import time
from contextlib import suppress

from dataprovider.archive import copies, layout
from dataprovider.archive.errors import Refusal
from dataprovider.archive.record import Record, StoredFile
from dataprovider.archive.storage.storages import CheckedStorages, Storages
from dataprovider.batches import Stop
from dataprovider.content.checksums import Mismatch
from dataprovider.errors import Problem

FRESH_FOR = 10  # seconds after which a copy is read again

Proofs = dict[str | None, float]  # by deposit: until when, by this machine's monotonic clock


class Evidence:
    def __init__(self, storages: Storages) -> None:
        self._storages = storages
        self.proofs: Proofs = {}

    def note_stored(self, deposit: str) -> None:
        """This process has just written and flushed, or read, each copy that its records name."""
        self.note({deposit: time.monotonic() + FRESH_FOR})

    def note(self, proofs: Proofs) -> None:
        now = time.monotonic()
        self.proofs = {it: until for it, until in (self.proofs | proofs).items() if until > now}

    def require(self, record: Record, file: StoredFile, stop: Stop, was_read: bool = False) -> None:
        """Raises Problem unless a copy is intact. One that was just proven need only be there."""
        until = self.proofs.get(layout.deposit_of(record.places[0].key), 0)
        if (was_read or time.monotonic() < until) and self._is_all_there(record, file):
            return
        storages, reasons = CheckedStorages(self._storages, lambda _: None), []  # the bytes tell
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
        """Without one, the files would be lost with the database."""
        if not any(map(self._exists, record.places)):
            raise Problem(f"No storage has the record of {record.urn}. Run `dataprovider verify`.")

    def _is_all_there(self, record: Record, file: StoredFile) -> bool:
        return all(map(self._exists, file.copies)) and any(map(self._exists, record.places))

    def _exists(self, place: layout.Place) -> bool:
        with suppress(OSError, Refusal):
            return self._storages[place.storage].exists(place.key)
        return False

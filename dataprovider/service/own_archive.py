"""The site's archive, as acquisition is shown it."""

from typing import BinaryIO

from dataprovider.archive import catalogue, restore
from dataprovider.archive.evidence import Evidence
from dataprovider.archive.record import Record, StoredFile
from dataprovider.archive.storage.storages import Storages
from dataprovider.batches import current_stop
from dataprovider.db.database import Database


class EmbeddedArchive:
    def __init__(self, db: Database, storages: Storages, evidence: Evidence) -> None:
        self._db, self._storages, self._evidence = db, storages, evidence

    def open(self, sip_id: str, checksum: str) -> BinaryIO | None:
        file = _file_in(catalogue.find(self._db, sip_id), checksum)
        return restore.temporary_copy(self._storages.readable(), file) if file else None

    def holds(self, sip_id: str, checksum: str, was_read: bool) -> bool:
        record = catalogue.find(self._db, sip_id)
        if file := _file_in(record, checksum):
            self._evidence.require(record, file, current_stop(), was_read)
        return file is not None


def _file_in(record: Record, checksum: str) -> StoredFile | None:
    return next((file for file in record.files if file.checksum == checksum), None)

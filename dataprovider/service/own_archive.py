"""The site's archive, as acquisition is shown it."""

import time
from collections.abc import Callable
from functools import cache
from typing import BinaryIO

from dataprovider.archive import catalogue, restore
from dataprovider.archive.evidence import FRESH_FOR, Evidence
from dataprovider.archive.storage.storages import Storages
from dataprovider.batches import current_stop
from dataprovider.db.database import Database


class EmbeddedArchive:
    def __init__(self, db: Database, storages: Storages, evidence: Evidence) -> None:
        self._db, self._storages, self._evidence = db, storages, evidence

    def open(self, sip_id: str, checksum: str) -> BinaryIO | None:
        file = next(
            (it for it in catalogue.find(self._db, sip_id).files if it.checksum == checksum), None
        )
        return restore.temporary_copy(self._storages.readable(), file) if file else None

    def holdings(self, sip_id: str) -> Callable[[str], bool]:
        record = cache(lambda: catalogue.find(self._db, sip_id))
        files = cache(lambda: {file.checksum: file for file in record().files})
        read_at: dict[str, float] = {}

        def holds(checksum: str) -> bool:
            if file := files().get(checksum):
                was_read = time.monotonic() < read_at.get(checksum, -FRESH_FOR) + FRESH_FOR
                self._evidence.require(record(), file, current_stop(), was_read)
                if not was_read:
                    read_at[checksum] = time.monotonic()
            return file is not None

        return holds

"""Which of the storages' keys no version names. It works on disk, as there may be very many."""

import os
import sqlite3
from collections.abc import Iterable, Iterator

import xxhash

from dataprovider.archive.layout import Place
from dataprovider.formats import json


def number_of(storage: str, key: str) -> int:
    """A hash of 63 bits. Should two be equal, a stray would go unreported, and no more."""
    return xxhash.xxh3_64_intdigest(f"{storage}/{key}".encode("utf-8", "surrogatepass")) >> 1


class KeyTally:
    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.executescript(
            "CREATE TABLE found (number, storage, key); CREATE TABLE named (number)"
        )

    def note_found(self, storage: str, keys: Iterable[str]) -> None:
        rows = ((number_of(storage, key), storage, os.fsencode(key)) for key in keys)
        self._db.executemany("INSERT INTO found VALUES (?, ?, ?)", rows)

    def note_named(self, numbers: list[int]) -> None:
        listed = json.dumps(numbers).decode()
        self._db.execute("INSERT INTO named SELECT value FROM json_each(?)", [listed])

    def unnamed(self) -> Iterator[Place]:
        """Those that have been named are dropped, so that asking again is quick."""
        self._db.executescript(
            "CREATE TABLE rest AS SELECT * FROM found WHERE number NOT IN named;"
            "DROP TABLE found; ALTER TABLE rest RENAME TO found; DELETE FROM named"
        )
        left = self._db.execute("SELECT storage, key FROM found ORDER BY storage, key")
        return (Place(storage, os.fsdecode(key)) for storage, key in left)

    def close(self) -> None:
        self._db.close()

"""Counts downloads by collection. The counts gather in memory, and are saved now and then."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy import Text, func, select
from sqlmodel import Field

from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel
from dataprovider.errors import Unavailable

# Counts are kept for each quarter of an hour, since a day starts at one in every time zone.
QUARTER = 900
_SAVE_EVERY = 2  # A killed service loses the counts of this many seconds.


class DownloadCount(TableModel, table=True):
    __tablename__ = "downloads"

    collection: str = Field(primary_key=True, sa_type=Text)
    quarter: int = Field(primary_key=True)  # This is the time, divided by `QUARTER`.
    count: int
    size: int


counts = Rows(DownloadCount)


class Downloads:
    """The downloads that this process has served, and has not saved yet."""

    def __init__(self) -> None:
        self._guard, self._saving = threading.Lock(), threading.Lock()
        self._counts, self._sizes = Counter[tuple[str, int]](), Counter[tuple[str, int]]()

    def add(self, collection: str, count: int, size: int) -> None:
        key = collection, int(time.time() // QUARTER)
        with self._guard:
            self._counts[key] += count
            self._sizes[key] += size

    def save(self, db: Database) -> None:
        """Adds the counts to the database. If that fails, they stay for the next time."""
        with self._saving:
            with self._guard:
                numbers, sizes = self._counts.copy(), self._sizes.copy()
            if not numbers:
                return
            with db.write("downloads", is_private=True) as connection:
                for key, count in numbers.items():
                    own = counts.c.collection == key[0], counts.c.quarter == key[1]
                    more = {"count": counts.c["count"] + count, "size": counts.c.size + sizes[key]}
                    if not connection.execute(counts.update().where(*own).values(more)).rowcount:
                        counts.add(connection, counts.of([(*key, count, sizes[key])]))
            with self._guard:
                for key in numbers:
                    self._counts[key] -= numbers[key]
                    self._sizes[key] -= sizes[key]
                    if not (self._counts[key] or self._sizes[key]):
                        del self._counts[key], self._sizes[key]

    @contextmanager
    def being_saved(self, db: Database) -> Iterator[None]:
        """Saves the counts at intervals while the block runs, and at its end."""

        def keep_saving() -> None:
            is_over = False
            while not is_over:
                is_over = ending.wait(_SAVE_EVERY)
                with suppress(Unavailable):
                    self.save(db)

        ending, thread = threading.Event(), threading.Thread(target=keep_saving, daemon=True)
        thread.start()
        try:
            yield
        finally:
            ending.set()
            thread.join(1)


def totals(db: Database) -> list[tuple[str, int, int]]:
    """Returns each collection with the number of its downloads, and their bytes."""
    sums = select(counts.c.collection, func.sum(counts.c["count"]), func.sum(counts.c.size))
    found = db.rows(sums.group_by(counts.c.collection))
    return [(name, int(count), int(size)) for name, count, size in found]

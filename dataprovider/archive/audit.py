"""Audits the storages against the catalogue, and repairs what it can."""

import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass

from dataprovider import batches
from dataprovider.archive import catalogue, copies, layout, removal, search
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record, StoredFile
from dataprovider.archive.refusal import Code, Refusal
from dataprovider.archive.storage.storages import CheckedStorages, Storages
from dataprovider.archive.version import Version, aips
from dataprovider.content import checksums
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import Problem, cause
from dataprovider.names import path_of


@dataclass
class Finding:
    aip: str | None
    storage: str
    file: str | None  # its key
    problem: str  # missing, altered, unreadable, stray or unavailable
    detail: str = ""
    repaired: bool = False


@dataclass
class _Check:
    row_id: int
    aip: str
    file: StoredFile
    place: Place
    content: bytes | None = None  # of a record, which the catalogue holds too
    finding: Finding | None = None


class Audit:
    def __init__(
        self,
        db: Database,
        storages: Storages,
        repair: bool,
        stop: batches.Stop,
        under_way: Callable[[], set[str]],
    ) -> None:
        self._under_way = under_way
        self._db, self._storages, self._repair, self._stop = db, storages, repair, stop
        self._usable = CheckedStorages(storages, for_writing=False)
        self._unavailable: set[str] = set()
        self.aips = self.copies = 0

    def findings(self, chosen: search.Search, progress: Callable[[], None]) -> Iterator[Finding]:
        """Strays are looked for only when the whole archive is chosen."""
        is_whole = chosen == search.Search(all_versions=True)
        # The keys not yet accounted for, kept on disk: there may be more than memory holds.
        with closing(sqlite3.connect("")) as unexplained:
            unexplained.execute("CREATE TABLE keys (storage, key, PRIMARY KEY (storage, key))")
            for name in self._storages.names:
                yield from self._survey(name, unexplained if is_whole else None)
            # Listed first and asked after, so every key listed is claimed, doomed or catalogued.
            being_written = self._under_way()
            for page in search.records(self._db, chosen):
                checks = [check for entry in page for check in _checks(*entry)]
                known = [(it.place.storage, os.fsencode(it.place.key)) for it in checks]
                unexplained.executemany("DELETE FROM keys WHERE storage = ? AND key = ?", known)
                yield from self._audit(checks)
                self.aips += len(page)
                progress()
            left = (
                Place(name, os.fsdecode(key))
                for name, key in unexplained.execute("SELECT * FROM keys")
            )
            yield from self._strays(left, being_written)

    def _survey(self, name: str, keys: sqlite3.Connection | None) -> Iterator[Finding]:
        try:
            storage = self._usable[name]
            if keys and self._storages.is_known(name):
                listed = ((name, os.fsencode(key)) for key in storage.keys())  # noqa: SIM118
                keys.executemany("INSERT OR IGNORE INTO keys VALUES (?, ?)", listed)
        except (Refusal, OSError) as error:
            self._unavailable.add(name)
            yield Finding(None, name, None, "unavailable", cause(error))

    def _audit(self, checks: list[_Check]) -> Iterator[Finding]:
        possible = [check for check in checks if check.place.storage not in self._unavailable]
        batches.for_each(possible, self._check, self._is_slow)
        self.copies += len(possible)
        for check in possible:
            # A version may have been deleted since it was listed.
            if check.finding and queries.count(
                self._db, Version, aips.c.id == check.row_id, catalogue.IS_LIVE
            ):
                check.finding.repaired = self._repair and self._mend(check)
                yield check.finding
        skipped = {it.row_id for it in checks if it.place.storage in self._unavailable}
        with self._db.write("ingest") as connection:
            checked = queries.among(connection, aips.c.id, {it.row_id for it in checks} - skipped)
            connection.execute(aips.update().where(checked).values(checked_at=time.time()))

    def _is_slow(self, check: _Check) -> bool:
        return check.file.size >= batches.LARGE_FILE or check.place.storage in self._storages.remote

    def _check(self, check: _Check) -> None:
        try:
            content = copies.read(self._usable, check.place, self._stop)
            copies.read_through(copies.verified(check.file, content))
        except checksums.Mismatch as mismatch:
            check.finding = Finding(check.aip, *check.place, "altered", str(mismatch))
        except Refusal as refusal:
            if str(refusal).startswith(Code.FILE_MISSING):
                check.finding = Finding(check.aip, *check.place, "missing")
            else:
                check.finding = Finding(check.aip, *check.place, "unreadable", str(refusal))

    def _mend(self, check: _Check) -> bool:
        """The damaged copy is replaced only by bytes that have the right checksum."""
        file, place = check.file, check.place
        origins = [copies.read(self._usable, it, self._stop) for it in file.copies if it != place]
        if check.content is not None:
            origins = [iter([check.content])]
        elif source := path_of(file.source):
            origins.append(checksums.file_chunks(source, self._stop))
        for origin in origins:
            with suppress(Problem, OSError):
                self._usable[place.storage].replace(
                    place.key, copies.verified(file, origin), file.size
                )
                return True
        return False

    def _strays(self, unexplained: Iterator[Place], being_written: set[str]) -> Iterator[Finding]:
        doomed = removal.pending(self._db)
        for place in unexplained:
            key, deposit = place.key, layout.deposit_of(place.key)
            is_ours = key == layout.MARKER or layout.is_tombstone(key) or deposit in being_written
            if is_ours or removal.is_among(place, doomed):
                continue
            if self._storages[place.storage].exists(key):
                yield Finding(None, *place, "stray")


def _checks(row_id: int, record: Record, data: bytes) -> Iterator[_Check]:
    itself = StoredFile("", len(data), "MD5", checksums.checksum_of([data]), "", record.places)
    for place in record.places:
        yield _Check(row_id, record.urn, itself, place, data)
    for file in record.files:
        for place in file.copies:
            yield _Check(row_id, record.urn, file, place)

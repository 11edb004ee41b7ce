"""Audits the storages against the catalogue, and repairs what it can."""

import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass

from sqlalchemy import select

from dataprovider import batches
from dataprovider.archive import catalogue, copies, layout, removal, seal, search
from dataprovider.archive.custody import Custody
from dataprovider.archive.finding import DISPUTED, Finding
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Deletion, Record, StoredFile
from dataprovider.archive.refusal import Refusal
from dataprovider.archive.version import Standing, Version, aips
from dataprovider.content import checksums
from dataprovider.db import queries
from dataprovider.errors import cause
from dataprovider.own_files import STORAGE_MARKER

_MAY_BE_A_LAST_COPY = "its deposit has a record that the catalogue lacks, so it may be a last copy"


@dataclass
class _Check:
    row_id: int
    aip: str
    file: StoredFile
    place: Place
    content: bytes | None = None  # of a record, which the catalogue holds too
    finding: Finding | None = None


class Audit:
    """`under_way` gives the deposits that are neither committed nor cleared away."""

    def __init__(
        self, custody: Custody, repair: bool, stop: batches.Stop, under_way: Callable[[], set[str]]
    ) -> None:
        self._db, self._storages = custody.db, custody.storages
        self._repair, self._stop, self._under_way = repair, stop, under_way
        self._usable = custody.confirmed(may_be_older=True)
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
                for name, key in unexplained.execute("SELECT * FROM keys ORDER BY storage, key")
            )
            yield from self._strays(left, being_written)
        if is_whole:
            yield from self._of_deletions()

    def _survey(self, name: str, keys: sqlite3.Connection | None) -> Iterator[Finding]:
        try:
            storage = self._usable[name]
            if keys and name in self._storages.known():
                listed = ((name, os.fsencode(key)) for key in storage.keys())  # noqa: SIM118
                keys.executemany("INSERT OR IGNORE INTO keys VALUES (?, ?)", listed)
        except (Refusal, OSError) as error:
            self._unavailable.add(name)
            yield Finding(None, name, None, "unavailable", cause(error))

    def _audit(self, checks: list[_Check]) -> Iterator[Finding]:
        possible = [check for check in checks if check.place.storage not in self._unavailable]
        batches.for_each(possible, self._check, self._is_slow)
        for name in {it.place.storage for it in possible if it.finding}:
            yield from self._outage_of(name)
        possible = [it for it in possible if it.place.storage not in self._unavailable]
        offline = [it for it in possible if it.finding and it.finding.problem == "offline"]
        self.copies += len(possible) - len(offline)
        disputed = {it.row_id for it in possible if it.finding and it.finding.problem == "disputed"}
        for check in possible:
            # A version may have been deleted since it was listed.
            if check.finding and queries.count(
                self._db, Version, aips.c.id == check.row_id, catalogue.IS_LIVE
            ):
                is_in_doubt = check.content is not None and check.row_id in disputed
                may_mend = self._repair and check.finding.is_damage and not is_in_doubt
                check.finding.repaired = may_mend and self._mend(check)
                yield check.finding
        skipped = {it.row_id for it in checks if it.place.storage in self._unavailable}
        skipped |= {it.row_id for it in offline}
        with self._db.write("ingest") as connection:
            checked = queries.among(connection, aips.c.id, {it.row_id for it in checks} - skipped)
            connection.execute(aips.update().where(checked).values(checked_at=time.time()))

    def _outage_of(self, name: str) -> Iterator[Finding]:
        """Before a fault is blamed on a copy: its storage may have gone away meanwhile."""
        try:
            self._usable.check_again(name)
        except Refusal as refusal:
            if name not in self._unavailable:
                self._unavailable.add(name)
                yield Finding(None, name, None, "unavailable", str(refusal))

    def _is_slow(self, check: _Check) -> bool:
        return check.file.size >= batches.LARGE_FILE or check.place.storage in self._storages.remote

    def _check(self, check: _Check) -> None:
        try:
            copies.check(self._usable, check.file, check.place, self._stop)
        except checksums.Mismatch as mismatch:
            fault = (
                ("disputed", DISPUTED) if self._may_be_right(check) else ("altered", str(mismatch))
            )
            check.finding = Finding(check.aip, *check.place, *fault)
        except Refusal as refusal:
            problem = copies.problem_of(refusal)
            detail = "" if problem == "missing" else str(refusal)
            check.finding = Finding(check.aip, *check.place, problem, detail)

    def _may_be_right(self, check: _Check) -> bool:
        """Whether a stored record that differs from the catalogue's has as good a claim."""
        if check.content is None:
            return False
        try:
            stored = Record.from_storage(data := copies.read_whole(self._usable, check.place))
        except (ValueError, Refusal):
            return False
        if not seal.is_sound(check.content):
            return True
        return seal.is_sound(data) and stored.revision >= Record.from_bytes(check.content).revision

    def _mend(self, check: _Check) -> bool:
        if check.content is None:
            return copies.mend(self._usable, check.file, check.place, self._stop)
        with suppress(ValueError):  # the catalogue's own bytes may be what is damaged
            seal.opened(check.content)
            return self._write(check.place, check.content)
        return False

    def _write(self, place: Place, content: bytes) -> bool:
        with suppress(Refusal, OSError):
            self._usable[place.storage].replace(place.key, [content])
            return True
        return False

    def _strays(self, unexplained: Iterator[Place], being_written: set[str]) -> Iterator[Finding]:
        """In the order of their keys, so a deposit's records come before its files."""
        doomed, with_records = removal.pending(self._db), set()
        query = select(aips.c.uuid, aips.c.version).where(aips.c.standing == Standing.RESERVED)
        reserved = set(map(tuple, self._db.rows(query)))
        for place in unexplained:
            key, deposit = place.key, layout.deposit_of(place.key)
            if key == STORAGE_MARKER or deposit in being_written or place in doomed:
                continue
            if layout.is_deletion(key) or layout.is_record(key):
                if layout.version_of(key) in reserved:
                    with_records.add(deposit)
                    yield Finding(None, *place, "unreadable", "see `dataprovider rebuild`")
                    continue
                if layout.is_deletion(key):
                    continue
                with_records.add(deposit)
            if place.storage in self._unavailable:
                continue
            try:
                is_there = self._storages[place.storage].exists(key)
            except OSError as error:
                self._unavailable.add(place.storage)
                yield Finding(None, place.storage, None, "unavailable", cause(error))
                continue
            if is_there:
                is_precious = deposit and deposit in with_records
                yield Finding(None, *place, "stray", _MAY_BE_A_LAST_COPY if is_precious else "")

    def _of_deletions(self) -> Iterator[Finding]:
        """Each is recorded wherever its version lay. For format 1, any one storage will do."""
        query = select(aips.c.id, aips.c.deletion).where(aips.c.deletion.is_not(None))
        names = [it for it in self._storages.known() if it in self._storages.names]
        for page in queries.pages(self._db, query, aips.c.id):
            self._stop.check()
            to_write = removal.pending(self._db)
            for _, data in page:
                deletion = Deletion.from_bytes(data)
                held = (
                    {it.storage for it in deletion.record.all_places()}
                    if deletion.record
                    else names
                )
                places = [Place(it, deletion.key) for it in names if it in held]
                faults = {
                    it: fault
                    for it in places
                    if it not in to_write and (fault := self._fault_of_deletion(it))
                }
                for place in list(faults):
                    yield from self._outage_of(place.storage)
                    if place.storage in self._unavailable or faults[place] == "offline":
                        del faults[place]
                if deletion.record or len(faults) == len(places):
                    for place, fault in faults.items():
                        detail = f"the deletion of {deletion.provider_id} V{deletion.version}"
                        yield Finding(
                            None, *place, fault, detail, self._repair and self._write(place, data)
                        )

    def _fault_of_deletion(self, place: Place) -> str | None:
        try:
            if place.storage not in self._unavailable:
                Deletion.from_bytes(copies.read_whole(self._usable, place))
        except ValueError:
            return "altered"
        except Refusal as refusal:
            return copies.problem_of(refusal)
        return None


def _checks(row_id: int, record: Record, data: bytes) -> Iterator[_Check]:
    itself = StoredFile("", len(data), "MD5", checksums.checksum_of([data]), "", record.places)
    for place in record.places:
        yield _Check(row_id, record.urn, itself, place, data)
    for file in record.files:
        for place in file.copies:
            yield _Check(row_id, record.urn, file, place)

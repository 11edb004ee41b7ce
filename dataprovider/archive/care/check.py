"""Checks the copies of a batch of versions, repairs them if told to, and keeps the outcome.

Which of the storages' keys no version names. It works on disk, as there may be very many.
"""

import os
import sqlite3
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import xxhash

from dataprovider import batches
from dataprovider.archive import copies, seal, write_back
from dataprovider.archive.care import damage
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Version, holdings
from dataprovider.archive.copies import DISPUTED, Finding
from dataprovider.archive.errors import Refusal
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record, StoredFile, copies_in
from dataprovider.archive.storage.ownership import Ownership
from dataprovider.content import checksums
from dataprovider.db import queries
from dataprovider.formats import json
from dataprovider.oais import file_tree

ReadOnServer = Callable[[str, int, batches.Stop], Iterator[bytes]]  # given a URL and a size


class CheckOptions(NamedTuple):
    """What an inspection is to do."""

    storages: Collection[str]
    repair: bool
    actor: str


@dataclass
class CheckResult:
    versions: int = 0
    copies: int = 0  # that were read
    size: int = 0
    findings: list[Finding] = field(default_factory=list)
    places: list[int] = field(default_factory=list)  # the numbers of all that the versions name


@dataclass(slots=True)
class _Check:
    row: Version
    place: Place
    file: StoredFile | None  # None for the record, which the catalogue holds too
    finding: Finding | None = None

    @property
    def record(self) -> Record:
        return _parsed(self.row.record or b"")


@lru_cache(maxsize=1)  # only a fault needs it, and those of one version come together
def _parsed(data: bytes) -> Record:
    return Record.from_bytes(data)


@lru_cache(maxsize=1)
def _urls_on_servers(data: bytes) -> dict[tuple[str, str], str]:
    """Of a record's files that were downloaded, by name and checksum."""
    listed = (it["dataObject"] for it in file_tree.contents_of(_parsed(data).aip))
    return {
        (it.get("filename"), str(it.get("checksum")).lower()): str(it["sourceUrl"])
        for it in listed
        if it.get("sourceUrl")
    }


class Checker:
    """`on_bytes` is told of each chunk that is read, and may slow the reading down."""

    def __init__(
        self,
        ownership: Ownership,
        options: CheckOptions,
        stop: batches.Stop,
        read_on_server: ReadOnServer,
        on_bytes: Callable[[int], None] | None = None,
    ) -> None:
        self._db, self._config, self._remote = (
            ownership.db,
            ownership.config,
            ownership.storages.remote,
        )
        self._options, self._stop, self._on_bytes = options, stop, on_bytes
        self._read_on_server = read_on_server
        self._usable = ownership.confirmed(may_be_older=True)

    def of(self, ids: Collection[int]) -> CheckResult:
        with self._db.read() as connection:
            rows = catalogue.by_ids(connection, ids)
        every = [check for row in rows for check in _checks(row)]
        result = CheckResult(len(rows), places=[number_of(*it.place) for it in every])
        checks = [it for it in every if it.place.storage in self._options.storages]
        checks = self._in_reach(checks, {it.place.storage for it in checks}, result)
        batches.for_each(checks, self._check, self._is_slow)
        # Before a fault is blamed on a copy: its storage may have gone away meanwhile.
        checks = self._in_reach(checks, {it.place.storage for it in checks if it.finding}, result)
        self._pass_over_the_changed([it for it in checks if it.finding])
        self._mend([it for it in checks if it.finding])
        self._keep_the_outcome(checks)
        result.findings += [it.finding for it in checks if it.finding]
        result.copies = len(checks) - sum(it.problem == "offline" for it in result.findings)
        result.size = sum(it.file.size for it in checks if it.file)
        return result

    def _in_reach(self, checks: list[_Check], names: set[str], result: CheckResult) -> list[_Check]:
        for name in names:
            try:
                self._usable.check_again(name)
            except Refusal as refusal:
                result.findings.append(Finding(None, name, None, "unavailable", str(refusal)))
                checks = [it for it in checks if it.place.storage != name]
        return checks

    def _is_slow(self, check: _Check) -> bool:
        is_large = check.file is not None and check.file.size >= batches.LARGE_FILE
        return not self._on_bytes and (is_large or check.place.storage in self._remote)

    def _check(self, check: _Check) -> None:
        try:
            content = copies.read(self._usable, check.place, self._stop)
            content = _told_to(self._on_bytes, content) if self._on_bytes else content
            if check.file:
                copies.read_through(copies.verified(check.file, content))
            elif (data := b"".join(content)) != check.row.record:
                is_disputed = _may_be_right(data, check.row.record or b"", check.record)
                fault = (
                    ("disputed", DISPUTED)
                    if is_disputed
                    else ("altered", "it is not the catalogue's")
                )
                check.finding = Finding(check.record.urn, *check.place, *fault)
        except (checksums.Mismatch, Refusal) as error:
            check.finding = copies.finding_of(check.record.urn, check.place, error)

    def _pass_over_the_changed(self, faulty: list[_Check]) -> None:
        """A version may have been deleted since it was listed, or its record be under revision."""
        unwritten = write_back.unwritten(self._db) if faulty else set()
        with self._db.read() as connection:
            now = {
                it.id: it.record
                for it in catalogue.by_ids(connection, {it.row.id for it in faulty})
            }
        for check in faulty:
            is_under_way = (
                not check.file and (*check.record.number, check.place.storage) in unwritten
            )
            if is_under_way or now.get(check.row.id) != check.row.record:
                check.finding = None

    def _mend(self, faulty: list[_Check]) -> None:
        disputed = {it.row.id for it in faulty if it.finding and it.finding.problem == "disputed"}
        for check in faulty if self._options.repair else ():
            if not (check.finding and check.finding.is_damage):
                continue
            if check.file:
                file = check.file
                url = _urls_on_servers(check.row.record or b"").get((file.filename, file.checksum))
                originals = [self._read_on_server(url, file.size, self._stop)] if url else []
                check.finding.repaired = copies.mend(
                    self._usable, file, check.place, self._stop, *originals
                )
            elif check.row.id not in disputed:
                with suppress(ValueError, Refusal, OSError):
                    seal.opened(data := check.row.record or b"")  # this may be the damaged one
                    self._usable[check.place.storage].replace(check.place.key, [data])
                    check.finding.repaired = True

    def _keep_the_outcome(self, checks: list[_Check]) -> None:
        now, actor = time.time(), self._options.actor
        faulty = [(it, it.finding) for it in checks if it.finding]
        left = {(it.row.id, it.place.storage) for it, found in faulty if not found.repaired}
        offline = {
            (it.row.id, it.place.storage) for it, found in faulty if found.problem == "offline"
        }
        listed = {
            Place(it.storage, it.key) for it in damage.of(self._db, {it.row.id for it in checks})
        }
        with self._db.write("ingest", is_private=not faulty) as connection:
            if intact := {it.place for it in checks if it.place in listed and not it.finding}:
                damage.end(connection, self._config, intact, actor, now, is_repaired=False)
            live = {it.id for it in catalogue.by_ids(connection, {it.row.id for it, _ in faulty})}
            for check, found in faulty:
                if found.problem != "offline" and check.row.id in live:
                    damage.note(
                        connection, self._config, check.row.id or 0, check.record, found, actor, now
                    )
            for name in self._options.storages:
                ids = {it.row.id for it in checks if it.place.storage == name}
                for chosen, outcome in (
                    (
                        [it for it in ids if (it, name) not in left],
                        {"intact_at": now, "is_offline": False},
                    ),
                    ([it for it, at in left - offline if at == name], {"is_offline": False}),
                    ([it for it, at in offline if at == name], {"is_offline": True}),
                ):
                    own = (
                        holdings.c.storage + "" == name,
                        queries.among(connection, holdings.c.aip, chosen),
                    )
                    if chosen:
                        connection.execute(
                            holdings.update().where(*own).values(seen_at=now, **outcome)
                        )


def _checks(row: Version) -> Iterator[_Check]:
    files, places = copies_in(row.record or b"")
    for place in places:
        yield _Check(row, place, None)
    for file in files:
        for place in file.copies:
            yield _Check(row, place, file)


def _told_to(listener: Callable[[int], None], content: Iterator[bytes]) -> Iterator[bytes]:
    for chunk in content:
        listener(len(chunk))
        yield chunk


def _may_be_right(stored: bytes, listed: bytes, record: Record) -> bool:
    """Whether a stored record that differs from the catalogue's has as good a claim."""
    try:
        revision = Record.from_storage(stored).revision
    except ValueError:
        return False
    if revision < record.revision:
        return False
    return not seal.is_sound(listed) or seal.is_sound(stored)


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

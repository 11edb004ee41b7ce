"""Checks the copies of a batch of versions, repairs them if asked to, and saves the outcome.

Both `verify` and the routine audit use `Checker`. `KeyTally` finds the strays for `verify`: the
keys in the storages that no version names.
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

# This reads a source file from its server, given the file's URL and size.
ReadOnServer = Callable[[str, int, batches.Stop], Iterator[bytes]]


class CheckOptions(NamedTuple):
    """Which storages to check, and whether to repair them.

    Damage and repairs are noted in the history of each version, under the name `actor`.
    """

    storages: Collection[str]
    repair: bool
    actor: str


@dataclass
class CheckResult:
    versions: int = 0
    copies: int = 0  # This counts the copies that were read.
    size: int = 0
    findings: list[Finding] = field(default_factory=list)
    # These are the hashes, by `number_of`, of all the places that the versions name.
    places: list[int] = field(default_factory=list)


@dataclass(slots=True)
class _Check:
    row: Version
    place: Place
    # This is None for a copy of the record, which is compared with the catalogue's.
    file: StoredFile | None
    finding: Finding | None = None

    @property
    def record(self) -> Record:
        return _parsed(self.row.record or b"")


# One entry is enough: only a fault needs the parsed record, and a version's faults come together.
@lru_cache(maxsize=1)
def _parsed(data: bytes) -> Record:
    return Record.from_bytes(data)


@lru_cache(maxsize=1)
def _urls_on_servers(data: bytes) -> dict[tuple[str, str], str]:
    """Returns the source URLs of a record's downloaded files, by file name and checksum."""
    listed = (entry["dataObject"] for entry in file_tree.contents_of(_parsed(data).aip))
    return {
        (data_object.get("filename"), str(data_object.get("checksum")).lower()): str(
            data_object["sourceUrl"]
        )
        for data_object in listed
        if data_object.get("sourceUrl")
    }


class Checker:
    """Checks batches of versions.

    `on_bytes` is called with the size of each chunk that is read, and may sleep to slow the
    reading.
    """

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
        self._threads = ownership.storages.connections(options.storages)
        self._usable = ownership.confirmed(may_be_older=True)

    def of(self, ids: Collection[int]) -> CheckResult:
        """Checks the live versions that have these row ids."""
        with self._db.read() as connection:
            rows = catalogue.by_ids(connection, ids)
        every = [check for row in rows for check in _checks(row)]
        result = CheckResult(len(rows), places=[number_of(*check.place) for check in every])
        checks = [check for check in every if check.place.storage in self._options.storages]
        checks = self._in_reach(checks, {check.place.storage for check in checks}, result)
        batches.for_each(checks, self._check, self._is_slow, self._threads)
        # Check the storages again before blaming a copy, as one may have gone away meanwhile.
        checks = self._in_reach(
            checks, {check.place.storage for check in checks if check.finding}, result
        )
        self._pass_over_the_changed([check for check in checks if check.finding])
        self._mend([check for check in checks if check.finding])
        self._keep_the_outcome(checks)
        result.findings += [check.finding for check in checks if check.finding]
        result.copies = len(checks) - sum(
            finding.problem == "offline" for finding in result.findings
        )
        result.size = sum(check.file.size for check in checks if check.file)
        return result

    def _in_reach(self, checks: list[_Check], names: set[str], result: CheckResult) -> list[_Check]:
        """Checks the named storages again, and returns `checks` without those in any that fails.

        Each storage that fails is added to `result` as a finding.
        """
        for name in names:
            try:
                self._usable.check_again(name)
            except Refusal as refusal:
                result.findings.append(Finding(None, name, None, "unavailable", str(refusal)))
                checks = [check for check in checks if check.place.storage != name]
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
        """Drops the findings that a change to the version explains.

        The version may have been deleted or revised since it was loaded, or the latest revision of
        its record may not have been written to the storage yet.
        """
        unwritten = write_back.unwritten(self._db) if faulty else set()
        with self._db.read() as connection:
            now = {
                row.id: row.record
                for row in catalogue.by_ids(connection, {check.row.id for check in faulty})
            }
        for check in faulty:
            is_under_way = (
                not check.file and (*check.record.number, check.place.storage) in unwritten
            )
            if is_under_way or now.get(check.row.id) != check.row.record:
                check.finding = None

    def _mend(self, faulty: list[_Check]) -> None:
        if not self._options.repair:
            return
        disputed = {
            check.row.id
            for check in faulty
            if check.finding and check.finding.problem == "disputed"
        }
        for check in faulty:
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
                    # The catalogue's record may be the damaged one. If so, this raises.
                    seal.opened(data := check.row.record or b"")
                    self._usable[check.place.storage].replace(check.place.key, [data])
                    check.finding.repaired = True

    def _keep_the_outcome(self, checks: list[_Check]) -> None:
        """Updates the list of damage, and saves when each version was checked in each storage."""
        now, actor = time.time(), self._options.actor
        faulty = [(check, check.finding) for check in checks if check.finding]
        left = {
            (check.row.id, check.place.storage) for check, found in faulty if not found.repaired
        }
        offline = {
            (check.row.id, check.place.storage)
            for check, found in faulty
            if found.problem == "offline"
        }
        listed = {
            Place(known.storage, known.key)
            for known in damage.of(self._db, {check.row.id for check in checks})
        }
        with self._db.write("ingest", is_private=not faulty) as connection:
            if intact := {
                check.place for check in checks if check.place in listed and not check.finding
            }:
                damage.end(connection, self._config, intact, actor, now, is_repaired=False)
            live = {
                row.id
                for row in catalogue.by_ids(connection, {check.row.id for check, _ in faulty})
            }
            for check, found in faulty:
                if found.problem != "offline" and check.row.id in live:
                    damage.note(
                        connection, self._config, check.row.id or 0, check.record, found, actor, now
                    )
            for name in self._options.storages:
                ids = {check.row.id for check in checks if check.place.storage == name}
                for chosen, outcome in (
                    (
                        [aip for aip in ids if (aip, name) not in left],
                        {"intact_at": now, "is_offline": False},
                    ),
                    ([aip for aip, at in left - offline if at == name], {"is_offline": False}),
                    ([aip for aip, at in offline if at == name], {"is_offline": True}),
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
    """Returns True if a stored record that differs from the catalogue's may be the right one."""
    try:
        revision = Record.from_storage(stored).revision
    except ValueError:
        return False
    if revision < record.revision:
        return False
    return not seal.is_sound(listed) or seal.is_sound(stored)


def number_of(storage: str, key: str) -> int:
    """Returns a 63-bit hash of a place. At worst, a collision leaves a stray unreported."""
    return xxhash.xxh3_64_intdigest(f"{storage}/{key}".encode("utf-8", "surrogatepass")) >> 1


class KeyTally:
    """Finds the keys that are in the storages, and that no version names.

    There may be very many keys, so it works on disk, in a temporary SQLite database.
    """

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
        """Returns the places that were found and not named, sorted by storage and key.

        It drops the named places from the tally, so that the next call is quick.
        """
        self._db.executescript(
            "CREATE TABLE rest AS SELECT * FROM found WHERE number NOT IN named;"
            "DROP TABLE found; ALTER TABLE rest RENAME TO found; DELETE FROM named"
        )
        left = self._db.execute("SELECT storage, key FROM found ORDER BY storage, key")
        return (Place(storage, os.fsdecode(key)) for storage, key in left)

    def close(self) -> None:
        self._db.close()

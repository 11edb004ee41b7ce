"""Compares the files that a scan found with those seen before, and records what changed."""

from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import Connection, select

from dataprovider.acquisition.records import ENTRIES, Entry
from dataprovider.acquisition.states import FileState
from dataprovider.acquisition.tables import files
from dataprovider.clock import NANOSECONDS
from dataprovider.db.rows import among, fetch
from dataprovider.plugins.arguments import File

# Two writes within one tick of the file system's clock leave the same times behind.
_TICK, _COARSE_TICK = 0.02, 2.0


@dataclass(slots=True)
class Sighting:
    """A file on disk, with the ledger's entries for its path."""

    file: File
    acquired: Entry | None = None
    newer: Entry | None = None


def settled_at(file: File, entry: Entry | None, settle: float, now: float) -> float:
    """When the file will have been unchanged for `settle`.

    A sender can set the modification time, so the change time is the evidence. Where that is ahead
    of this machine's clock, the wait counts from when the file was first seen as it now is.
    """
    first_seen = min(entry.seen_at, now) if entry and entry.stamp == file.stamp else now
    tick = _TICK if file.ctime_ns % NANOSECONDS else _COARSE_TICK
    return min(file.ctime_ns / NANOSECONDS, first_seen) + max(settle, tick)


def is_late(sighting: Sighting, since: float | None) -> bool:
    is_unknown = not sighting.acquired and (
        not sighting.newer or sighting.newer.state == FileState.SKIPPED
    )
    return is_unknown and since is not None and sighting.file.mtime_ns / NANOSECONDS < since


def news(connection: Connection, chain: str, kind: str, found: list[File]) -> list[File]:
    """The files that the ledger does not have as they now are. This is all an idle scan costs."""
    by_path = {file.location: file for file in found}
    columns = ("path", "size", "mtime_ns", "ctime_ns")
    # Concatenation keeps SQLite from preferring the chain's index to the path's.
    query = select(*files.c[columns]).where(
        among(connection, files.c.path, by_path),
        files.c.chain + "" == chain,
        files.c.kind == kind,
        files.c.state != FileState.SUPERSEDED,
        files.c.state != FileState.SKIPPED,
    )
    for path, size, mtime_ns, ctime_ns in fetch(connection, query):
        file = by_path.get(path)
        if file and file.ctime_ns == ctime_ns and file.mtime_ns == mtime_ns and file.size == size:
            del by_path[path]
    return list(by_path.values())


def sightings(
    connection: Connection, chain: str, kind: str, kinds: Collection[str], found: list[File]
) -> list[Sighting]:
    """Pairs files with their entries. Those of a kind that is no longer configured count too."""
    by_path = {file.location: Sighting(file) for file in found}
    query = ENTRIES.query.where(
        among(connection, files.c.path, by_path), files.c.state != FileState.SUPERSEDED
    )
    entries = ENTRIES.load(connection, query) if found else []
    for entry in sorted(entries, key=lambda entry: entry.kind == kind):
        if entry.chain == chain and (entry.kind == kind or entry.kind not in kinds):
            if entry.state == FileState.ACQUIRED:
                by_path[entry.path].acquired = entry
            else:
                by_path[entry.path].newer = entry
    return list(by_path.values())


def save(connection: Connection, entries: list[Entry]) -> None:
    ENTRIES.insert(connection, [entry for entry in entries if entry.id is None])
    ENTRIES.update(connection, [entry for entry in entries if entry.id is not None])


def forget(connection: Connection, entries: list[Entry]) -> None:
    if ids := [entry.id for entry in entries if entry.id is not None]:
        connection.execute(files.delete().where(among(connection, files.c.id, ids)))

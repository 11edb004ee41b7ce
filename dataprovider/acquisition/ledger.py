"""Compares the files that a scan found with those seen before, and records what changed."""

from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import Connection, text

from dataprovider.acquisition.records import ENTRIES, Entry
from dataprovider.acquisition.states import FileState
from dataprovider.acquisition.tables import files
from dataprovider.clock import NANOSECONDS
from dataprovider.db.database import Database
from dataprovider.db.rows import among
from dataprovider.db.schema import all_storable, storable
from dataprovider.formats import json
from dataprovider.plugins.arguments import File

# Two writes within one tick of the file system's clock leave the same times behind.
_TICK, _COARSE_TICK = 0.02, 2.0

_NEWS = """
    SELECT seen.key FROM {each} AS seen WHERE (
        SELECT 1 FROM files
        WHERE files.path = seen.key AND chain || '' = :chain AND kind = :kind
            AND state NOT IN ('SUPERSEDED', 'SKIPPED')
            AND size || ' ' || mtime_ns || ' ' || ctime_ns = seen.value
        LIMIT 1
    ) IS NULL
"""  # worded so that either database can only look each path up in its index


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


def news(db: Database, chain: str, kind: str, found: list[File]) -> list[File]:
    """The files that the ledger does not have as they now are. This is all an idle scan costs.

    The database compares, and returns only what differs, so it needs little of the interpreter.
    """
    paths = list(all_storable([file.location for file in found]))
    stamps = [f"{file.size} {file.mtime_ns} {file.ctime_ns}" for file in found]
    each = "json_each(:seen)" if db.is_sqlite else "json_each_text(CAST(:seen AS json))"
    query = text(_NEWS.format(each=each)).bindparams(
        seen=json.dumps(dict(zip(paths, stamps, strict=True))).decode(),
        chain=storable(chain),
        kind=storable(kind),
    )
    differing = [path for (path,) in db.rows(query)]
    by_path = dict(zip(paths, found, strict=True)) if differing else {}
    return [by_path[path] for path in differing]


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

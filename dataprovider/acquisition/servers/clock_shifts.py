"""Recognises files on a server of which only the time has changed, to avoid another download.

A listing may drop the seconds, or the time of day, once a file is old. All times may also shift by
whole hours, when the server's clock or time zone changes. Such a shift is believed only if several
files show it at once, and only after one of them has been read and found unchanged.
"""

import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from dataprovider import events
from dataprovider.acquisition.ledger.entry import entries
from dataprovider.acquisition.run import Run
from dataprovider.acquisition.states import FileState
from dataprovider.db import queries
from dataprovider.plugins.arguments import File
from dataprovider.sources import server_times
from dataprovider.sources.original import has_content
from dataprovider.sources.server import ServerSource

_FEWEST_SHIFTED = 3


class Known(NamedTuple):
    """A file as it is listed now, with the facts from an earlier look that gave the same size."""

    file: File
    mtime_ns: int
    seen_at: float
    checksum: str | None


def unchanged(source: ServerSource, files: Iterable[Known], remarks: list[str]) -> set[str]:
    """Returns the locations of the files that are taken to be unchanged, whatever their times.

    It reads one file for each shift of whole hours. If the shift is accepted, a message for the
    run's report is appended to `remarks`.
    """
    known, now, same = list(files), time.time(), set()
    newest, by_shift = max((seen.mtime_ns for seen in known), default=0), defaultdict(list)
    for seen in known:
        times = seen.mtime_ns, seen.file.mtime_ns
        if source.is_the_same_time(*times):
            same.add(seen.file.location)
        elif not server_times.may_be_rewritten(*times, newest, seen.seen_at, now):
            by_shift[server_times.shift_of(*times)].append(seen)
    for shift, alike in by_shift.items():
        read = [seen for seen in alike if seen.checksum]
        if shift and len(read) >= _FEWEST_SHIFTED:
            file, _, _, checksum = max(read, key=lambda seen: (seen.file.size > 0, seen.mtime_ns))
            with suppress(OSError):
                if has_content(source, file.location, file.size, checksum or ""):
                    same.update(seen.file.location for seen in alike)
                    text = (
                        f"The times of {len(alike):,} files have moved by {shift // 3600:+}h. "
                        f"{file.name} is unchanged, and so the others are taken to be."
                    )
                    events.warning("times.shifted", text, path=source.root)
                    remarks.append(text)
    return same


def true_news(run: Run, source: ServerSource, kind: str, news: list[File]) -> list[File]:
    """Returns the files of `news` that may really have changed.

    For the others, only the time differs, and their entries are updated with the new time.
    """
    by_path = {file.location: file for file in news if not file.is_folder}
    with run.db.read() as connection:
        at_paths = queries.among(connection, entries.c.path, by_path)
        found = entries.load(connection, entries.query.where(at_paths).order_by(entries.c.id))
    live = (
        entry for entry in found if entry.state not in (FileState.SUPERSEDED, FileState.SKIPPED)
    )
    latest = {entry.path: entry for entry in live if (entry.chain, entry.kind) == (run.name, kind)}
    same = unchanged(
        source,
        (
            Known(by_path[path], entry.mtime_ns, entry.seen_at, entry.checksum)
            for path, entry in latest.items()
            if entry.size == by_path[path].size
            and not entry.removed
            and not entry.must_be_read_again
        ),
        run.tally.hints,
    )
    for path in same:
        latest[path].mtime_ns = by_path[path].mtime_ns
        latest[path].ctime_ns = by_path[path].ctime_ns
    if same:
        with run.write() as connection:
            entries.save(connection, [latest[path] for path in same], "mtime_ns", "ctime_ns")
    return [file for file in news if file.location not in same]

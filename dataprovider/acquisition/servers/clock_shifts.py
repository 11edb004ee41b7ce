"""Tells the files on a server whose times alone have changed, so that they are not fetched again.

A time may lose its seconds, or its hours, as a listing ages. And all times may move by whole
hours, with the server's clock or its zone. That is believed only of several files at once, and
only after one of them has been read and found unchanged.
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
    """A file as it now is, and what was known of it when it had the same size."""

    file: File
    mtime_ns: int
    seen_at: float
    checksum: str | None


def unchanged(source: ServerSource, files: Iterable[Known], remarks: list[str]) -> set[str]:
    """Their locations."""
    known, now, same = list(files), time.time(), set()
    newest, by_shift = max((it.mtime_ns for it in known), default=0), defaultdict(list)
    for it in known:
        times = it.mtime_ns, it.file.mtime_ns
        if source.is_the_same_time(*times):
            same.add(it.file.location)
        elif not server_times.may_be_rewritten(*times, newest, it.seen_at, now):
            by_shift[server_times.shift_of(*times)].append(it)
    for shift, alike in by_shift.items():
        read = [it for it in alike if it.checksum]
        if shift and len(read) >= _FEWEST_SHIFTED:
            file, _, _, checksum = max(read, key=lambda it: (it.file.size > 0, it.mtime_ns))
            with suppress(OSError):
                if has_content(source, file.location, file.size, checksum or ""):
                    same.update(it.file.location for it in alike)
                    text = (
                        f"The times of {len(alike):,} files have moved by {shift // 3600:+}h. "
                        f"{file.name} is unchanged, and so the others are taken to be."
                    )
                    events.warning("times.shifted", text, path=source.root)
                    remarks.append(text)
    return same


def true_news(run: Run, source: ServerSource, kind: str, news: list[File]) -> list[File]:
    """Gives the entries of the others their new times."""
    by_path = {file.location: file for file in news if not file.is_folder}
    with run.db.read() as connection:
        at_paths = queries.among(connection, entries.c.path, by_path)
        found = entries.load(connection, entries.query.where(at_paths).order_by(entries.c.id))
    live = (it for it in found if it.state not in (FileState.SUPERSEDED, FileState.SKIPPED))
    latest = {it.path: it for it in live if (it.chain, it.kind) == (run.name, kind)}
    same = unchanged(
        source,
        (
            Known(by_path[path], it.mtime_ns, it.seen_at, it.checksum)
            for path, it in latest.items()
            if it.size == by_path[path].size and not it.removed and not it.must_be_read_again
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

"""Runs a scan in a worker process if it calls a plugin that may crash or hang.

The worker pickles the files that it finds into a temporary file, which the parent then reads.
"""

import pickle
import tempfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import partial

from dataprovider import batches
from dataprovider.acquisition.context import Site
from dataprovider.acquisition.scan.left_out import ScanNotes
from dataprovider.acquisition.scan.scan import PathScan
from dataprovider.acquisition.scan.since import SinceDate
from dataprovider.plugins.arguments import File, Folder


def in_batches(
    site: Site,
    scan: PathScan,
    date: SinceDate,
    hints: Collection[str] | None,
    stop: batches.Stop,
) -> Iterator[list[File]]:
    """Yields the scan's files in batches. A scan that is not risky runs in this process."""
    if not scan.is_risky:
        yield from batches.batched(scan.files(hints))
        return
    with tempfile.NamedTemporaryFile(dir=site.config.state_dir, prefix="scan-") as found:
        job = partial(_job, date.model_dump(), hints, found.name, scan.notes.lists_all)
        (scan.notes,) = site.workers.run_all([job], "scan", date.chain, stop)
        with suppress(EOFError):
            while True:
                yield pickle.load(found)


def _job(
    date: dict[str, object],
    hints: Collection[str] | None,
    path: str,
    lists_all: bool,
    site: Site,
    stop: batches.Stop,
) -> ScanNotes:
    """Scans in the worker, writes the pickled batches to `path`, and returns the scan's notes."""
    scan = PathScan(site.config, SinceDate.model_validate(date), stop)
    scan.notes.lists_all = lists_all
    with open(path, "wb") as found:
        for batch in batches.batched(map(_plain, scan.files(hints))):
            pickle.dump(batch, found)
    return scan.notes


def _plain(file: File) -> File:
    """Returns the file as a plain `File` or `Folder`, which is safe to pickle.

    A plugin may have returned an instance of its own class, or a file that refers to its source.
    """
    if type(file) in (File, Folder) and not file._origin:
        return file
    return File(file.location, file.root, file.size, file.mtime_ns, file.ctime_ns)

"""A scan that runs a user's plugin. A worker makes it, and leaves what it finds in a file."""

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
    scan = PathScan(site.config, SinceDate.model_validate(date), stop)
    scan.notes.lists_all = lists_all
    with open(path, "wb") as found:
        for batch in batches.batched(map(_plain, scan.files(hints))):
            pickle.dump(batch, found)
    return scan.notes


def _plain(file: File) -> File:
    """A plugin may have made it of a class of its own."""
    if type(file) in (File, Folder) and not file._origin:
        return file
    return File(file.location, file.root, file.size, file.mtime_ns, file.ctime_ns)

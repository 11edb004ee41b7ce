"""Scans a chain's local folders briefly, so that `check` can warn of likely mistakes in its globs.

It finds a glob that takes none of the files that are there, and one that takes another chain's.
"""

import os
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from dataprovider.acquisition.scan import left_out
from dataprovider.acquisition.scan.scan import PathScan
from dataprovider.acquisition.scan.since import SinceDate
from dataprovider.batches import Interrupted, Stop
from dataprovider.config.chain import FileKind
from dataprovider.config.settings import Config
from dataprovider.names import below, last_part
from dataprovider.places import is_remote

_LONGEST_LOOK = 2  # The scan of one scan path lasts at most this many seconds.
_MOST_COMPARED = 1000  # At most this many left-out files are compared with the globs.


def warnings(config: Config, name: str) -> Iterator[str]:
    chain = config.chain(name)
    neighbours = [
        date
        for other_name, other in config.chains.items()
        if other_name != name and chain.active and other.active and other.overlaps(chain)
        for date in _local_scan_paths(config, other_name)
    ]
    for date in _local_scan_paths(config, name):
        stop = Stop()
        timer = threading.Timer(_LONGEST_LOOK, stop.set)
        timer.start()
        with suppress(Interrupted):
            warning = _takes_nothing(config, date, stop) or _shared(config, date, neighbours, stop)
            if warning:
                yield warning
        timer.cancel()


def _local_scan_paths(config: Config, chain: str) -> Iterator[SinceDate]:
    """Yields the scan paths that can be tried with no server, and with no plugin of a user's."""
    for key, kind in config.chain(chain).files.items():
        for scan_path in kind.paths:
            if kind.scan.name == "glob" and not is_remote(root := str(scan_path.path)):
                yield SinceDate(chain=chain, kind=key, path=root)


def _shared(config: Config, date: SinceDate, neighbours: list[SinceDate], stop: Stop) -> str | None:
    """Returns a warning about the first file of this scan path that a neighbour takes too."""
    if not neighbours:
        return None
    others = [(other.chain, PathScan(config, other, stop)) for other in neighbours]
    for file in PathScan(config, date, stop).files():
        for chain, scan in others:
            if any(scan.files([file.location])):
                return (
                    f"The chain {chain} takes {file.location} too, so it is archived twice. If "
                    "that is not meant, narrow a `glob`, or set `ignore`."
                )
    return None


def _takes_nothing(config: Config, date: SinceDate, stop: Stop) -> str | None:
    """Returns advice if the kind's glob takes no file here, and there is a sign of the cause."""
    kind = config.chain(date.chain).files[date.kind]
    if not kind.glob:
        return None
    scan = PathScan(config, date, stop)
    scan.note_all_that_is_left_out()
    if any(scan.files()):
        return None
    return scan.notes.hint() or _nearest_miss(scan, kind, date.path)


def _nearest_miss(scan: PathScan, kind: FileKind, root: str) -> str | None:
    """Explains a scan that found no file, using the left-out file that is most like a glob.

    Returns None if there is no such file. A file that is ignored on purpose does not count, since
    it is no sign of a mistake.
    """
    examples = [
        (path, reason)
        for path, reason in scan.notes.left_out
        if not kind.ignored.match(last_part(path), below(path, root) or "")
    ]
    if not examples:
        return None
    path, reason = max(examples[:_MOST_COMPARED], key=lambda example: _likeness(example[0], kind))
    if not kind.patterns.match(last_part(path), relative := below(path, root) or ""):
        # Give the reason why this kind does not take the file, and not another kind's reason.
        reason = left_out.why_not(kind, relative, os.path.isdir(path))
    return f"No file of {scan.notes.kind} is there, and {path} is left out: {reason}."


def _likeness(path: str, kind: FileKind) -> int:
    """Returns how many characters the file's name has in common with the most similar glob."""
    characters = Counter(last_part(path))
    return max((characters & Counter(glob)).total() for glob in kind.glob)

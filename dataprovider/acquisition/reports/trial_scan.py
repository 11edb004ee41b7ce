"""Scans a chain's local folders briefly, so that `check` can warn of likely mistakes in its globs.

It finds a glob that takes none of the files that are there, and one that takes another chain's.
"""

import itertools
import os
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from dataprovider.acquisition.scan import left_out
from dataprovider.acquisition.scan.scan import PathScan
from dataprovider.acquisition.scan.since import SinceDate
from dataprovider.batches import Interrupted, Stop
from dataprovider.config.chain import Chain, FileKind
from dataprovider.config.settings import Config
from dataprovider.names import below, folders_above, last_part

_LONGEST_LOOK = 2  # The scan of one scan path lasts at most this many seconds.
_MOST_COMPARED = 1000  # At most this many left-out files are compared with the globs.


def warnings(config: Config, name: str) -> Iterator[str]:
    for key, kind in config.chain(name).files.items():
        if kind.scan.name != "glob":  # Another scan plugin may hang, or write files.
            continue
        for root in sorted(kind.roots - config.chain(name).remote_paths.keys()):
            date, stop = SinceDate(chain=name, kind=key, path=root), Stop()
            timer = threading.Timer(_LONGEST_LOOK, stop.set)
            timer.start()
            with suppress(Interrupted):
                for look in (_takes_nothing, _takes_what_another_does):
                    if warning := look(config, date, stop):
                        yield warning
            timer.cancel()


def _takes_what_another_does(config: Config, date: SinceDate, stop: Stop) -> str | None:
    """Returns a warning if another active chain would take a file of this scan path too."""
    chain = config.chain(date.chain)
    neighbours = {
        name: other
        for name, other in config.chains.items()
        if name != date.chain and chain.active and other.active and other.overlaps(chain)
    }
    if not neighbours:
        return None
    kind = chain.files[date.kind]
    # The folder may still be empty, so each glob also stands for a file of that very name.
    imagined = [os.path.join(date.path, glob) for glob in kind.glob or ["*"]]
    present = (file.location for file in PathScan(config, date, stop).files())
    for path in itertools.chain(present, (path for path in imagined if _would_take(chain, path))):
        for name, other in neighbours.items():
            if _would_take(other, path):
                return (
                    f"The chain {name} takes {path} too, into its own collection. If that is not "
                    "meant, narrow a `glob` or `paths`."
                )
    return None


def _would_take(chain: Chain, path: str) -> bool:
    """Tells from its path alone whether a chain's globs take a file, or a folder around it."""
    for kind in (kind for kind in chain.files.values() if kind.scan.name == "glob"):
        for root in kind.roots:
            if not (relative := below(path, root)):
                continue
            is_ignored = any(
                kind.ignored.match(last_part(part), part)
                for part in (relative, *folders_above(relative))
            )
            is_matched = kind.matches(path, is_folder=False) or kind.folder_around(root, path)
            if is_matched and not is_ignored:
                return True
    return False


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

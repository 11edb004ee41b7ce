"""Downloads one file into the spool, and checks what came against what the server listed."""

import errno
import os
from collections.abc import Callable, Iterable
from contextlib import closing
from itertools import chain

from dataprovider.content import checksums
from dataprovider.sources.server import ServerSource
from dataprovider.sources.source import Item, Look, Seen

_OVERLAP = 16 * 1024

Hasher = Callable[[Iterable[bytes]], dict[str, str]]  # It gives checksums by algorithm.


def into_its_part(source: ServerSource, file: Seen, hasher: Hasher) -> dict[str, str]:
    """Downloads a file, or the rest of it, and returns its checksums. `conclude` comes next."""
    spool = source.spool
    if os.path.exists(only_copy := spool.only_copy_of(file.location)) and not source.exists(
        file.location
    ):
        return hasher(spool.writing(file, checksums.file_chunks(only_copy)))
    start = spool.resumable_bytes(file)
    if start and not _ends_as_the_part(source, file, start):
        start = 0
    earlier = checksums.file_chunks(spool.part_of(file)) if start else ()
    rest = spool.writing(file, source.read(file.location, start, file.size), start)
    try:
        return hasher(chain(earlier, rest))
    except FileNotFoundError:
        if spool.bytes_in_part(file):  # The server ended early, and then had no such file.
            raise _lost_in_part(source, file) from None
        raise


def conclude(source: ServerSource, file: Seen, found: dict[str, str], now: Look) -> bool:
    """Makes a download the file's copy. Returns False if the file has changed meanwhile.

    `found` are the download's checksums, and `now` is what the server has shown after it.
    """
    spool = source.spool
    if isinstance(now, OSError):
        raise now
    if isinstance(now, Item) and not source.is_as_seen(now, file):
        spool.drop_the_part(file)
        return False
    size = os.path.getsize(spool.part_of(file))
    if now is None and size < file.size:
        raise _lost_in_part(source, file)
    if now is not None and size != file.size:
        again = checksums.checksums_of(source.read(file.location, 0, file.size), found)
        if again != found:
            spool.drop_the_part(file)
            reason = f"the server lists {file.size:,} bytes, and sends other bytes each time"
            raise OSError(errno.EIO, reason)
    spool.keep_a_download(file)
    if now is None:
        spool.keep_as_the_only_copy(file)
    return True


def _lost_in_part(source: ServerSource, file: Seen) -> OSError:
    size = os.path.getsize(part := source.spool.part_of(file))
    kept = source.spool.set_apart(part, file)
    return OSError(
        errno.EIO,
        f"it went from the server after {size:,} of its {file.size:,} bytes had come. "
        f"Those are kept as {kept}",
    )


def _ends_as_the_part(source: ServerSource, file: Seen, size: int) -> bool:
    """Whether the server still has the last bytes that came. A sender can set a size and a time."""
    start = max(size - _OVERLAP, 0)
    ours, theirs = b"".join(checksums.file_chunks(source.spool.part_of(file), start=start)), b""
    with closing(source.read(file.location, start, size)) as chunks:
        for chunk in chunks:
            if len(theirs := theirs + chunk) >= len(ours):
                break
    return theirs.startswith(ours)

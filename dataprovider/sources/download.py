"""Downloads one file into the spool, and checks the download against the server's listing.

The bytes first go into a temporary file, the "part". Once checked, the part is renamed, and is then
the file's copy in the spool.
"""

import errno
import os
from collections.abc import Callable, Iterable
from contextlib import closing
from itertools import chain

from dataprovider.content import checksums
from dataprovider.sources.server import ServerSource
from dataprovider.sources.source import Item, Look, Seen

# Before a download is resumed, this many of its last bytes are compared with the server's.
_OVERLAP = 16 * 1024

# A hasher consumes a file's chunks, and returns their checksums by algorithm.
Hasher = Callable[[Iterable[bytes]], dict[str, str]]


def into_its_part(source: ServerSource, file: Seen, hasher: Hasher) -> dict[str, str]:
    """Downloads a file, or the rest of it, into its part, and returns the file's checksums.

    If the server has lost the file, its only copy is read instead. Call `conclude` afterwards.
    """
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
        if spool.bytes_in_part(file):  # The download ended early, and then the file was gone.
            raise _lost_in_part(source, file) from None
        raise


def conclude(source: ServerSource, file: Seen, found: dict[str, str], now: Look) -> bool:
    """Makes a download the file's copy. Returns False if the file has changed meanwhile.

    `found` holds the download's checksums, and `now` is the result of a look at the server after
    the download. A download that does not have the listed size is accepted only if a second one has
    the same checksums, or if it is longer and the server has lost the file.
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
    """Sets apart the partial download of a file that has gone, and returns the error to raise."""
    size = os.path.getsize(part := source.spool.part_of(file))
    kept = source.spool.set_apart(part, file)
    return OSError(
        errno.EIO,
        f"it went from the server after {size:,} of its {file.size:,} bytes had come. "
        f"Those are kept as {kept}",
    )


def _ends_as_the_part(source: ServerSource, file: Seen, size: int) -> bool:
    """Returns whether the last bytes of the part match the server's file at the same offset.

    A sender can set a file's size and time, so those do not prove that it is safe to resume.
    """
    start = max(size - _OVERLAP, 0)
    ours, theirs = b"".join(checksums.file_chunks(source.spool.part_of(file), start=start)), b""
    with closing(source.read(file.location, start, size)) as chunks:
        for chunk in chunks:
            if len(theirs := theirs + chunk) >= len(ours):
                break
    return theirs.startswith(ours)

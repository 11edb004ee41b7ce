"""Takes samples of files that are not acquired, to tell growth or a `touch` from new content.

A sample is the checksum of a file's last 64 KiB.
"""

import os
from contextlib import suppress

from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.content import checksums

_SIZE = 64 * 1024


def of(entry: Entry) -> str | None:
    """Returns a sample of a local file as it is now, or None if the file cannot be read.

    The sample ends at the size in the entry, so it stays the same if the file has only grown.
    """
    with suppress(OSError):
        descriptor, _ = checksums.open_regular(entry.path)
        try:
            start = max(entry.size - _SIZE, 0)
            return checksums.checksum_of([os.pread(descriptor, entry.size - start, start)])
        finally:
            os.close(descriptor)
    return None


def has_changed(entry: Entry) -> bool:
    """Returns whether the sampled bytes have changed. Returns False if that cannot be told."""
    return entry.sample is not None and of(entry) not in (entry.sample, None)


def is_only_touched(entry: Entry, size: int) -> bool:
    """Returns whether the file, whose present size is `size`, is known to have the same bytes.

    That can be known only if the file is so small that the sample covers all of it.
    """
    return entry.size == size <= _SIZE and entry.sample is not None and not has_changed(entry)

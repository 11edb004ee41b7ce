"""A sample of a file that is not acquired, to tell growth or a `touch` from new content."""

import os
from contextlib import suppress

from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.content import checksums

_SIZE = 64 * 1024


def of(entry: Entry) -> str | None:
    """Hashes the last bytes that a local file had when its entry was made, as they are now."""
    with suppress(OSError):
        descriptor, _ = checksums.open_regular(entry.path)
        try:
            start = max(entry.size - _SIZE, 0)
            return checksums.checksum_of([os.pread(descriptor, entry.size - start, start)])
        finally:
            os.close(descriptor)
    return None


def has_changed(entry: Entry) -> bool:
    return entry.sample is not None and of(entry) not in (entry.sample, None)


def is_only_touched(entry: Entry, size: int) -> bool:
    return entry.size == size <= _SIZE and entry.sample is not None and not has_changed(entry)

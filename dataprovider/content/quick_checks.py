"""Lets the ingest verify its copy of a large file with a fast hash instead of the checksum.

When a chain computes the checksum of a large file, it also computes an xxHash, and saves it in a
"note": a small file that is named after the checksum. Both hashes come from the same pass over the
file, so content that matches one matches the other. If a note is missing or wrong, the copy is
simply verified by its checksum.

Such files come in small batches and have workers of their own, so that the disk writes one batch
while the cores hash the next.
"""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import xxhash

from dataprovider.clock import DAY
from dataprovider.content.checksums import Mismatch, checksums_of

WORTH_IT = 8 * 1024**2  # Only a file of at least this many bytes gets a note.


class QuickChecks:
    """The notes. They are kept in the state folder, where no client can write to forge one."""

    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir / "quick-checks"

    def checksums_of(
        self, content: Iterable[bytes], algorithms: Iterable[str], size: int
    ) -> dict[str, str]:
        """Returns the checksums by algorithm. For a large file, it also saves a note for each."""
        if size < WORTH_IT:
            return checksums_of(content, algorithms)
        found = checksums_of(_feeding(quick := xxhash.xxh3_128(), content), algorithms)
        with suppress(OSError):
            self._folder.mkdir(exist_ok=True)
            for algorithm, checksum in found.items():
                self._note(algorithm, checksum).write_text(quick.hexdigest())
        return found

    def find(self, algorithm: str, checksum: str, size: int) -> str | None:
        """Returns the fast hash of the file with this checksum, or None if it has no note."""
        with suppress(OSError, ValueError):
            if size >= WORTH_IT and checksum.isalnum():
                return self._note(algorithm, checksum).read_text()
        return None

    def drop(self, algorithm: str, checksum: str) -> None:
        with suppress(OSError):
            self._note(algorithm, checksum).unlink()

    def drop_the_old(self) -> None:
        """Removes the notes that are over a day old. Files that were never stored leave them."""
        with suppress(OSError), os.scandir(self._folder) as notes:
            for note in notes:
                if note.stat().st_mtime < time.time() - DAY:
                    os.unlink(note.path)

    def _note(self, algorithm: str, checksum: str) -> Path:
        return self._folder / f"{algorithm}-{checksum}"


def verified(content: Iterable[bytes], expected: str) -> Iterator[bytes]:
    """Yields the chunks, then raises Mismatch if their fast hash is not the expected one."""
    yield from _feeding(quick := xxhash.xxh3_128(), content)
    if quick.hexdigest() != expected:
        raise Mismatch("it is not as it was read")


def _feeding(quick: "xxhash.xxh3_128", content: Iterable[bytes]) -> Iterator[bytes]:
    """Yields the chunks, and adds each one to the fast hash."""
    for chunk in content:
        quick.update(chunk)
        yield chunk

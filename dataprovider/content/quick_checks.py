"""A fast second hash of each large file that a chain reads, by which the ingest proves its copy.

Both hashes are of the same pass over the file, so bytes that have the one have the other. A note
that is missing or wrong only means that the copy is proven by its checksum.
"""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import xxhash

from dataprovider.clock import DAY
from dataprovider.content.checksums import Mismatch, checksums_of

WORTH_IT = 8 * 1024**2  # bytes


class QuickChecks:
    """The notes lie in the state folder, where no client can write."""

    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir / "quick-checks"

    def checksums_of(
        self, content: Iterable[bytes], algorithms: Iterable[str], size: int
    ) -> dict[str, str]:
        """As the plain function. It leaves a note if the file is large."""
        if size < WORTH_IT:
            return checksums_of(content, algorithms)
        found = checksums_of(_feeding(quick := xxhash.xxh3_128(), content), algorithms)
        with suppress(OSError):
            self._folder.mkdir(exist_ok=True)
            for algorithm, checksum in found.items():
                self._note(algorithm, checksum).write_text(quick.hexdigest())
        return found

    def find(self, algorithm: str, checksum: str, size: int) -> str | None:
        with suppress(OSError, ValueError):
            if size >= WORTH_IT and checksum.isalnum():
                return self._note(algorithm, checksum).read_text()
        return None

    def drop(self, algorithm: str, checksum: str) -> None:
        with suppress(OSError):
            self._note(algorithm, checksum).unlink()

    def drop_the_old(self) -> None:
        """Those of files that were never stored."""
        with suppress(OSError), os.scandir(self._folder) as notes:
            for note in (it for it in notes if it.stat().st_mtime < time.time() - DAY):
                os.unlink(note.path)

    def _note(self, algorithm: str, checksum: str) -> Path:
        return self._folder / f"{algorithm}-{checksum}"


def verified(content: Iterable[bytes], expected: str) -> Iterator[bytes]:
    yield from _feeding(quick := xxhash.xxh3_128(), content)
    if quick.hexdigest() != expected:
        raise Mismatch("it is not as it was read")


def _feeding(quick: "xxhash.xxh3_128", content: Iterable[bytes]) -> Iterator[bytes]:
    for chunk in content:
        quick.update(chunk)
        yield chunk

"""A delivered file where it was delivered. Hooks are given a local path, which may be a copy."""

import errno
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

from dataprovider.content import checksums
from dataprovider.errors import Problem
from dataprovider.sources import download
from dataprovider.sources.server import ServerSource
from dataprovider.sources.source import Sort, Source


@dataclass(slots=True)
class Original:
    source: Source
    location: str
    size: int
    mtime_ns: int
    ctime_ns: int
    checksum: str = ""  # A file that a scan plugin is given has none yet.
    open_archived: Callable[[str], BinaryIO | None] | None = None
    is_gone: bool = False  # This is set once a look has shown it.

    def exists(self) -> bool:
        self.is_gone = self.is_gone or not self.source.exists(self.location)
        return not self.is_gone

    def has_changed(self) -> bool:
        """Whether its place now holds other bytes than those that were read."""
        try:
            item = None if self.is_gone else self.source.look(self.location)
        except FileNotFoundError:
            return False  # The whole scan path is away.
        if item is None or self.source.is_as_seen(item, self):
            return False
        return not self.is_also_at(self.location)

    def is_also_at(self, location: str) -> bool:
        """Reads the whole file at a location, and tells whether it has these very bytes."""
        if not (item := self.source.look(location)) or item.sort != Sort.FILE:
            return False
        is_same = has_content(self.source, location, self.size, self.checksum)
        return is_same and self.source.look(location) == item

    def local_copy(self) -> str:
        """Returns the path at which to read it. A copy that has left the spool is made again."""
        if isinstance(self.source, ServerSource) and not self.source.spool.has(self):
            self._restore_the_copy(self.source)
        return self.source.local_path(self.location)

    def _restore_the_copy(self, source: ServerSource) -> None:
        spool = source.spool
        path = spool.path_of(self.location)
        is_unflushed = spool.has(self, even_if_unflushed=True)
        if self.checksum and is_unflushed and checksums.file_has(path, self.checksum):
            return  # It is from before a reboot, and has come through whole.
        with suppress(Problem):  # If the archive fails, the server may still have the file.
            if self.open_archived and (archived := self.open_archived(self.checksum)):
                with archived:
                    spool.write(self, checksums.chunks(archived.read))
                return
        algorithm = checksums.algorithm_of(self.checksum)
        found = download.into_its_part(
            source, self, partial(checksums.checksums_of, algorithms=[algorithm])
        )
        if found[algorithm] == self.checksum:
            spool.keep(self)
        elif self.checksum or not download.conclude(
            source, self, found, source.look(self.location)
        ):
            spool.drop_the_part(self)
            raise OSError(errno.ESTALE, "It has changed since it was read", self.location)


def has_content(source: Source, location: str, size: int, checksum: str) -> bool:
    """Reads a file to its end, unless it outgrows the size, and compares its checksum."""
    with suppress(checksums.Mismatch):
        content = source.read(location, 0, size)
        received = 0
        for chunk in checksums.verified(content, checksums.algorithm_of(checksum), checksum, size):
            received += len(chunk)
            if received > size:
                return False
        return True
    return False

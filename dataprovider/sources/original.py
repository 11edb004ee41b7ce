"""Gives access to a delivered file in the place where it was delivered: the "original".

Hooks are given a local path. For a file on a server, that path is a copy in the spool.
"""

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
    """A delivered file at its source, with the size, times and checksum that it had when read."""

    source: Source
    location: str
    size: int
    mtime_ns: int
    ctime_ns: int
    # This is empty for a file that is given to a scan plugin, since it has not been read yet.
    checksum: str = ""
    # This opens the archived copy that has a given checksum, or returns None if there is none.
    open_archived: Callable[[str], BinaryIO | None] | None = None
    is_gone: bool = False  # This is set once `exists` has found the file missing.

    def exists(self) -> bool:
        self.is_gone = self.is_gone or not self.source.exists(self.location)
        return not self.is_gone

    def has_changed(self) -> bool:
        """Returns whether the location holds other bytes than were read. False if it has gone."""
        try:
            item = None if self.is_gone else self.source.look(self.location)
        except FileNotFoundError:
            return False  # The whole scan path is missing.
        if item is None or self.source.is_as_seen(item, self):
            return False
        return not self.is_also_at(self.location)

    def is_also_at(self, location: str) -> bool:
        """Reads the whole file at a location, and returns whether it has this file's bytes."""
        if not (item := self.source.look(location)) or item.sort != Sort.FILE:
            return False
        is_same = has_content(self.source, location, self.size, self.checksum)
        return is_same and self.source.look(location) == item

    def local_copy(self) -> str:
        """Returns the local path at which to read the file.

        If its copy has left the spool, the copy is restored from the archive or from the server.
        """
        if isinstance(self.source, ServerSource) and not self.source.spool.has(self):
            self._restore_the_copy(self.source)
        return self.source.local_path(self.location)

    def _restore_the_copy(self, source: ServerSource) -> None:
        spool = source.spool
        path = spool.path_of(self.location)
        is_unflushed = spool.has(self, even_if_unflushed=True)
        if self.checksum and is_unflushed and checksums.file_has(path, self.checksum):
            return  # The copy is from before a reboot, but its checksum shows that it is intact.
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
    """Reads a file, and returns whether it has the checksum.

    Stops reading, and returns False, as soon as the file proves longer than `size`.
    """
    with suppress(checksums.Mismatch):
        content = source.read(location, 0, size)
        received = 0
        for chunk in checksums.verified(content, checksums.algorithm_of(checksum), checksum, size):
            received += len(chunk)
            if received > size:
                return False
        return True
    return False

"""A file on a server, for the hooks that are given its copy."""

import errno
import time
from collections.abc import Callable
from contextlib import suppress
from typing import BinaryIO

from dataprovider.acquisition.sources import server_times
from dataprovider.acquisition.sources.connection import Item, Sort
from dataprovider.acquisition.sources.remote import Remote, stamp_of
from dataprovider.acquisition.sources.spool import Spool
from dataprovider.content import checksums
from dataprovider.errors import Problem
from dataprovider.plugins.arguments import File


def is_as_seen(item: Item | OSError | None, file: File) -> bool:
    if not isinstance(item, Item) or item.sort != Sort.FILE or item.size != file.size:
        return False
    return server_times.is_same(file.mtime_ns, stamp_of(item)[1], time.time())


def has_checksum(remote: Remote, location: str, size: int, checksum: str) -> bool:
    """It reads the whole file."""
    algorithm = checksums.algorithm_of(checksum)
    return checksums.checksum_of(remote.read(location, size), algorithm) == checksum


class Original:
    """`seen` is the file as the ledger has it. A scan plugin's has no `checksum` yet."""

    def __init__(self, remote: Remote, spool: Spool, seen: File, checksum: str = "") -> None:
        self.remote, self._spool, self._seen, self.checksum = remote, spool, seen, checksum
        self.location, self.root, self.is_gone = seen.location, seen.root, False
        self.open_archived: Callable[[str], BinaryIO | None] | None = None

    def local_copy(self) -> str:
        """From the spool, or else from the archive, or else from the server."""
        seen, spool = self._seen, self._spool
        if seen.is_folder or spool.has(seen):
            pass
        elif archived := self._archived():
            with archived:
                spool.write(seen, checksums.chunks(archived.read))
        else:
            self._download()
        return spool.path_of(seen.location, seen.root)

    def _archived(self) -> BinaryIO | None:
        with suppress(Problem):  # the server may still have it
            return self.open_archived(self.checksum) if self.open_archived else None
        return None

    def _download(self) -> None:
        algorithm = checksums.algorithm_of(self.checksum)
        found = self._spool.download(self.remote, self._seen, [algorithm])
        if self.checksum:
            is_right = found == {algorithm: self.checksum}
        else:
            is_right = bool(found) and is_as_seen(self.remote.look(self.location), self._seen)
        if not is_right:
            self._spool.drop_the_download(self._seen)
            raise OSError(errno.ESTALE, "It has changed since it was read", self.location)
        self._spool.keep(self._seen)

    def look(self) -> Item | None:
        item = None if self.is_gone else self.remote.look(self.location)
        self.is_gone = item is None
        return item

    def paths_in_it(self) -> list[str]:
        """Of a folder."""
        return list(self.remote.look_into(self.location).files) if self.exists() else []

    def exists(self) -> bool:
        return self.look() is not None

    def has_changed(self) -> bool:
        if (item := self.look()) is None or is_as_seen(item, self._seen):
            return False
        return not self.has_its_bytes(self.location, item)

    def is_same_as(self, location: str) -> bool | None:
        item = self.remote.look(location)
        return item and self.has_its_bytes(location, item)

    def has_its_bytes(self, location: str, item: Item) -> bool:
        return (
            (item.sort, item.size) == (Sort.FILE, self._seen.size)
            and has_checksum(self.remote, location, item.size, self.checksum)
            and self.remote.look(location) == item
        )

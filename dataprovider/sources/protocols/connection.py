"""What one connection to a server can do. Paths start with a slash, and may hold any bytes.

Every failure is an OSError. What the server says is absent is FileNotFoundError, and a fault of
the connection or the login is ConnectionError.
"""

import errno
from abc import ABC, abstractmethod
from collections.abc import Iterator

from dataprovider.clock import NANOSECONDS
from dataprovider.sources.source import Item, Sort

LONGEST_CONNECT = 10  # seconds
SMALL_FILE = 32 * 1024  # Any SFTP server sends this many bytes at once.

_LATEST_TIME = 2**63 // NANOSECONDS - 1


class Connection(ABC):
    @abstractmethod
    def listing(self, folder: str) -> list[Item]:
        """Returns all that is in a folder. A listing that was cut short is an error."""

    @abstractmethod
    def look(self, path: str) -> Item:
        """Returns what is at a path. A link is followed."""

    def has_file(self, path: str) -> bool:
        """Asks for a file that is probably absent, with as few requests as the protocol allows."""
        return self.look(path).sort == Sort.FILE

    @abstractmethod
    def read(self, path: str, start: int, expected: int) -> Iterator[bytes]:
        """Yields a file from `start` to its end. `expected`, its listed size, is only a hint."""

    def read_small(self, sizes: dict[str, int]) -> dict[str, bytes]:
        """Reads many files at once, where that spares round trips. Any may be left for `read`."""
        return {}

    def write(self, path: str, content: bytes) -> None:
        raise _not_supported("be written to")

    def make_folder(self, path: str) -> None:
        raise _not_supported("make a folder")

    def rename(self, path: str, to: str) -> None:
        raise _not_supported("rename")

    def copy(self, path: str, to: str) -> None:
        raise _not_supported("copy")

    def remove(self, path: str, is_folder: bool) -> None:
        """Removes a file, or a folder that is empty."""
        raise _not_supported("remove")

    def prune(self, folders: list[str]) -> None:  # noqa: B027 (most protocols have nothing to do)
        """Is told the folders above a file that has been removed, the innermost first."""

    @abstractmethod
    def close(self) -> None: ...


class Busy(ConnectionError):
    """The server asks to be left alone for some seconds."""

    def __init__(self, seconds: float) -> None:
        super().__init__(errno.EBUSY, f"the server asks for a pause of {seconds:.0f}s")
        self.seconds = seconds


def file_item(name: str, size: int, mtime: int) -> Item:
    """Makes the item of a file whose time is given in seconds, by the server's clock."""
    mtime_ns = max(min(mtime, _LATEST_TIME), 0) * NANOSECONDS
    # A server tells no change time, so this one stands in. The ledger gives 0 another meaning.
    return Item(name, Sort.FILE, size, mtime_ns, mtime_ns or NANOSECONDS)


def outage(reason: str) -> ConnectionError:
    return ConnectionError(errno.EHOSTUNREACH, reason)


def silence(seconds: float) -> ConnectionError:
    return ConnectionError(errno.ETIMEDOUT, f"the server gave no answer for {seconds:g}s")


def absence() -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "No such file or directory")


def _not_supported(what: str) -> OSError:
    return OSError(errno.ENOTSUP, f"This server cannot {what}")

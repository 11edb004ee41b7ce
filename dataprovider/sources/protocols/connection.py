"""The interface of one connection to a server, which each protocol implements.

Paths start with a slash, and may hold any bytes. Every failure is an OSError. It is a
FileNotFoundError if the server says that a path is absent, and a ConnectionError if the connection
or the login has failed.

A new kind of server needs three things, and `sources/server.py` then makes a source of it:

1. a subclass of `Connection`, in a module of this package;
2. a row in the table of `dataprovider/schemes.py`, for each of its URL schemes;
3. a branch in `_connect`, in `pool.py`, that opens it.
"""

import errno
from abc import ABC, abstractmethod
from collections.abc import Iterator

from dataprovider.clock import NANOSECONDS
from dataprovider.sources.source import Item, Sort

LONGEST_CONNECT = 10  # Making a connection may take at most this many seconds.
SMALL_FILE = 32 * 1024  # Any SFTP server sends this many bytes at once.

# In nanoseconds, a later time would not fit in a database integer.
_LATEST_TIME = 2**63 // NANOSECONDS - 1


class Connection(ABC):
    @abstractmethod
    def listing(self, folder: str) -> list[Item]:
        """Returns every item in a folder. Raises OSError if the listing was cut short."""

    @abstractmethod
    def look(self, path: str) -> Item:
        """Returns the item at a path, following any link. Raises FileNotFoundError if absent."""

    def has_file(self, path: str) -> bool:
        """Returns whether a path is a file, with as few requests as the protocol allows.

        This is for a file that is probably absent. Absence may also raise FileNotFoundError.
        """
        return self.look(path).sort == Sort.FILE

    @abstractmethod
    def read(self, path: str, start: int, expected: int) -> Iterator[bytes]:
        """Yields a file from `start` to its end. `expected`, its listed size, is only a hint."""

    def read_small(self, sizes: dict[str, int]) -> dict[str, bytes]:
        """Reads many files at once, if the protocol can spare round trips in that way.

        Takes the listed sizes by path, and returns the contents by path. Any file may be left out
        of the result, and the caller must then use `read` for it.
        """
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
        """Tidies up after a file's removal. `folders` were above it, the innermost first."""

    @abstractmethod
    def close(self) -> None: ...


class Busy(ConnectionError):
    """The server asks the client to wait for some seconds before its next request."""

    def __init__(self, seconds: float) -> None:
        super().__init__(errno.EBUSY, f"the server asks for a pause of {seconds:.0f}s")
        self.seconds = seconds


def file_item(name: str, size: int, mtime: int) -> Item:
    """Makes the item of a file whose time is given in seconds, by the server's clock."""
    mtime_ns = max(min(mtime, _LATEST_TIME), 0) * NANOSECONDS
    # A server gives no change time, so the modification time stands in for it. It must not be 0,
    # which in the ledger means that an entry was restored from a record.
    return Item(name, Sort.FILE, size, mtime_ns, mtime_ns or NANOSECONDS)


def outage(reason: str) -> ConnectionError:
    """Returns the error for a server that cannot be reached or used."""
    return ConnectionError(errno.EHOSTUNREACH, reason)


def silence(seconds: float) -> ConnectionError:
    """Returns the error for a time-out."""
    return ConnectionError(errno.ETIMEDOUT, f"the server gave no answer for {seconds:g}s")


def absence() -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "No such file or directory")


def _not_supported(what: str) -> OSError:
    return OSError(errno.ENOTSUP, f"This server cannot {what}")

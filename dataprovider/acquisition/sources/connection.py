"""What one connection to a server can do. Paths start with a slash, and may hold any bytes.

Every failure is an OSError. What the server says is absent is FileNotFoundError, and a fault of
the connection or the login is ConnectionError.
"""

import errno
import shlex
from collections.abc import Iterator
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple, Protocol

LONGEST_CONNECT = 10  # seconds
SMALL_FILE = 32 * 1024  # bytes, which any SFTP server sends at once


class Sort(Enum):
    FILE = auto()  # or a link to one
    FOLDER = auto()
    OTHER = auto()


class Item(NamedTuple):
    name: str
    sort: Sort
    size: int = 0
    mtime: int = 0  # seconds, by the server's clock


class Server(Protocol):
    def listing(self, folder: str) -> list[Item]:
        """All that is in it, or else an error."""

    def look(self, path: str) -> Item: ...

    def read(self, path: str, start: int, size: int) -> Iterator[bytes]:
        """From `start`. `size` is that of the whole file, when it was last looked at."""

    def read_small(self, sizes: dict[str, int]) -> dict[str, bytes]:
        """Many at once, by path, where that spares round trips. Any may be left for `read`."""
        return {}

    def touch(self, path: str) -> None:
        """Writes an empty file."""

    def make_folder(self, path: str) -> None: ...

    def rename(self, path: str, to: str) -> None: ...

    def copy(self, path: str, to: str) -> None:
        """Only where nothing can be renamed."""
        raise OSError(errno.ENOTSUP, "This server cannot copy")

    def remove(self, path: str, is_folder: bool) -> None:
        """For `source_removal`, and for acknowledgements. A folder must be empty."""

    def close(self) -> None: ...


def outage(reason: str) -> ConnectionError:
    return ConnectionError(errno.EHOSTUNREACH, reason)


def silence(seconds: float) -> ConnectionError:
    return ConnectionError(errno.ETIMEDOUT, f"the server gave no answer for {seconds:g}s")


def untrusted(why: str, address: str, file: Path, starts_in_ftp: bool) -> ConnectionError:
    fetch = f"openssl s_client -connect {address}{' -starttls ftp' * starts_in_ftp} </dev/null"
    folder, path = shlex.quote(str(file.parent)), shlex.quote(str(file))
    return outage(
        f"its certificate is not trusted ({why}). If its owner confirms it, trust it with "
        f"`mkdir -p {folder} && {fetch} | openssl x509 >> {path}`"
    )

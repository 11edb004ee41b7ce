"""The interface of a scan path, which the local disk and every kind of server implement.

A file or a folder is named by its location, which never changes: a path on the disk, or the
server's URL followed by a path. Every failure is an OSError, and that of a connection or a login
is a ConnectionError.
"""

import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple, Protocol

from dataprovider import own_files, places

# These errors mean that no file is there: it has just gone, or it is a dangling or looping link.
NOTHING_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)

# Two writes within one tick of a file system's clock leave the same times behind.
TICK, COARSE_TICK = 0.02, 2.0

LINK_TO_A_FOLDER = "it is a link to a folder"
LINK_TO_NOTHING = "it is a link to no file"
NOT_REGULAR = "it is not a regular file"


class Sort(Enum):
    FILE = auto()  # A link to a file counts as that file.
    FOLDER = auto()
    OTHER = auto()  # Scans leave it out.
    UNREADABLE = auto()  # Nobody knows what it is, which is a failure.
    # A connection's listing may also have the next two. `ServerSource` finds out what they are.
    LINK = auto()
    UNCHECKED = auto()


class Item(NamedTuple):
    """One name in a folder, and what is known of it."""

    name: str
    sort: Sort
    size: int = 0
    mtime_ns: int = 0
    ctime_ns: int = 0
    remark: str = ""  # This says why it is OTHER or UNREADABLE, or how an UNCHECKED one is listed.

    @property
    def stamp(self) -> tuple[int, int, int]:
        return self.size, self.mtime_ns, self.ctime_ns


Look = Item | OSError | None  # A look finds the item, or fails, or shows that nothing is there.


class Seen(Protocol):
    """A file as a scan saw it."""

    location: str
    size: int
    mtime_ns: int
    ctime_ns: int


class Closed(Exception):
    """A folder holds one of the files by which dataprovider marks what it has written."""

    def __init__(self, marker: str) -> None:
        self.is_a_move_target = marker == own_files.MOVED_MARKER


class Source(ABC):
    """One scan path. An instance serves one piece of work, and may remember what it has seen."""

    # A sender can set a file's size and modification time, but not its change time. Where there is
    # none, an unchanged stamp does not prove unchanged bytes.
    has_change_times: bool

    def __init__(self, root: str) -> None:
        self.root = root
        self._marked: dict[str, bool] = {}

    # Finding files

    @abstractmethod
    def listing(self, folder: str) -> Iterable[Item]:
        """Gives all that is in a folder, or else raises."""

    def enter(self, folder: str) -> Iterable[Item]:
        """Lists a folder below the root, unless it is closed to scans."""
        self.require_open(folder)
        return self.listing(folder)

    @abstractmethod
    def require_open(self, folder: str) -> None:
        """Raises Closed if dataprovider, at any site, has marked a folder as its own."""

    def check_root(self) -> None:  # noqa: B027 (a server's root is checked by its listing)
        """Raises if the scan path cannot be listed, where that is quick to tell."""

    @abstractmethod
    def as_listed(self, locations: Collection[str]) -> dict[str, Item]:
        """Returns those that exist, as a scan would see them. A look may be more precise."""

    @abstractmethod
    def look(self, location: str) -> Item | None:
        """Returns None only on evidence that nothing is there: the root itself must be there."""

    @abstractmethod
    def look_again(self, files: Collection[Seen]) -> dict[str, Look]:
        """Looks at files that are on their way to the archive. The result is by location."""

    @abstractmethod
    def is_as_seen(self, item: Item, file: Seen) -> bool:
        """Whether the item has the size and the times that the file had."""

    def exists(self, location: str) -> bool:
        return self.look(location) is not None

    @abstractmethod
    def has_folder(self, folder: str) -> bool: ...

    def changed_ns(self, folder: str) -> int:
        """Returns when a name last came into a folder or left it, or 0 if that is not known."""
        return 0

    @abstractmethod
    def status_of(self, location: str, item: Item) -> os.stat_result:
        """Returns all that is known of a file, by which a companion is told from an earlier one."""

    def storage_around(self, folder: str) -> str | None:
        """Returns the storage or state folder, of any site, that a folder is or lies inside."""
        return next(filter(self._is_marked, places.and_above(self._resolved(folder))), None)

    def _is_marked(self, folder: str) -> bool:
        if folder not in self._marked:
            self._marked[folder] = self._is_storage_or_state(folder)
        return self._marked[folder]

    def _resolved(self, folder: str) -> str:
        return folder

    @abstractmethod
    def _is_storage_or_state(self, folder: str) -> bool: ...

    # Reading them

    @abstractmethod
    def settled_at(self, file: Seen, first_seen: float, settle: float) -> float:
        """Returns when the file will have been unchanged for `settle` seconds."""

    def has_a_writer(self, location: str) -> bool:
        """Whether some process is known to have the file open for writing."""
        return False

    @abstractmethod
    def read(self, location: str, start: int = 0, expected: int = 0) -> Iterator[bytes]:
        """Yields a file's bytes from `start` to its end. Its `expected` size is only a hint."""

    @abstractmethod
    def local_path(self, location: str) -> str:
        """Returns where this machine reads a file or a folder: its own path, or its download's."""

    def has_a_copy(self, file: Seen) -> bool:
        """Whether this machine has a whole download of the file."""
        return False

    def source_url(self, location: str) -> str | None:
        """Returns the URL of a file for its SIP, if that differs from where it is read."""
        return None

    # Changing them. Only the gate in `source_removal` renames or removes a delivered file.

    @abstractmethod
    def write(self, location: str, content: bytes) -> None:
        """Makes or replaces a small file, and the folders above it. No reader sees a part of it."""

    @abstractmethod
    def make_folders(self, folder: str) -> None: ...

    @abstractmethod
    def duplicate(self, location: str, to: str) -> bool:
        """Gives a file a second name or a copy. Returns False if it can only be renamed.

        Raises FileExistsError if the name is in use.
        """

    @abstractmethod
    def rename(self, location: str, to: str) -> None:
        """Raises FileExistsError if the name is in use, and CannotRename if it is not allowed."""

    def put_back(self, aside: str, location: str) -> None:
        """Undoes `rename`, while a sender may be using the old name again at any moment."""
        self.rename(aside, location)

    @abstractmethod
    def identity(self, location: str) -> tuple[int, ...]:
        """Returns the facts of a file that a rename leaves as they are. Raises if it has gone."""

    @abstractmethod
    def remove(self, location: str, is_folder: bool = False) -> None:
        """Removes a file, or a folder that is empty."""


class CannotRename(OSError):
    """The server has no renaming, or does not allow it to this user."""

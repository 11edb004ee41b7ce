"""The interface of a scan path, which the local disk and every kind of server implement.

A file or a folder is named by its location, which never changes: a path on the disk, or the
server's URL followed by a path. A "look" asks for the current state of one location, as `stat`
does. A file's "stamp" is its size, modification time and change time.

Every failure is an OSError. A failure of a connection or a login is a ConnectionError.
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

# Two writes within one tick of a file system's clock leave the same times behind. These are the
# seconds to allow for a tick, where times have fractions of a second and where they do not.
TICK, COARSE_TICK = 0.02, 2.0

LINK_TO_A_FOLDER = "it is a link to a folder"
LINK_TO_NOTHING = "it is a link to no file"
NOT_REGULAR = "it is not a regular file"


class Sort(Enum):
    """The type of an item in a folder."""

    FILE = auto()  # A link to a file counts as that file.
    FOLDER = auto()
    OTHER = auto()  # Scans leave it out.
    UNREADABLE = auto()  # The item could not be examined, which counts as a failure.
    # A connection's listing may also have the next two: a possible link, and a file whose exact
    # size and time are unknown. `ServerSource` looks at each, and replaces it by one of the above.
    LINK = auto()
    UNCHECKED = auto()


class Item(NamedTuple):
    """One name in a folder, with its type, size and times."""

    name: str
    sort: Sort
    size: int = 0
    mtime_ns: int = 0
    ctime_ns: int = 0
    # For OTHER and UNREADABLE this is the reason. For UNCHECKED it is the item's row in a listing.
    remark: str = ""

    @property
    def stamp(self) -> tuple[int, int, int]:
        return self.size, self.mtime_ns, self.ctime_ns


# The result of a look is the item, or the failure, or None if nothing is there.
Look = Item | OSError | None


class Seen(Protocol):
    """A file as a scan saw it."""

    location: str
    size: int
    mtime_ns: int
    ctime_ns: int


class Closed(Exception):
    """Scans must not enter a folder, because dataprovider itself writes to it.

    The folder is a storage, a state folder or the target of a move. `found` is the name of the
    file that shows this, such as a storage's identity file.
    """

    def __init__(self, found: str) -> None:
        self.is_a_move_target = found == own_files.MOVED_KEEP_OUT


class Source(ABC):
    """One scan path. An instance serves one piece of work, and may cache what it has seen."""

    # A sender can set a file's size and modification time, but not its change time. If a source
    # has no change times, an unchanged stamp does not prove that the bytes are unchanged.
    has_change_times: bool

    def __init__(self, root: str) -> None:
        self.root = root
        self._marked: dict[str, bool] = {}

    # Finding files

    @abstractmethod
    def listing(self, folder: str) -> Iterable[Item]:
        """Lists every item in a folder. Raises OSError if the listing cannot be completed."""

    def enter(self, folder: str) -> Iterable[Item]:
        """Lists a folder below the root. Raises Closed if scans must not enter that folder."""
        self.require_open(folder)
        return self.listing(folder)

    @abstractmethod
    def require_open(self, folder: str) -> None:
        """Raises Closed if dataprovider, at any site, has marked a folder as its own."""

    def check_root(self) -> None:  # noqa: B027 (a server's root is checked by its listing)
        """Raises OSError if a quick check shows that the scan path cannot be listed."""

    @abstractmethod
    def as_listed(self, locations: Collection[str]) -> dict[str, Item]:
        """Returns the items at the locations that exist, by location, as a scan would see them.

        `look` may give a more precise size or time than this does.
        """

    @abstractmethod
    def look(self, location: str) -> Item | None:
        """Returns the item at a location, or None if there is evidence that nothing is there.

        If the root itself is missing, there is no such evidence, and this raises OSError.
        """

    @abstractmethod
    def look_again(self, files: Collection[Seen]) -> dict[str, Look]:
        """Looks at files that are on their way to the archive. Returns each result by location."""

    @abstractmethod
    def is_as_seen(self, item: Item, file: Seen) -> bool:
        """Returns whether the item has the size and the times that the file had when scanned."""

    def exists(self, location: str) -> bool:
        return self.look(location) is not None

    @abstractmethod
    def has_folder(self, folder: str) -> bool: ...

    def changed_ns(self, folder: str) -> int:
        """Returns when a name was last added to a folder or removed, or 0 if that is unknown."""
        return 0

    @abstractmethod
    def status_of(self, location: str, item: Item) -> os.stat_result:
        """Returns a file's `stat` result, which tells a new companion from an earlier one."""

    def storage_around(self, folder: str) -> str | None:
        """Returns the storage or state folder, of any site, that a folder is or lies inside.

        Returns None if there is none.
        """
        return next(filter(self._is_our_own, places.and_above(self._resolved(folder))), None)

    def _is_our_own(self, folder: str) -> bool:
        """Calls `_is_storage_or_state`, and caches the answer."""
        if folder not in self._marked:
            self._marked[folder] = self._is_storage_or_state(folder)
        return self._marked[folder]

    def _resolved(self, folder: str) -> str:
        return folder

    @abstractmethod
    def _is_storage_or_state(self, folder: str) -> bool: ...

    # Reading files

    @abstractmethod
    def settled_at(self, file: Seen, first_seen: float, settle: float) -> float:
        """Returns when the file will have been unchanged for `settle` seconds."""

    def has_a_writer(self, location: str) -> bool:
        """Returns whether some process is known to have the file open for writing."""
        return False

    @abstractmethod
    def read(self, location: str, start: int = 0, expected: int = 0) -> Iterator[bytes]:
        """Yields a file's bytes from `start` to its end. Its `expected` size is only a hint."""

    @abstractmethod
    def local_path(self, location: str) -> str:
        """Returns the local path at which to read a location: its own, or that of its download."""

    def has_a_copy(self, file: Seen) -> bool:
        """Returns whether this machine has a whole download of the file."""
        return False

    def source_url(self, location: str) -> str | None:
        """Returns the URL of a file for its SIP, or None if the file is read where it lies."""
        return None

    # Changing files. Only `post_process/remove.py` renames or removes a delivered file.

    @abstractmethod
    def write(self, location: str, content: bytes) -> None:
        """Makes or replaces a small file, and the folders above it.

        No reader ever sees the file partly written.
        """

    @abstractmethod
    def make_folders(self, folder: str) -> None: ...

    @abstractmethod
    def duplicate(self, location: str, to: str) -> bool:
        """Links or copies a file to `to`. Returns False if this source can only rename files.

        Raises FileExistsError if `to` is in use.
        """

    @abstractmethod
    def rename(self, location: str, to: str) -> None:
        """Renames a file to `to`.

        Raises FileExistsError if `to` is in use, and CannotRename if renaming is not allowed.
        """

    def put_back(self, aside: str, location: str) -> None:
        """Undoes `rename`. A sender may deliver a new file under the old name at any moment."""
        self.rename(aside, location)

    @abstractmethod
    def identity(self, location: str) -> tuple[int, ...]:
        """Returns the facts of a file that a rename does not change. Raises if it has gone."""

    @abstractmethod
    def remove(self, location: str, is_folder: bool = False) -> None:
        """Removes a file, or a folder that is empty."""


class CannotRename(OSError):
    """The server cannot rename files, or does not allow this user to."""

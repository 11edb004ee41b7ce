"""A scan path on a server, whatever its protocol. What is there is named by its location."""

import errno
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import TypeVar

from dataprovider import own_files
from dataprovider.acquisition.sources import hosts, tree
from dataprovider.acquisition.sources.connection import SMALL_FILE, Item, Server, Sort
from dataprovider.acquisition.sources.stray_names import is_litter
from dataprovider.batches import Stop, batched
from dataprovider.clock import NANOSECONDS
from dataprovider.config.scan_path import ScanPath
from dataprovider.formats.text import DEEPEST
from dataprovider.names import is_inner_path
from dataprovider.plugins.arguments import File

T = TypeVar("T")
_MOST_CUTS = 2  # of a download, in a row, with no byte gained
_WORTH_A_LISTING = 16  # files of one folder
_READ_TOGETHER = 256  # small files, by one connection
_LATEST = 2**63 // NANOSECONDS - 1
_CLOSING_MARKERS = {own_files.STORAGE_MARKER, own_files.STATE_MARKER, own_files.MOVED_MARKER}


def stamp_of(item: Item) -> tuple[int, int, int]:
    """A server tells no change time. The ledger keeps 0 there for an entry from a record."""
    mtime = max(min(item.mtime, _LATEST), 0) * NANOSECONDS
    return item.size, mtime, mtime or NANOSECONDS


def is_one_name(name: str) -> bool:
    """A server may send anything as a name."""
    return "/" not in name and is_inner_path(name)


def is_closed(items: list[Item]) -> bool:
    return not _CLOSING_MARKERS.isdisjoint(item.name for item in items)


@contextmanager
def naming(inner: str) -> Iterator[None]:
    """For work on one part of a folder, so that the folder's failure says which."""
    try:
        yield
    except OSError as error:
        if inner and error.strerror and not isinstance(error, ConnectionError):
            error.strerror += f": {inner}"
        raise


class Remote:
    def __init__(self, settings: ScanPath, stop: Stop) -> None:
        self._settings, self._stop = settings, stop
        self.root, self.server = str(settings.path), settings.url.server
        self.connections = settings.connections
        self.has_folders = settings.url.scheme != "s3"  # of their own, which can be renamed

    @cached_property
    def _login(self) -> str:
        own = vars(self._settings) | {"path": self.root.count("/~"), "since": 0}
        return repr((self.server, own))

    def file_of(self, location: str, item: Item) -> File:
        return File(location, self.root, *stamp_of(item))

    def connect(self) -> None:
        self.call(lambda server, path: None, self.root)

    def call(self, act: Callable[[Server, str], T], location: str) -> T:
        """Once more if the connection is cut: the server may have dropped it while it was idle."""
        self._stop.check()
        for is_last in (False, True):
            try:
                with hosts.borrowed(self._settings, self._login, self._stop) as server:
                    return act(server, self.path_of(location))
            except OSError as error:
                if (
                    is_last
                    or not isinstance(error, ConnectionError)
                    or error.errno == errno.ETIMEDOUT
                ):
                    raise
        raise AssertionError

    def path_of(self, location: str) -> str:
        return location.removeprefix(self.server)

    def listing(self, folder: str) -> list[Item]:
        items = self.call(lambda server, path: server.listing(path), folder)
        return [it for it in items if it.name not in (".", "..") or not self.has_folders]

    def look(self, location: str) -> Item | None:
        """None only on evidence that it is not there: the scan path itself must be."""
        with suppress(FileNotFoundError):
            return self.call(lambda server, path: server.look(path), location)
        if self.has_folders:
            self.call(lambda server, path: server.look(path), self.root)
        return None

    def look_at_all(self, locations: Collection[str]) -> dict[str, Item | OSError | None]:
        by_folder = defaultdict(list)
        for location in locations:
            by_folder[location.rpartition("/")[0]].append(location)
        found: dict[str, Item | OSError | None] = {}
        for folder, own in by_folder.items():
            try:
                if len(own) < _WORTH_A_LISTING:
                    found |= {it: self._look_or_fail(it) for it in own}
                else:
                    listed = self.items_in(folder)
                    found |= {it: listed.get(it) for it in own}
            except ConnectionError as error:
                return dict.fromkeys(locations, error) | found
            except OSError as error:
                found |= dict.fromkeys(own, error)
        return found

    def _look_or_fail(self, location: str) -> Item | OSError | None:
        try:
            return self.look(location)
        except ConnectionError:
            raise
        except OSError as error:
            return error

    def why_no_folder(self, error: OSError) -> OSError:
        """For a scan path that cannot be listed."""
        with suppress(OSError):
            if isinstance(error, FileNotFoundError) and "*" in self.root:
                return OSError(errno.ENOENT, "No such folder. A pattern goes under `glob`")
            if (
                not isinstance(error, ConnectionError)
                and (item := self.look(self.root))
                and item.sort == Sort.FILE
            ):
                return OSError(errno.ENOTDIR, "It is a file. Name its folder, and it under `glob`")
        return error

    def items_in(self, folder: str) -> dict[str, Item]:
        """By location. A folder that has gone from the scan path has none."""
        try:
            items = self.listing(folder)
        except FileNotFoundError:
            self.look(folder)
            return {}
        return {f"{folder}/{it.name}": it for it in items}

    def read(self, location: str, size: int, start: int = 0) -> Iterator[bytes]:
        """Up to `size`. It resumes after a cut, so look again afterwards: it may have changed."""
        cuts = 0
        while start < size:
            try:
                with hosts.borrowed(self._settings, self._login, self._stop) as server:
                    for chunk in server.read(self.path_of(location), start, size):
                        self._stop.check()
                        if (start := start + len(chunk)) > size:
                            yield chunk[: size - start]
                            raise _Outgrown
                        cuts = 0
                        yield chunk
                if start == size or (cuts := cuts + 1) > _MOST_CUTS:
                    return
                if (now := self.look(location)) is None or now.size != size:
                    return
            except _Outgrown:
                return
            except ConnectionError as error:
                if (cuts := cuts + 1) > _MOST_CUTS or error.errno == errno.ETIMEDOUT:
                    raise

    def in_groups(self, files: list[T], size_of: Callable[[T], int]) -> list[list[T]]:
        """Those that `read_small` can take together, and each of the others alone."""
        largest = SMALL_FILE if self._settings.url.scheme == "sftp" else -1
        small = (it for it in files if size_of(it) <= largest)
        return [*([it] for it in files if size_of(it) > largest), *batched(small, _READ_TOGETHER)]

    def read_small(self, files: Collection[File]) -> dict[str, bytes]:
        """As `Server.read_small`, by location."""
        sizes = {self.path_of(it.location): it.size for it in files if it.size}
        found = self.call(lambda server, _: server.read_small(sizes), self.root) if sizes else {}
        return {self.server + path: content for path, content in found.items()}

    def look_into(self, location: str) -> tree.Tree:
        """As `tree.look_into`."""
        found, waiting = tree.Tree(), [""]
        while waiting and not found.is_too_large:
            inner = waiting.pop()
            if inner.count("/") > DEEPEST:
                raise OSError(errno.EMLINK, f"It has folders more than {DEEPEST} deep")
            with naming(inner):
                items = self.listing(f"{location}/{inner}".rstrip("/"))
            if is_closed(items):
                found.others.append(inner.rstrip("/"))
                continue
            found.folders += [inner[:-1]] if inner else []
            for item in items:
                own = inner + item.name
                if not is_one_name(item.name):
                    raise OSError(errno.EINVAL, f'The server lists "{own}", which is no name')
                if item.name.startswith(own_files.SET_ASIDE):
                    found.set_aside.append(f"{location}/{own}")
                elif item.sort == Sort.FILE:
                    (found.litter if is_litter(own) else found.files)[own] = stamp_of(item)
                elif item.sort == Sort.FOLDER:
                    waiting.append(f"{own}/")
                else:
                    found.others.append(own)
        return found

    def touch(self, location: str) -> None:
        self.make_folders(location.rpartition("/")[0])
        self.call(lambda server, path: server.touch(path), location)

    def make_folders(self, folder: str) -> None:
        if not self.has_folders or folder == self.server:
            return
        if (item := self.look(folder)) and item.sort == Sort.FILE:
            raise NotADirectoryError(errno.ENOTDIR, "Not a directory", folder)
        if item is None:
            self.make_folders(folder.rpartition("/")[0])
            try:
                self.call(lambda server, path: server.make_folder(path), folder)
            except OSError:
                if self.look(folder) is None:  # else another worker has just made it
                    raise

    def rename(self, location: str, to: str) -> None:
        """Never onto a name that is in use."""
        if self.look(to):
            raise FileExistsError(errno.EEXIST, "File exists", to)
        self.call(lambda server, path: server.rename(path, self.path_of(to)), location)

    def copy(self, location: str, to: str) -> None:
        """For a server with no folders, where nothing can be renamed."""
        self.call(lambda server, path: server.copy(path, self.path_of(to)), location)


class _Outgrown(Exception):
    """The server sends more than is wanted, so its connection must go."""

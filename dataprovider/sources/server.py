"""Implements `Source` for a scan path on a server, whatever its protocol.

Nothing that a server says is taken on trust. A file is read to its end, whatever size was listed,
and the answer "not there" counts only while the scan path itself is there.

If the server loses a file after it was downloaded, the download in the spool becomes its "only
copy". This source goes on listing such a file until it is archived or dismissed.
"""

import errno
import os
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Generator
from contextlib import suppress
from functools import cache, cached_property
from typing import TypeVar

from dataprovider import events, own_files, places
from dataprovider.batches import Stop
from dataprovider.clock import NANOSECONDS
from dataprovider.content import checksums
from dataprovider.formats.text import DEEPEST
from dataprovider.names import below, folders_above, is_inner_path
from dataprovider.sources import companion_files, server_times, unchecked
from dataprovider.sources.disk import Disk
from dataprovider.sources.protocols import pool, s3_keys
from dataprovider.sources.protocols.connection import (
    SMALL_FILE,
    Busy,
    Connection,
    absence,
    file_item,
)
from dataprovider.sources.scan_path import ScanPath
from dataprovider.sources.source import (
    COARSE_TICK,
    TICK,
    CannotRename,
    Closed,
    Item,
    Look,
    Seen,
    Sort,
    Source,
)
from dataprovider.sources.spool import Spool

T = TypeVar("T")

# A download is retried this many times in a row after a cut connection, if no new byte arrives.
_MOST_CUTS = 2
_MOST_PAUSES = 8  # A request is retried this many times in a row if the server asks for a pause.
# For this many files of one folder or more, one listing is quicker than a look at each file.
_WORTH_A_LISTING = 16
_CLOSING_FILES = (own_files.STORAGE_IDENTITY, own_files.STATE_KEEP_OUT, own_files.MOVED_KEEP_OUT)


class ServerSource(Source):
    has_change_times = False

    def __init__(self, settings: ScanPath, spool: Spool, stop: Stop) -> None:
        super().__init__(str(settings.path))
        self.settings, self.spool, self._stop = settings, spool, stop
        self._server, scheme = settings.url.server, settings.url.scheme
        self.has_folders = scheme != "s3"  # A bucket has only keys.
        # Files up to this size may be given to `read_small`. Only SFTP reads several at once.
        self.largest_read_together = SMALL_FILE if scheme == "sftp" else -1
        self._may_hide_dot_files = scheme not in ("s3", "sftp")

    # Requests

    @cached_property
    def _login(self) -> str:
        """Returns a key that is equal for scan paths that may share a pooled connection."""
        path = self.root if self.settings.is_on_the_web else self.root.count("/~")
        return repr((self._server, vars(self.settings) | {"path": path, "since": 0}))

    def connect(self) -> None:
        """Checks that the server can be reached, by borrowing a connection from the pool."""
        self._call(lambda connection: None)

    def _call(self, request: Callable[[Connection], T]) -> T:
        """Makes a request on a pooled connection, and returns its result.

        The request is retried once if the connection is cut, since the server may have dropped an
        idle connection. It is also retried if the server asks for a pause.
        """
        tries = _Tries(most_cuts=1)
        while True:
            self._stop.check()
            try:
                with pool.borrowed(self.settings, self._login, self._stop) as connection:
                    return request(connection)
            except ConnectionError as error:
                if not tries.allow_another(error):
                    raise

    def _path(self, location: str) -> str:
        return location.removeprefix(self._server)

    # Finding files

    def listing(self, folder: str) -> list[Item]:
        only_copies = self._only_copies_in(folder)
        try:
            items = self._listing_of_the_server(folder)
        except FileNotFoundError as error:
            if folder == self.root:
                raise self._why_no_root(error) from None
            if not only_copies:
                raise
            items = []
        listed = {item.name for item in items} if only_copies else ()
        return items + [item for item in only_copies if item.name not in listed]

    def is_empty(self) -> bool:
        """Returns whether the scan path lists nothing. No listed item is looked at."""
        try:
            return not self._call(lambda connection: connection.listing(self._path(self.root)))
        except FileNotFoundError as error:
            raise self._why_no_root(error) from None

    def _listing_of_the_server(self, folder: str) -> list[Item]:
        if folder.count("/", len(self.root)) > DEEPEST:
            raise OSError(errno.EMLINK, f"it is more than {DEEPEST} folders deep")
        items = self._call(lambda connection: connection.listing(self._path(folder)))
        items = [_unless_misnamed(item) for item in items if item.name not in (".", "..")]
        notes = self.spool.listings / checksums.fingerprint(folder)
        return unchecked.resolved(
            items, lambda name: self._look(f"{folder}/{name}"), notes, self.settings.connections
        )

    def _only_copies_in(self, folder: str) -> list[Item]:
        with suppress(OSError):
            return [
                file_item(item.name, item.size, item.mtime_ns // NANOSECONDS)
                if item.sort == Sort.FILE
                else item
                for item in Disk(self.spool.only_copies).listing(self.spool.only_copy_of(folder))
            ]
        return []

    def _why_no_root(self, error: OSError) -> OSError:
        """Returns the most helpful error for a scan path that the server says is not there."""
        if "*" in self.root:
            return OSError(errno.ENOENT, "No such folder. A pattern goes under `glob`")
        if self._has_file(self.root):
            return OSError(errno.ENOTDIR, "It is a file. Name its folder, and it under `glob`")
        return error

    def enter(self, folder: str) -> list[Item]:
        items = self.listing(folder)
        names = {item.name for item in items}
        for name in _CLOSING_FILES:
            if name in names:
                raise Closed(name)
        # The listing may hide a storage's identity file, so ask for that file by name. A storage
        # always has sub-folders, so the request is spared for a folder that has none.
        has_folders = any(item.sort == Sort.FOLDER for item in items)
        if self._may_hide_dot_files and has_folders and self._is_storage_or_state(folder):
            raise Closed(own_files.STORAGE_IDENTITY)
        return items

    def require_open(self, folder: str) -> None:
        if self._is_our_own(folder):
            raise Closed(own_files.STORAGE_IDENTITY)
        if self._has_file(f"{folder}/{own_files.MOVED_KEEP_OUT}"):
            raise Closed(own_files.MOVED_KEEP_OUT)

    def as_listed(self, locations: Collection[str]) -> dict[str, Item]:
        found: dict[str, Item] = {}
        for folder, own in _by_folder(locations).items():
            try:
                listed = {f"{folder}/{item.name}": item for item in self.listing(folder)}
            except FileNotFoundError:
                self._require_the_root()
            else:
                found |= {location: listed[location] for location in own if location in listed}
        return found

    def look(self, location: str) -> Item | None:
        with suppress(FileNotFoundError):
            return self._look(location)
        self._require_the_root()
        return None

    def _look(self, location: str) -> Item:
        return self._call(lambda connection: connection.look(self._path(location)))

    def _require_the_root(self) -> None:
        """Raises if the scan path itself is missing. On S3, that cannot be checked."""
        if self.has_folders:
            self._look(f"{self.root}/" if self.settings.is_on_the_web else self.root)

    def look_at_all(self, files: Collection[Seen]) -> dict[str, Look]:
        """Looks at each file on the server, and returns the results by location.

        Unlike `look_again`, this takes no account of only copies.
        """
        seen, found = {file.location: file for file in files}, dict[str, Look]()
        for folder, own in _by_folder(seen).items():
            try:
                found |= self._look_in(folder, [seen[location] for location in own])
            except ConnectionError as error:
                return dict.fromkeys(seen, error) | found
            except OSError as error:
                found |= dict.fromkeys(own, error)
        return found

    def _look_in(self, folder: str, files: list[Seen]) -> dict[str, Look]:
        @cache
        def listed() -> dict[str, Item]:
            with suppress(FileNotFoundError):
                items = self._listing_of_the_server(folder)
                return {f"{folder}/{item.name}": item for item in items if item.sort == Sort.FILE}
            return {}

        is_worth_a_listing = len(files) >= _WORTH_A_LISTING and not self.settings.is_on_the_web
        found: dict[str, Look] = {}
        for file in files:
            look: Look = listed().get(file.location) if is_worth_a_listing else None
            look = look or self._look_or_failure(file.location)
            if isinstance(look, Item) and not self.is_as_seen(look, file):
                # A server may give one size in a listing and another for a look. Scans go by the
                # listing, so the listing decides.
                look = listed().get(file.location, look)
            found[file.location] = look
        return found

    def _look_or_failure(self, location: str) -> Look:
        try:
            return self.look(location)
        except ConnectionError:
            raise
        except OSError as error:
            return error

    def look_again(self, files: Collection[Seen]) -> dict[str, Look]:
        found = self.look_at_all(files)
        for file in files:
            if found[file.location] is None:
                found[file.location] = self.rescue(file)
        return found

    def rescue(self, file: Seen) -> Item | None:
        """Keeps the whole download of a file that the server has lost, as its only copy.

        Returns the only copy, or None if there is none. A download from before a reboot may be
        damaged, so it is set apart for an operator instead.
        """
        spool = self.spool
        # The download is whole, but a crash came before `Spool.keep` could rename it.
        if file.size and spool.bytes_in_part(file) == file.size:
            spool.keep_a_download(file)
        if spool.has(file):
            spool.keep_as_the_only_copy(file)
        elif spool.has(file, even_if_unflushed=True) and not self._only_copy_at(file.location):
            kept = spool.set_apart(spool.path_of(file.location), file)
            text = (
                f"It has left its server. Its download, which a reboot may have damaged, is {kept}"
            )
            events.warning("file.rescued", text, path=file.location)
        return self._only_copy_at(file.location)

    def _only_copy_at(self, location: str) -> Item | None:
        with suppress(OSError):
            status = os.stat(path := self.spool.only_copy_of(location))
            if os.path.isdir(path):
                return Item(os.path.basename(path), Sort.FOLDER)
            return file_item(os.path.basename(path), status.st_size, int(status.st_mtime))
        return None

    def is_as_seen(self, item: Item, file: Seen) -> bool:
        is_as_long = item.sort == Sort.FILE and item.size == file.size
        return is_as_long and self.is_the_same_time(file.mtime_ns, item.mtime_ns)

    def is_the_same_time(self, old_ns: int, new_ns: int) -> bool:
        """Returns whether two modification times of a file are the same, allowing for rounding.

        Any server may begin to round a time that it gave exactly before. Only on FTP can a rounded
        time later become exact.
        """
        is_exact = new_ns % (60 * NANOSECONDS) != 0
        if is_exact and not self.settings.url.scheme.startswith("ftp"):
            return old_ns == new_ns
        return server_times.is_same(old_ns, new_ns, time.time())

    def has_folder(self, folder: str) -> bool:
        return not self.has_folders or self.exists(folder)

    def status_of(self, location: str, item: Item) -> os.stat_result:
        return companion_files.as_on_a_server(item.size, item.mtime_ns)

    def _is_storage_or_state(self, folder: str) -> bool:
        if self.settings.is_on_the_web and not places.is_inside(folder, self.root):
            return False  # No request goes above the URL that was given.
        names = (own_files.STORAGE_IDENTITY, own_files.STATE_KEEP_OUT)
        is_ours = any(self._has_file(f"{folder}/{name}") for name in names)
        # Some web servers claim to have every name, so also ask for a name that cannot exist.
        return is_ours and not self._has_file(f"{folder}/.dataprovider-no-such-file")

    def _has_file(self, location: str) -> bool:
        try:
            return self._call(lambda connection: connection.has_file(self._path(location)))
        except ConnectionError:
            raise
        except OSError:
            return False  # A user is often not allowed to look above the scan path.

    # Reading files

    def settled_at(self, file: Seen, first_seen: float, settle: float) -> float:
        """Counts from when this machine first saw the file.

        The server's time can only make the wait longer.
        """
        is_fresh = abs(file.mtime_ns / NANOSECONDS - first_seen) < COARSE_TICK
        # Servers give times in whole seconds, so a second write within a second would not show.
        return first_seen + max(settle, 1.0 if is_fresh else TICK)

    def read(self, location: str, start: int = 0, expected: int = 0) -> Generator[bytes]:
        """Yields a file's bytes from `start`, and resumes if the connection is cut.

        The file may change between two tries, so the caller must look at it again afterwards.
        """
        tries, path = _Tries(_MOST_CUTS), self._path(location)
        while True:
            began_at = start
            try:
                with pool.borrowed(self.settings, self._login, self._stop) as connection:
                    for chunk in filter(None, connection.read(path, start, expected)):
                        self._stop.check()
                        start += len(chunk)
                        tries.reset()
                        yield chunk
                # A cut connection can look like the file's end. So if the file ends early, ask for
                # the rest, until a try brings no new bytes.
                if start >= expected or start == began_at:
                    return
            except ConnectionError as error:
                if not tries.allow_another(error):
                    raise

    def read_small(self, files: Collection[Seen]) -> dict[str, bytes]:
        """Reads several small files at once, and returns their content by location.

        A file that cannot be read in this way, or does not have its listed size, is left out.
        """
        sizes = {self._path(file.location): file.size for file in files}
        found = self._call(lambda connection: connection.read_small(sizes)) if sizes else {}
        return {self._server + path: content for path, content in found.items()}

    def local_path(self, location: str) -> str:
        return self.spool.path_of(location)

    def has_a_copy(self, file: Seen) -> bool:
        is_cached = self.spool.has(file, even_if_unflushed=True)
        return is_cached or self._only_copy_at(file.location) is not None

    def source_url(self, location: str) -> str:
        if self.has_folders:
            return places.url_of(location)
        return f"{self._server}/{s3_keys.key_of(self._path(location))}"

    # Changing files

    def write(self, location: str, content: bytes) -> None:
        self.make_folders(location.rpartition("/")[0])
        is_atomic = not content or not self.has_folders
        path = self._path(location)
        first = path if is_atomic else own_files.unfinished_name_for(path)
        self._call(lambda connection: connection.write(first, content))
        if is_atomic:
            return
        try:
            self._call(lambda connection: connection.rename(first, path))
        except ConnectionError:
            raise
        except OSError:  # Many servers do not rename onto a name that is in use.
            if not self.exists(location):
                raise
            self.remove(location)
            self._call(lambda connection: connection.rename(first, path))

    def make_folders(self, folder: str) -> None:
        if not self.has_folders or folder == self._server:
            return
        if (item := self.look(folder)) and item.sort == Sort.FILE:
            raise NotADirectoryError(errno.ENOTDIR, "Not a directory", folder)
        if item is None:
            self.make_folders(folder.rpartition("/")[0])
            try:
                self._call(lambda connection: connection.make_folder(self._path(folder)))
            except OSError:
                if self.look(folder) is None:  # Otherwise another worker has just made it.
                    raise

    def duplicate(self, location: str, to: str) -> bool:
        self._require_free(to)
        if self.has_folders:
            self.make_folders(to.rpartition("/")[0])
            return False
        self._call(lambda connection: connection.copy(self._path(location), self._path(to)))
        return True

    def rename(self, location: str, to: str) -> None:
        if not self.has_folders:
            raise CannotRename(errno.ENOTSUP, "S3 has no renaming")
        self._require_free(to)
        try:
            self._call(lambda connection: connection.rename(self._path(location), self._path(to)))
        except ConnectionError:
            raise
        except OSError as error:
            if self.exists(to) and not self.exists(location):
                return  # The first try worked, but its connection was cut before the reply came.
            if error.errno in (errno.EACCES, errno.ENOTSUP):
                raise CannotRename(*error.args) from None
            raise

    def _require_free(self, location: str) -> None:
        if self.exists(location):
            raise FileExistsError(errno.EEXIST, "File exists", location)

    def identity(self, location: str) -> tuple[int, ...]:
        if not (item := self.look(location)):
            raise absence()
        return item.stamp

    def remove(self, location: str, is_folder: bool = False) -> None:
        self._call(lambda connection: connection.remove(self._path(location), is_folder))
        above = folders_above(below(location, self.root) or "")
        folders = [self._path(f"{self.root}/{folder}") for folder in above]
        self._call(lambda connection: connection.prune(folders))


class _Tries:
    """Counts the consecutive failures of one request, to limit its retries."""

    def __init__(self, most_cuts: int) -> None:
        self._most_cuts = most_cuts
        self.reset()

    def reset(self) -> None:
        self._cuts = self._pauses = 0

    def allow_another(self, error: ConnectionError) -> bool:
        """Counts a failure, and returns whether to retry. A time-out is never retried."""
        if isinstance(error, Busy):  # The pool makes the next try wait.
            self._pauses += 1
            return self._pauses <= _MOST_PAUSES
        self._cuts += 1
        return self._cuts <= self._most_cuts and error.errno != errno.ETIMEDOUT


def _unless_misnamed(item: Item) -> Item:
    """Returns the item, as UNREADABLE if its name would lead out of its folder.

    A server may send any name at all.
    """
    if item.sort == Sort.UNREADABLE or ("/" not in item.name and is_inner_path(item.name)):
        return item
    reason = f'"{item.name}" cannot be the name of a file or a folder'
    return Item(item.name, Sort.UNREADABLE, remark=reason)


def _by_folder(locations: Collection[str]) -> dict[str, set[str]]:
    by_folder = defaultdict(set)
    for location in locations:
        by_folder[location.rpartition("/")[0]].add(location)
    return by_folder

"""Implements `Source` for a local or mounted folder."""

import errno
import os
import shutil
import stat
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from dataprovider import own_files
from dataprovider.clock import NANOSECONDS
from dataprovider.content import checksums
from dataprovider.content.checksums import fingerprint
from dataprovider.names import is_within
from dataprovider.sources import file_systems, writers
from dataprovider.sources.source import (
    COARSE_TICK,
    LINK_TO_A_FOLDER,
    LINK_TO_NOTHING,
    NOT_REGULAR,
    NOTHING_THERE,
    TICK,
    Closed,
    Item,
    Look,
    Seen,
    Sort,
    Source,
)

_LATEST_TIME = 2**63 - 1  # A database integer holds no more nanoseconds than this.


def stamp_of(status: os.stat_result) -> tuple[int, int, int]:
    """Returns a file's size, modification time and change time, as the database can hold them."""
    mtime = status.st_mtime_ns
    if abs(mtime) > _LATEST_TIME:
        mtime = _LATEST_TIME if mtime > 0 else -_LATEST_TIME
    return status.st_size, mtime, status.st_ctime_ns


class Disk(Source):
    has_change_times = True

    def listing(self, folder: str) -> Iterator[Item]:
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            # With a descriptor, each `stat` resolves one name, and not the whole path.
            with os.scandir(descriptor) as entries:
                for entry in entries:
                    try:
                        yield _item_of(entry)
                    except OSError as error:
                        if error.errno not in NOTHING_THERE:
                            yield Item(entry.name, Sort.UNREADABLE, remark=error.strerror or "")
                        elif entry.is_symlink():
                            yield Item(entry.name, Sort.OTHER, remark=LINK_TO_NOTHING)
        finally:
            os.close(descriptor)

    def require_open(self, folder: str) -> None:
        if not stat.S_ISDIR(os.lstat(folder).st_mode):  # Scans follow no link to a folder.
            raise NotADirectoryError(errno.ENOTDIR, "Not a directory", folder)
        if self._is_storage_or_state(folder):
            raise Closed(own_files.STORAGE_IDENTITY)
        if os.access(f"{folder}/{own_files.MOVED_KEEP_OUT}", os.F_OK):
            raise Closed(own_files.MOVED_KEEP_OUT)

    def check_root(self) -> None:
        os.scandir(self.root).close()

    def as_listed(self, locations: Collection[str]) -> dict[str, Item]:
        found = {}
        for location in locations:
            with suppress(OSError):
                item = _item_at(location)
                if item.sort == Sort.FOLDER and os.path.islink(location):
                    item = Item(item.name, Sort.OTHER, remark=LINK_TO_A_FOLDER)
                found[location] = item
        return found

    def look(self, location: str) -> Item | None:
        try:
            return _item_at(location)
        except OSError as error:
            if error.errno in NOTHING_THERE and os.path.isdir(self.root):
                return None
            raise

    def look_again(self, files: Collection[Seen]) -> dict[str, Look]:
        found: dict[str, Look] = {}
        for file in files:
            try:
                found[file.location] = self.look(file.location)
            except OSError as error:
                found[file.location] = error
        return found

    def is_as_seen(self, item: Item, file: Seen) -> bool:
        return item.stamp == (file.size, file.mtime_ns, file.ctime_ns)

    def exists(self, location: str) -> bool:
        return os.path.exists(location)

    def has_folder(self, folder: str) -> bool:
        return os.path.isdir(folder)

    def changed_ns(self, folder: str) -> int:
        return os.stat(folder).st_ctime_ns

    def status_of(self, location: str, item: Item) -> os.stat_result:
        return os.stat(location)

    def _resolved(self, folder: str) -> str:
        return os.path.realpath(folder)

    def _is_storage_or_state(self, folder: str) -> bool:
        def has(name: str) -> bool:
            return os.access(f"{folder}/{name}", os.F_OK)

        is_ours = has(own_files.STORAGE_IDENTITY) or has(own_files.STATE_KEEP_OUT)
        # The first release wrote no STATE_KEEP_OUT file, so its state folder is known by its files.
        return is_ours or (has("dataprovider.db") and has("turn"))

    def settled_at(self, file: Seen, first_seen: float, settle: float) -> float:
        """Counts from the file's change time, since a sender can set its modification time.

        A change time that is ahead of this machine's clock, or that another machine has set, is no
        evidence. The wait then counts from when the file was first seen with its current stamp.
        """
        tick = TICK if file.ctime_ns % NANOSECONDS else COARSE_TICK
        is_evidence = file_systems.is_on_a_local_one(file.location)
        changed = min(file.ctime_ns / NANOSECONDS, first_seen) if is_evidence else first_seen
        return changed + max(settle, tick)

    def has_a_writer(self, location: str) -> bool:
        return writers.has_a_writer(location)

    def read(self, location: str, start: int = 0, expected: int = 0) -> Iterator[bytes]:
        return checksums.file_chunks(location, start=start)

    def local_path(self, location: str) -> str:
        return location

    def write(self, location: str, content: bytes) -> None:
        folder = os.path.dirname(location)
        if is_within(folder, self.root):
            # This raises if the scan path's disk is not mounted, so that no folder is made in its
            # place.
            os.stat(self.root)
        self.make_folders(folder)
        if not content:
            Path(location).write_bytes(b"")
            return
        unfinished = Path(own_files.unfinished_name_for(location))
        unfinished.unlink(missing_ok=True)  # A sender may have put a link there.
        with unfinished.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(location)

    def make_folders(self, folder: str) -> None:
        os.makedirs(folder, exist_ok=True)

    def duplicate(self, location: str, to: str) -> bool:
        self.make_folders(os.path.dirname(to))
        try:
            os.link(os.path.realpath(location), to)
        except OSError as error:
            if error.errno not in (errno.EXDEV, errno.EPERM, errno.ENOTSUP):
                raise
            unfinished = f"{os.path.dirname(to)}/.{fingerprint(os.path.basename(to))}.part"
            try:
                _require_free(to)
                shutil.copy2(location, unfinished)
                self.rename(unfinished, to)
            finally:
                Path(unfinished).unlink(missing_ok=True)
        return True

    def rename(self, location: str, to: str) -> None:
        _require_free(to)
        os.rename(location, to)

    def put_back(self, aside: str, location: str) -> None:
        """Undoes `rename` by a hard link, if the file system has them.

        A link fails if the name is in use, whereas a rename would overwrite a sender's new file.
        """
        try:
            os.link(aside, location, follow_symlinks=False)
        except OSError:
            if not os.path.lexists(location):  # This file system has no links.
                os.rename(aside, location)
                return
            if not os.path.samestat(os.lstat(aside), os.lstat(location)):
                _require_free(location)
        os.unlink(aside)

    def identity(self, location: str) -> tuple[int, ...]:
        status = os.lstat(location)
        return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns

    def remove(self, location: str, is_folder: bool = False) -> None:
        (os.rmdir if is_folder else os.unlink)(location)


def _item_of(entry: os.DirEntry[str]) -> Item:
    if entry.is_dir(follow_symlinks=False):
        return Item(entry.name, Sort.FOLDER)
    if stat.S_ISREG((status := entry.stat()).st_mode):
        return Item(entry.name, Sort.FILE, *stamp_of(status))
    remark = LINK_TO_A_FOLDER if stat.S_ISDIR(status.st_mode) else NOT_REGULAR
    return Item(entry.name, Sort.OTHER, remark=remark)


def _item_at(path: str) -> Item:
    name, status = os.path.basename(path), os.stat(path)
    if stat.S_ISREG(status.st_mode):
        return Item(name, Sort.FILE, *stamp_of(status))
    if stat.S_ISDIR(status.st_mode):
        return Item(name, Sort.FOLDER)
    return Item(name, Sort.OTHER, remark=NOT_REGULAR)


def _require_free(path: str) -> None:
    if os.path.lexists(path):
        raise FileExistsError(errno.EEXIST, "File exists", path)

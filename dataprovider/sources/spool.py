"""The spool, where the downloads from one scan path wait until they are archived.

A download under way is a "part". A finished one is a "copy", which has the same relative path and
modification time as the file on the server. As long as the server has the file, the copy is only a
cache, and is not flushed to disk. If the server loses the file, the copy is flushed and linked into
a second tree, that of the "only copies". Those cannot be downloaded again.
"""

import errno
import filecmp
import os
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from dataprovider import events, own_files
from dataprovider.content.checksums import fingerprint
from dataprovider.names import below, is_inner_path, last_part
from dataprovider.sources.source import Seen

_RESERVE, _RESERVED_SHARE = 2 * 1024**3, 0.05  # The smaller of these is left free on the disk.
# The download of a smaller file starts again from its first byte.
_WORTH_RESUMING = 64 * 1024
_ONLY_COPIES, _RESCUED = "only-copies", "rescued"  # These are folders in the work folder.
_PART = ".dataprovider-part-"


class Spool:
    def __init__(self, work_dir: Path, chain: str, root: str) -> None:
        self._work_dir, self._root = work_dir, root
        self._top, name = work_dir / own_files.SPOOL, fingerprint(f"{chain} {root}")
        self.folder = f"{self._top}/{name}"
        self.only_copies = f"{work_dir}/{_ONLY_COPIES}/{name}"
        self.listings = work_dir / "listings" / fingerprint(root)

    def path_of(self, location: str) -> str:
        return self.folder + self._inner(location)

    def only_copy_of(self, location: str) -> str:
        return self.only_copies + self._inner(location)

    def _inner(self, location: str) -> str:
        """Returns a location's path below the root, with a leading slash, or "" for the root.

        Raises OSError if the path would lead outside. This is the one way in which a name from a
        server becomes part of a local path.
        """
        if location == self._root:
            return ""
        if not (relative := below(location, self._root)) or not is_inner_path(relative):
            raise OSError(errno.EINVAL, "It is in no scan path of its chain", location)
        return f"/{relative}"

    def has(self, file: Seen, even_if_unflushed: bool = False) -> bool:
        """Returns whether the spool has a copy with the file's size and modification time.

        Copies are not flushed, so one from before a reboot may be damaged. Such a copy counts only
        with `even_if_unflushed`.
        """
        with suppress(OSError):
            status = os.stat(self.path_of(file.location))
            is_same = (status.st_size, status.st_mtime_ns) == (file.size, file.mtime_ns)
            return is_same and (even_if_unflushed or status.st_ctime_ns >= self._booted_at)
        return False

    def part_of(self, file: Seen) -> str:
        """Returns the path of a download under way. It differs for each size and time of a file."""
        folder, _, name = self.path_of(file.location).rpartition("/")
        return f"{folder}/{part_name(name, file.size, file.mtime_ns)}"

    def resumable_bytes(self, file: Seen) -> int:
        """Returns the offset at which to resume an interrupted download, or 0 to start again."""
        return self.bytes_in_part(file) if file.size >= _WORTH_RESUMING else 0

    def bytes_in_part(self, file: Seen) -> int:
        """Returns the size of the file's part, or 0 if it is missing or from before a reboot."""
        with suppress(OSError):
            status = os.stat(self.part_of(file))
            return status.st_size if status.st_ctime_ns >= self._booted_at else 0
        return 0

    def writing(self, file: Seen, content: Iterable[bytes], start: int = 0) -> Iterator[bytes]:
        """Writes the chunks to the file's part, and yields each of them.

        They are appended unless `start` is 0. Call `keep` afterwards to make the part the copy.
        """
        self._booted_at  # noqa: B018 (the time of the boot must be noted before the first write)
        flags = os.O_WRONLY | os.O_CREAT | (os.O_APPEND if start else os.O_TRUNC)
        descriptor = _open_with_folders(self.part_of(file), flags)
        try:
            for chunk in content:
                # Room was checked only for the listed size, and a server may send bytes without
                # end. So check the free space once the download is larger than listed.
                if (start := start + len(chunk)) > file.size and self.free_on_its_disk() < 0:
                    self.drop_the_part(file)
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                written = os.write(descriptor, chunk)
                while written < len(chunk):
                    written += os.write(descriptor, chunk[written:])
                yield chunk
        finally:
            os.close(descriptor)

    def write(self, file: Seen, content: Iterable[bytes]) -> None:
        for _ in self.writing(file, content):
            pass
        self.keep(file)

    def keep(self, file: Seen) -> None:
        """Makes the file's part its copy, with the file's modification time."""
        os.utime(part := self.part_of(file), ns=(file.mtime_ns, file.mtime_ns))
        os.replace(part, self.path_of(file.location))

    def keep_a_download(self, file: Seen) -> None:
        """Calls `keep`, but first sets apart an earlier only copy that has other content."""
        earlier = self.only_copy_of(file.location)
        if os.path.isfile(earlier) and not filecmp.cmp(earlier, self.part_of(file), shallow=False):
            kept = self.set_apart(earlier, file)
            text = f"It was delivered anew before it was archived. Its earlier content is {kept}"
            events.warning("file.rescued", text, path=file.location)
        self.keep(file)

    def drop_the_part(self, file: Seen) -> None:
        with suppress(OSError):
            os.unlink(self.part_of(file))

    def keep_as_the_only_copy(self, file: Seen) -> None:
        """Flushes the copy of a file that the server has lost, and links it as an only copy."""
        copy, only = self.path_of(file.location), self.only_copy_of(file.location)
        _flush(copy)
        os.makedirs(folder := os.path.dirname(only), exist_ok=True)
        Path(only).unlink(missing_ok=True)  # Any only copy that is there has the same bytes.
        os.link(copy, only)
        _flush(folder)

    def set_apart(self, path: str, file: Seen) -> Path:
        """Moves a download that cannot be archived to a folder where an operator can find it.

        Returns its new path.
        """
        folder = self._work_dir / _RESCUED / str(time.time_ns())
        folder.mkdir(parents=True)
        os.rename(path, kept := folder / last_part(file.location))
        _flush(str(kept))
        return kept

    def contents(self, inner: str = "") -> Iterator[tuple[str, int]]:
        """Yields the relative path and the size of each copy and each part in the spool.

        `inner` limits this to one sub-folder, and must end in a slash.
        """
        return _files_below(self.folder, inner)

    def paths_of_only_copies(self) -> list[str]:
        return [path for path, _ in _files_below(self.only_copies, "")]

    def used(self) -> int:
        return sum(size for _, size in self.contents())

    def free_on_its_disk(self) -> int:
        """Returns the free bytes on the spool's disk, less the reserve. It may be negative."""
        self._top.mkdir(parents=True, exist_ok=True)
        disk = shutil.disk_usage(self._top)
        return disk.free - int(min(_RESERVE, disk.total * _RESERVED_SHARE))

    def remove(self, paths: Iterable[str]) -> None:
        _remove_below(self.folder, paths)

    def remove_only_copies(self, paths: Iterable[str]) -> None:
        _remove_below(self.only_copies, paths)

    def stand_alone(self) -> None:
        """Removes the link that `take_over` left here, if a chain has its former name again."""
        if os.path.islink(self.folder):
            os.unlink(self.folder)

    def take_over(self, former: "Spool") -> None:
        """Moves the downloads from the spool of the chain's former name into this spool.

        It is safe to call this again.
        """
        self.stand_alone()  # Otherwise the former folder would be merged into itself.
        if os.path.islink(former.folder):
            if not os.path.exists(former.folder):
                os.unlink(former.folder)
            return
        _move_files(former.only_copies, self.only_copies)
        if os.path.isdir(former.folder):
            _move_files(former.folder, self.folder)
            # SIPs that were sent under the former name still lead to the old folder.
            os.symlink(os.path.basename(self.folder), former.folder)

    def take_a_file(self, former: "Spool", location: str) -> None:
        """Moves any download of one file or folder from the spool of a chain that was split."""
        for old, new in (
            (former.only_copy_of(location), self.only_copy_of(location)),
            (former.path_of(location), self.path_of(location)),
        ):
            if os.path.lexists(old) and not os.path.lexists(new):
                os.renames(old, new)

    @cached_property
    def _booted_at(self) -> int:
        """Returns when any spool was first used since this machine started, in nanoseconds.

        The time is that of a file named after the boot id. It is therefore by the file system's
        clock, and can be compared with the change times of downloads.
        """
        boot = "unknown"
        with suppress(OSError):
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        if not (note := self._top / f"boot-{boot}").exists():
            self._top.mkdir(parents=True, exist_ok=True)
            for earlier in self._top.glob("boot-*"):
                if earlier != note:
                    earlier.unlink(missing_ok=True)
            os.close(os.open(note, os.O_CREAT, 0o666))
        return note.stat().st_mtime_ns


def move_what_is_irreplaceable(work_dir: Path, to: Path) -> None:
    """Copies the downloads that no server still has out of a work folder that is about to go."""
    for name in (_ONLY_COPIES, _RESCUED):
        if any(_files_below(str(work_dir / name), "")):
            shutil.copytree(work_dir / name, to / name, dirs_exist_ok=True)


def part_name(name: str, size: int, mtime_ns: int) -> str:
    return _PART + fingerprint(f"{size} {mtime_ns} {name}")


def is_a_part(name: str) -> bool:
    return name.startswith(_PART)


def _open_with_folders(path: str, flags: int) -> int:
    for _ in range(5):  # Another worker may prune the folder while it is still empty.
        with suppress(FileNotFoundError):
            return os.open(path, flags, 0o666)
        with suppress(FileNotFoundError):
            os.makedirs(os.path.dirname(path), exist_ok=True)
    return os.open(path, flags, 0o666)


def _flush(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _files_below(top: str, inner: str) -> Iterator[tuple[str, int]]:
    with suppress(OSError), os.scandir(f"{top}/{inner}") as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _files_below(top, f"{inner}{entry.name}/")
            else:
                with suppress(FileNotFoundError):
                    yield inner + entry.name, entry.stat().st_size


def _move_files(old: str, new: str) -> None:
    """Renames a tree, or merges it into one that is there already."""
    if not os.path.isdir(old):
        return
    if not os.path.exists(new):
        os.rename(old, new)
        return
    for path, _ in list(_files_below(old, "")):
        if not os.path.exists(f"{new}/{path}"):  # A file that is there already is a later download.
            os.makedirs(os.path.dirname(f"{new}/{path}"), exist_ok=True)
            os.rename(f"{old}/{path}", f"{new}/{path}")
    shutil.rmtree(old)


def _remove_below(top: str, paths: Iterable[str]) -> None:
    """Removes files or folders, and then the folders that this leaves empty."""
    folders = set()
    for path in paths:
        try:
            os.unlink(f"{top}/{path}")
        except OSError:
            shutil.rmtree(f"{top}/{path}", ignore_errors=True)
        folders.add(os.path.dirname(f"{top}/{path}"))
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):
            while folder.startswith(top):
                os.rmdir(folder)
                folder = os.path.dirname(folder)

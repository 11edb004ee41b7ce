"""Where a chain's downloads wait until they are archived.

A copy lies at its own path below a folder for its scan path, and has its original's size and time.
The spool is only a cache: what has gone from it is fetched again.
"""

import errno
import os
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain
from pathlib import Path

from dataprovider import own_files
from dataprovider.acquisition.sources.remote import Remote
from dataprovider.config.settings import Config
from dataprovider.content import checksums
from dataprovider.content.checksums import fingerprint
from dataprovider.names import below, is_inner_path
from dataprovider.plugins.arguments import File

_RESERVE, _RESERVED_SHARE = 2 * 1024**3, 0.05  # of the disk: the smaller is left free
_WORTH_RESUMING = 64 * 1024
_OVERLAP = 16 * 1024
_PART = ".dataprovider-part-"


class Spool:
    def __init__(self, config: Config, chain: str) -> None:
        self._quick = config.quick_checks
        self._folder = config.work_dir / own_files.SPOOL
        self.folders = {  # by root
            root: f"{self._folder}/{fingerprint(f'{chain} {root}')}"
            for root in config.chain(chain).remote_paths
        }

    def path_of(self, location: str, root: str) -> str:
        """The one way in which a server's name becomes a local path."""
        relative = below(location, root)
        if root not in self.folders or not relative or not is_inner_path(relative):
            raise OSError(errno.EINVAL, "It is in no scan path of its chain", location)
        return f"{self.folders[root]}/{relative}"

    def has(self, file: File) -> bool:
        with suppress(OSError):
            status = os.stat(self.path_of(file.location, file.root))
            is_same = (status.st_size, status.st_mtime_ns) == (file.size, file.mtime_ns)
            return is_same and status.st_ctime_ns >= self._trusted_since
        return False

    def downloaded(self, file: File) -> int:
        """How many of its bytes a download that was cut has left."""
        with suppress(OSError):
            if file.size < _WORTH_RESUMING:
                return 0
            status = os.stat(self._part_of(file))
            return status.st_size if status.st_ctime_ns >= self._trusted_since else 0
        return 0

    def download(
        self, remote: Remote, file: File, algorithms: Collection[str]
    ) -> dict[str, str] | None:
        """Its checksums, or None if it did not have its size. Look at it again, then `keep` it."""
        part, start = self._part_of(file), self.downloaded(file)
        if start and not _ends_as(part, start, remote, file):
            start = 0
        earlier = checksums.file_chunks(part) if start else ()
        rest = self._written(part, remote.read(file.location, file.size, start), start)
        found = self._quick.checksums_of(chain(earlier, rest), algorithms, file.size)
        return found if os.path.getsize(part) == file.size else None

    def take(self, file: File, content: bytes, algorithms: Collection[str]) -> dict[str, str]:
        """As `download`, for a small file that has come whole."""
        return checksums.checksums_of(self._written(self._part_of(file), [content], 0), algorithms)

    def write(self, file: File, content: Iterable[bytes]) -> None:
        for _ in self._written(self._part_of(file), content, 0):
            pass
        self.keep(file)

    def keep(self, file: File) -> None:
        os.utime(part := self._part_of(file), ns=(file.mtime_ns, file.mtime_ns))
        os.replace(part, self.path_of(file.location, file.root))

    def drop_the_download(self, file: File) -> None:
        with suppress(OSError):
            os.unlink(self._part_of(file))

    def _written(self, part: str, content: Iterable[bytes], start: int) -> Iterator[bytes]:
        self._trusted_since  # noqa: B018 (before the first write)
        flags = os.O_WRONLY | os.O_CREAT | (os.O_APPEND if start else os.O_TRUNC)
        for tries_left in reversed(range(5)):  # another worker may prune the empty folder
            try:
                descriptor = os.open(part, flags, 0o666)
                break
            except FileNotFoundError:
                if not tries_left:
                    raise
                with suppress(FileNotFoundError):
                    os.makedirs(os.path.dirname(part), exist_ok=True)
        try:
            for chunk in content:
                written = os.write(descriptor, chunk)
                while written < len(chunk):
                    written += os.write(descriptor, chunk[written:])
                yield chunk
        finally:
            os.close(descriptor)

    def _part_of(self, file: File) -> str:
        """Its name tells the size and time, so only an unchanged file is resumed."""
        folder, _, name = self.path_of(file.location, file.root).rpartition("/")
        return f"{folder}/{part_name(name, file.size, file.mtime_ns)}"

    @cached_property
    def _trusted_since(self) -> int:
        """Nothing here is flushed, so what is from before the machine's start may be damaged."""
        boot = "unknown"
        with suppress(OSError):
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        if not (marker := self._folder / f"boot-{boot}").exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            for earlier in self._folder.glob("boot-*"):
                if earlier != marker:
                    earlier.unlink(missing_ok=True)
            os.close(os.open(marker, os.O_CREAT, 0o666))
        return marker.stat().st_mtime_ns

    def contents(self, root: str, inner: str = "") -> Iterator[tuple[str, int]]:
        """The paths below a root's folder, with their sizes."""
        with suppress(OSError), os.scandir(f"{self.folders[root]}/{inner}") as entries:
            for entry in entries:
                if entry.is_dir():
                    yield from self.contents(root, f"{inner}{entry.name}/")
                else:
                    with suppress(FileNotFoundError):
                        yield inner + entry.name, entry.stat().st_size

    def used(self) -> int:
        return sum(size for root in self.folders for _, size in self.contents(root))

    def free_on_its_disk(self) -> int:
        self._folder.mkdir(parents=True, exist_ok=True)
        disk = shutil.disk_usage(self._folder)
        return disk.free - int(min(_RESERVE, disk.total * _RESERVED_SHARE))

    def remove(self, root: str, paths: Iterable[str]) -> None:
        """Files or folders, and the folders that this leaves empty."""
        folders = set()
        for path in (f"{self.folders[root]}/{it}" for it in paths):
            try:
                os.unlink(path)
            except OSError:
                shutil.rmtree(path, ignore_errors=True)
            folders.add(os.path.dirname(path))
        for folder in map(Path, sorted(folders, reverse=True)):
            with suppress(OSError):
                for it in (folder, *folder.parents):
                    if it == self._folder:
                        break
                    it.rmdir()


def _ends_as(part: str, size: int, remote: Remote, file: File) -> bool:
    """Whether the server still has the last bytes that came: a sender can set a size and a time."""
    at = max(size - _OVERLAP, 0)
    theirs = b"".join(remote.read(file.location, size, at))
    return theirs == b"".join(checksums.file_chunks(part, start=at))


def part_name(name: str, size: int, mtime_ns: int) -> str:
    return _PART + fingerprint(f"{size} {mtime_ns} {name}")

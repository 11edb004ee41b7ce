"""Finds the regular files below a scan path, holding one open folder for each level."""

import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dataprovider.batches import Stop
from dataprovider.names import below
from dataprovider.plugins.arguments import File
from dataprovider.plugins.globs import Globs

# A file that has just gone, a dangling link or a loop of links: there is no file to report on.
NOTHING_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)

Identity = tuple[int, int]


def identities(folders: Iterable[Path]) -> set[Identity]:
    """Device and inode, by which a folder is known under any of its names."""
    found = set()
    for folder in folders:
        with suppress(OSError):
            status = os.stat(folder)
            found.add((status.st_dev, status.st_ino))
    return found


@dataclass
class Walk:
    root: str
    recursive: bool
    ignored: Globs
    off_limits: Callable[[], set[Identity]]
    report: Callable[[str, OSError], None]
    stop: Stop

    def files(self, folder: str | None = None) -> Iterator[File]:
        root, start = self.root, len(self.root.rstrip("/")) + 1
        is_ignored, file_of, first = self.ignored.match, File.of, folder or root
        levels = [(first.rstrip("/") + "/", self._listing(first))]
        while levels:
            prefix, entries = levels[-1]
            for entry in entries:
                name = entry.name
                path = prefix + name
                if is_ignored(name, path, start):
                    continue
                try:
                    if entry.is_file():
                        yield file_of(path, root, entry.stat())
                    elif entry.is_dir(follow_symlinks=False) and self._may_enter(path):
                        levels.append((path + "/", self._listing(path)))
                        break
                except OSError as error:
                    self._unless_gone(path, error)
            else:
                levels.pop()

    def files_at(self, paths: Iterable[str]) -> Iterator[File]:
        """What `files` would find at or below the given paths."""
        walked = None
        for path in sorted(paths, key=lambda it: it.split("/")):
            relative = below(path, self.root)
            if not relative or (walked and below(path, walked)):
                continue
            try:
                if not self._is_reachable(relative.split("/")):
                    continue
                if stat.S_ISREG((status := os.stat(path)).st_mode):
                    yield File.of(path, self.root, status)
                elif stat.S_ISDIR(status.st_mode) and self._may_enter(path):
                    walked = path
                    yield from self.files(path)
            except OSError as error:
                self._unless_gone(path, error)

    def _is_reachable(self, parts: list[str]) -> bool:
        for depth, name in enumerate(parts, start=1):
            relative = "/".join(parts[:depth])
            if self.ignored.match(name, relative):
                return False
            if depth < len(parts) and not self._may_enter(os.path.join(self.root, relative)):
                return False
        return True

    def _may_enter(self, folder: str) -> bool:
        if not self.recursive:
            return False
        status = os.lstat(folder)
        is_own = (status.st_dev, status.st_ino) in self.off_limits()
        return stat.S_ISDIR(status.st_mode) and not is_own

    def _listing(self, folder: str) -> Iterator[os.DirEntry[str]]:
        self.stop.check()
        try:
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            try:
                with os.scandir(descriptor) as entries:  # so each `stat` resolves just one name
                    yield from entries
            finally:
                os.close(descriptor)
        except OSError as error:
            if folder == self.root:
                self.report(folder, error)
            else:
                self._unless_gone(folder, error)

    def _unless_gone(self, path: str, error: OSError) -> None:
        if error.errno not in NOTHING_THERE:
            self.report(path, error)

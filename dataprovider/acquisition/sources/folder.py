"""A local or mounted folder as a source. A walk holds one open folder for each level."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from dataprovider import own_files
from dataprovider.acquisition.sources.source import ScanRules
from dataprovider.acquisition.sources.tree import NOTHING_THERE, Tree, look_into
from dataprovider.acquisition.sources.whole_folders import WholeFolders
from dataprovider.config.settings import Config
from dataprovider.names import below, last_part
from dataprovider.plugins.arguments import File, Folder

Identity = tuple[int, int]


def _identities(folders: Iterable[Path]) -> set[Identity]:
    """Device and inode, by which a folder is known under any of its names."""
    found = set()
    for folder in folders:
        with suppress(OSError):
            status = os.stat(folder)
            found.add((status.st_dev, status.st_ino))
    return found


def check_root(config: Config, root: str) -> None:
    """Raises OSError unless a scan path can be scanned."""
    os.scandir(root).close()
    real = Path(os.path.realpath(root))
    if _identities([real, *real.parents]) & _identities(config.own_folders):
        raise OSError(errno.EPERM, "It leads into the state folder or a storage")
    if folder := next(filter(own_files.is_storage_or_state, map(str, [real, *real.parents])), None):
        raise OSError(errno.EPERM, f"{folder} is a site's storage or state folder")


def _why_no_file(entry: os.DirEntry[str]) -> str | None:
    if entry.is_file():
        return None
    if entry.is_symlink():
        return "it is a link to a folder" if entry.is_dir() else "it is a link to no file"
    return "it is not a regular file"


class FolderSource:
    def __init__(self, rules: ScanRules) -> None:
        self._rules, self._root = rules, rules.root
        self._off_limits: set[Identity] = set()

    def files(self, folder: str | None = None) -> Iterator[File]:
        whole = self._rules.whole_folders
        root, start = self._root, len(self._root.rstrip("/")) + 1
        is_ignored, file_of, first = self._rules.ignored.match, File.of, folder or root
        levels = [(first.rstrip("/") + "/", self._listing(first))]
        while levels:
            prefix, entries = levels[-1]
            for entry in entries:
                name = entry.name
                path = prefix + name
                if is_ignored(name, path, start):
                    if name.startswith(own_files.SET_ASIDE):
                        self._rules.on_set_aside(path)
                    else:
                        self._pass_over_ignored(path, entry)
                    continue
                try:
                    if not entry.is_dir(follow_symlinks=False):
                        if not whole and entry.is_file():
                            yield file_of(path, root, entry.stat())
                        else:
                            self._rules.on_passed_over(path, False, _why_no_file(entry))
                    elif whole and whole.matches(name, path[start:]):
                        yield from self._as_one(path, whole)
                    elif self._may_enter(path):
                        levels.append((path + "/", self._listing(path)))
                        break
                except OSError as error:
                    self._unless_gone(path, error)
            else:
                levels.pop()

    def files_at(self, paths: Iterable[str]) -> Iterator[File]:
        walked = None
        whole = self._rules.whole_folders
        wanted = (
            {it for path in paths for it in whole.concerned(self._root, path)} if whole else paths
        )
        for path in sorted(wanted, key=lambda it: it.split("/")):
            relative = below(path, self._root)
            if not relative or (walked and below(path, walked)):
                continue
            try:
                if not self._is_reachable(relative.split("/")):
                    continue
                if stat.S_ISREG((status := os.stat(path)).st_mode):
                    yield from () if whole else [File.of(path, self._root, status)]
                elif whole and whole.matches(last_part(path), relative):
                    yield from self._as_one(path, whole)
                elif stat.S_ISDIR(status.st_mode) and self._may_enter(path):
                    walked = path
                    yield from self.files(path)
            except OSError as error:
                self._unless_gone(path, error)

    def folder_at(self, path: str, whole: WholeFolders) -> tuple[Folder, Tree]:
        tree, companions = look_into(path, self._rules.stop), []
        for companion in whole.companions_of(path):
            with suppress(OSError):
                companions.append(os.stat(companion).st_ctime_ns)
        return whole.summed_up(path, self._root, tree, companions), tree

    def _pass_over_ignored(self, path: str, entry: os.DirEntry[str]) -> None:
        with suppress(OSError):
            if not (is_folder := entry.is_dir(follow_symlinks=False)) or self._is_open(path):
                self._rules.on_passed_over(path, is_folder, None)

    def _is_reachable(self, parts: list[str]) -> bool:
        for depth, name in enumerate(parts, start=1):
            relative = "/".join(parts[:depth])
            if self._rules.ignored.match(name, relative):
                return False
            if depth < len(parts) and not self._may_enter(os.path.join(self._root, relative)):
                return False
        return True

    def _as_one(self, path: str, whole: WholeFolders) -> Iterator[File]:
        if self._is_open(path):
            folder, tree = self.folder_at(path, whole)
            for aside in tree.set_aside:
                self._rules.on_set_aside(aside)
            if tree.files or tree.is_too_large:
                yield folder

    def _may_enter(self, folder: str) -> bool:
        self._rules.on_folder(folder)
        if (is_open := self._is_open(folder)) and not self._rules.recursive:
            self._rules.on_passed_over(folder, True, None)
        return is_open and self._rules.recursive

    def _is_open(self, folder: str) -> bool:
        status = os.lstat(folder)
        # A storage may be made during the scan, so those that were absent are looked for again.
        if len(self._off_limits) < len(self._rules.off_limits):
            self._off_limits = _identities(self._rules.off_limits)
        is_own = (status.st_dev, status.st_ino) in self._off_limits
        if is_own or not stat.S_ISDIR(status.st_mode):
            return False
        if (
            is_closed := own_files.is_closed_to_scans(folder)
        ) and not own_files.is_storage_or_state(folder):
            reason = (
                f"`move` has written there. To have it scanned, remove its {own_files.MOVED_MARKER}"
            )
            self._rules.on_passed_over(folder, True, reason)
        return not is_closed

    def _listing(self, folder: str) -> Iterator[os.DirEntry[str]]:
        self._rules.stop.check()
        try:
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            try:
                with os.scandir(descriptor) as entries:  # so each `stat` resolves just one name
                    yield from entries
            finally:
                os.close(descriptor)
        except OSError as error:
            if folder == self._root:
                self._rules.report(folder, error)
            else:
                self._unless_gone(folder, error)

    def _unless_gone(self, path: str, error: OSError) -> None:
        if error.errno not in NOTHING_THERE:
            is_within_it = isinstance(error.filename, str) and below(error.filename, path)
            self._rules.report(error.filename.rstrip("/") if is_within_it else path, error)

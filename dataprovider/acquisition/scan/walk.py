"""Walks the folders of a scan path, on any source, and yields the files that a kind may take."""

import errno
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from dataprovider import own_files
from dataprovider.acquisition.folders.summary import WholeFolders
from dataprovider.acquisition.folders.tree import require_gone
from dataprovider.acquisition.scan.own_places import OwnPlaces
from dataprovider.batches import Stop
from dataprovider.names import below
from dataprovider.plugins.arguments import File
from dataprovider.plugins.globs import Globs
from dataprovider.sources.source import NOTHING_THERE, Closed, Item, Sort, Source

_MOVE_TARGET = (
    f"`move` has written there. To have it scanned, remove its {own_files.MOVED_KEEP_OUT}"
)


@dataclass(frozen=True)
class ScanRules:
    """The rules for which paths a walk takes, and the callbacks that are told of the others."""

    recursive: bool
    ignored: Globs
    own_places: OwnPlaces
    whole_folders: WholeFolders | None  # If this is set, folders are wanted in place of files.
    stop: Stop
    on_failure: Callable[[str, OSError], None]  # The walk continues after this call.
    # This is called for a file that an interrupted removal has left under a temporary name.
    on_set_aside: Callable[[str], None]
    on_folder: Callable[[str], None]  # This is called for each folder that is not taken whole.
    # This is called with a skipped path, whether it is a folder, and a reason. The reason is None
    # if the path was skipped because of the kind's own settings.
    on_passed_over: Callable[[str, bool, str | None], None]


class Walk:
    """A depth-first walk, which holds one listing in memory for each level of folders.

    A lost connection ends the walk, and fails the whole scan path.
    """

    def __init__(self, source: Source, rules: ScanRules) -> None:
        self._source, self._rules, self._root = source, rules, source.root
        self._start = len(self._root.rstrip("/")) + 1  # A relative path starts here.

    def files(self, folder: str | None = None) -> Iterator[File]:
        """Yields every file, or whole folder, below the root or below the given folder."""
        try:
            levels = [self._level(folder or self._root)]
            while levels:
                for found in levels[-1]:
                    if isinstance(found, str):
                        levels.append(self._level(found))
                        break
                    yield found
                else:
                    levels.pop()
        except ConnectionError as error:
            self._rules.on_failure(self._root, error)

    def files_at(self, paths: Iterable[str]) -> Iterator[File]:
        """Yields the results of `files` that are at or below the given paths.

        If folders are taken whole, a path inside a folder, or of its companion, yields that folder.
        """
        if whole := self._rules.whole_folders:
            paths = {concerned for path in paths for concerned in whole.concerned(self._root, path)}
        walked = None
        try:
            for path in sorted(paths, key=lambda path: path.split("/")):
                if not below(path, self._root) or (walked and below(path, walked)):
                    continue
                with self._reporting_failures(path):
                    if self._is_reachable(path) and (item := self._source.look(path)):
                        for found in self._found_in(os.path.dirname(path), [item]):
                            if isinstance(found, str):
                                yield from self.files(walked := found)
                            else:
                                yield found
        except ConnectionError as error:
            self._rules.on_failure(self._root, error)

    def _level(self, folder: str) -> Iterator[File | str]:
        """Yields the files of one folder, and the paths of the sub-folders to go into."""
        self._rules.stop.check()
        with self._reporting_failures(folder):
            source, whole = self._source, self._rules.whole_folders
            items = source.listing(folder) if folder == self._root else source.enter(folder)
            if whole and whole.has_companions:
                items = list(items)
                beside = {os.path.join(folder, item.name): item for item in items}
                yield from self._found_in(folder, items, beside)
            else:
                yield from self._found_in(folder, items)

    def _found_in(
        self, folder: str, items: Iterable[Item], beside: dict[str, Item] | None = None
    ) -> Iterator[File | str]:
        """Applies the rules to a folder's items. Yields files, and sub-folder paths to enter.

        `beside` has the same items by path, for finding the companions of whole folders.
        """
        rules, root, prefix = self._rules, self._root, folder.rstrip("/") + "/"
        is_ignored, whole = rules.ignored.match, rules.whole_folders
        for name, sort, size, mtime_ns, ctime_ns, remark in items:
            path = prefix + name
            if sort is Sort.FOLDER and rules.own_places.is_closed(path):
                continue
            if is_ignored(name, path, self._start) and "/" not in name:
                if name.startswith(own_files.SET_ASIDE):
                    rules.on_set_aside(path)
                else:
                    rules.on_passed_over(path, sort is Sort.FOLDER, None)
            elif sort is Sort.FILE:
                if name.endswith(own_files.RECEIPT_ENDING) and rules.own_places.is_a_receipt(path):
                    continue
                if whole:
                    rules.on_passed_over(path, False, None)
                else:
                    yield File(path, root, size, mtime_ns, ctime_ns)
            elif sort is Sort.UNREADABLE:
                rules.on_failure(path, OSError(errno.EIO, remark))
            elif sort is not Sort.FOLDER:
                rules.on_passed_over(path, False, remark)
            elif whole and whole.matches(name, path[self._start :]):
                yield from self._as_one(path, whole, beside)
            else:
                rules.on_folder(path)
                if rules.recursive:
                    yield path
                else:
                    rules.on_passed_over(path, True, None)

    def _as_one(
        self, path: str, whole: WholeFolders, beside: dict[str, Item] | None
    ) -> Iterator[File]:
        """Yields a folder as one item, unless there is no file in it."""
        with self._reporting_failures(path):
            folder, tree = whole.look_at(self._source, path, self._rules.stop, beside)
            if tree.closed:
                raise tree.closed
            for aside in tree.set_aside:
                self._rules.on_set_aside(aside)
            if tree.files or tree.is_too_large:
                yield folder

    def _is_reachable(self, path: str) -> bool:
        """Returns whether a walk from the root would reach a path."""
        parts = path[self._start :].split("/")
        for depth, name in enumerate(parts, start=1):
            relative = "/".join(parts[:depth])
            if self._rules.ignored.match(name, relative):
                return False
            if depth < len(parts):
                folder = os.path.join(self._root, relative)
                if not self._rules.recursive or self._rules.own_places.is_closed(folder):
                    return False
                self._source.require_open(folder)
        return True

    @contextmanager
    def _reporting_failures(self, path: str) -> Iterator[None]:
        """Reports an OSError as a failure of `path` alone, so that the walk can continue.

        A path that has just disappeared is no failure, and nor is a folder that is closed to scans.
        A ConnectionError is raised again.
        """
        try:
            try:
                yield
            except OSError as error:
                if path == self._root or error.errno not in NOTHING_THERE:
                    raise
                require_gone(self._source, path, error)
        except Closed as closed:
            if closed.is_a_move_target:
                self._rules.on_passed_over(path, True, _MOVE_TARGET)
        except ConnectionError:
            raise
        except OSError as error:
            is_of_a_part = isinstance(error.filename, str) and below(error.filename, path)
            self._rules.on_failure(error.filename if is_of_a_part else path, error)

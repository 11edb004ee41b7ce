"""A folder on a server as a source. A walk holds one listing at a time."""

from collections.abc import Iterable, Iterator

from dataprovider import own_files
from dataprovider.acquisition.sources.connection import Item, Sort
from dataprovider.acquisition.sources.remote import Remote, is_closed, is_one_name, stamp_of
from dataprovider.acquisition.sources.source import ScanRules
from dataprovider.acquisition.sources.tree import Tree
from dataprovider.acquisition.sources.whole_folders import WholeFolders
from dataprovider.formats.text import DEEPEST
from dataprovider.names import below, folders_above, last_part
from dataprovider.plugins.arguments import File, Folder


class RemoteSource:
    """A lost connection ends the walk, with its error."""

    def __init__(self, rules: ScanRules, remote: Remote) -> None:
        self._rules, self._remote, self._root = rules, remote, rules.root
        self._start = len(rules.root) + 1

    def files(self) -> Iterator[File]:
        waiting = [self._root]
        while waiting:
            folder = waiting.pop()
            try:
                items = self._remote.listing(folder)
            except OSError as error:
                if folder == self._root:
                    raise self._remote.why_no_folder(error) from None
                self._unless_gone(folder, error)
                continue
            if folder == self._root or not is_closed(items):
                yield from self._among(folder, items, waiting)

    def _among(self, folder: str, items: list[Item], waiting: list[str]) -> Iterator[File]:
        rules, whole = self._rules, self._rules.whole_folders
        beside = {f"{folder}/{it.name}": it for it in items} if whole else {}
        for item in items:
            name, path, is_folder = item.name, f"{folder}/{item.name}", item.sort == Sort.FOLDER
            if not is_one_name(name):
                rules.report(path, OSError(0, f'"{name}" cannot be the name of a file or a folder'))
            elif name.startswith(own_files.SET_ASIDE):
                rules.on_set_aside(path)
            elif rules.ignored.match(name, path, self._start):
                rules.on_passed_over(path, is_folder, None)
            elif item.sort == Sort.FILE and not whole:
                yield self._remote.file_of(path, item)
            elif not is_folder:
                why = None if item.sort == Sort.FILE else "it is not a regular file"
                rules.on_passed_over(path, False, why)
            elif whole and whole.matches(name, path[self._start :]):
                yield from self._as_one(path, whole, beside)
            elif path.count("/", self._start) >= DEEPEST:
                rules.report(path, OSError(0, f"it is more than {DEEPEST} folders deep"))
            else:
                rules.on_folder(path)
                if rules.recursive:
                    waiting.append(path)
                else:
                    rules.on_passed_over(path, True, None)

    def files_at(self, paths: Iterable[str]) -> Iterator[File]:
        """No event comes from a server, so each path is that of a file, or of a whole folder."""
        whole = self._rules.whole_folders
        for path in paths:
            if not (relative := below(path, self._root)) or not self._is_reachable(relative):
                continue
            item = self._remote.look(path)
            if item and item.sort == Sort.FILE and not whole:
                yield self._remote.file_of(path, item)
            elif item and item.sort == Sort.FOLDER and whole and whole.matches(item.name, relative):
                yield from self._as_one(path, whole)

    def folder_at(self, path: str, whole: WholeFolders) -> tuple[Folder, Tree]:
        return self._summed_up(path, whole, None)

    def _is_reachable(self, relative: str) -> bool:
        parts = [relative, *folders_above(relative)]
        is_ignored = any(self._rules.ignored.match(last_part(it), it) for it in parts)
        markers = (f"{self._root}/{it}/{own_files.MOVED_MARKER}" for it in parts[1:])
        is_entered = self._rules.recursive or len(parts) == 1
        return is_entered and not is_ignored and not any(map(self._remote.look, markers))

    def _as_one(
        self, path: str, whole: WholeFolders, beside: dict[str, Item] | None = None
    ) -> Iterator[File]:
        try:
            folder, tree = self._summed_up(path, whole, beside)
        except OSError as error:
            self._unless_gone(path, error)
            return
        for aside in tree.set_aside:
            self._rules.on_set_aside(aside)
        if tree.files or tree.is_too_large:
            yield folder

    def _summed_up(
        self, path: str, whole: WholeFolders, beside: dict[str, Item] | None
    ) -> tuple[Folder, Tree]:
        tree, wanted = self._remote.look_into(path), whole.companions_of(path)
        if beside is None:  # from a listing all the same, since a look may be more precise
            beside = self._remote.items_in(path.rpartition("/")[0]) if wanted else {}
        companions = [stamp_of(beside[it])[1] for it in wanted if it in beside]
        return whole.summed_up(path, self._root, tree, companions), tree

    def _unless_gone(self, path: str, error: OSError) -> None:
        if isinstance(error, ConnectionError):
            raise error
        if not isinstance(error, FileNotFoundError):
            self._rules.report(path, error)

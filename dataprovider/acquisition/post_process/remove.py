"""The one way in which a source file is removed. It goes only if, at that moment:

- it lies in one of its chain's scan paths, and in no storage of any site;
- it has the bytes that were read, and the archive shows that it holds those bytes;
- no process of this machine has it open for writing;
- and no other product or chain still wants it.

A sender may rename a new file into place at any time, and no call unlinks "this file, if it is
still here". So the file is first renamed aside, where it can be checked in peace.

A server tells only a size and a time, which a sender can set. So a file there is read once more.
"""

import os
from collections.abc import Callable
from contextlib import suppress

from dataprovider.acquisition.folders.stray_names import is_litter
from dataprovider.acquisition.folders.tree import look_into
from dataprovider.acquisition.sources import Sources
from dataprovider.batches import current_stop
from dataprovider.content import checksums
from dataprovider.errors import Problem
from dataprovider.names import LONGEST_NAME, below, folders_above
from dataprovider.own_files import SET_ASIDE
from dataprovider.plugins.arguments import ProductFile, ProductFolder
from dataprovider.sources.source import CannotRename, Sort, Source

_DIGITS = 12  # The name of a file that is set aside has this many digits of its checksum.


class SourceGate:
    """The gate for the files of one product."""

    def __init__(
        self,
        roots: set[str],
        sources: Sources,
        is_held: Callable[[str], bool],
        who_wants: Callable[[ProductFile], str | None],
    ) -> None:
        self._roots, self._sources = roots, sources
        self._is_held, self._who_wants = is_held, who_wants
        self.wanted_by: str | None = None
        self.is_put_off = False
        self.unseen_changes: list[str] = []  # These have new bytes, and their old size and time.

    def allows(self, file: ProductFile) -> bool:
        """Raises Problem if the archive has lost the file, or if the file lies in a storage."""
        original = file._original
        if original.source.root not in self._roots or not original.exists():
            return False
        self._require_no_storage_around(original.source.root, os.path.dirname(original.location))
        if not self._is_held(file.checksum):
            return False
        if chain := self._who_wants(file):
            self.wanted_by = chain
            return False
        if original.source.has_a_writer(original.location):
            self.is_put_off = True
            return False
        return not original.has_changed()

    def remove(self, file: ProductFile) -> bool:
        source, location = file._original.source, file._original.location
        aside, is_removed = _aside(file), False
        for _ in range(3):  # A scan may put the file back, taking it for what a crash has left.
            with suppress(FileNotFoundError):
                if not (checked := self._checked(file)):
                    break
                try:
                    _set_aside(source, location, now_at := aside)
                except CannotRename:
                    now_at = location  # The last look before the removal must then do.
                if not self._is_still(file, now_at, checked):
                    break
                source.remove(now_at)
                is_removed = True
            if not file._original.exists():
                break
        return is_removed

    def rename(self, file: ProductFile, to: str) -> None:
        """Moves a file on a source that cannot give it a second name first."""
        original = file._original
        if original.exists() and (checked := self._checked(file)):
            original.source.rename(original.location, to)
            original.is_gone = self._is_still(file, to, checked)

    def _checked(self, file: ProductFile) -> tuple[int, ...] | None:
        """Returns the identity of a file that may go, or else None."""
        original = file._original
        identity = original.source.identity(original.location)
        if not self.allows(file):
            return None
        if not (original.source.has_change_times or original.is_also_at(original.location)):
            self.unseen_changes.append(original.location)
            return None
        return identity

    def _is_still(self, file: ProductFile, now_at: str, checked: tuple[int, ...]) -> bool:
        """Whether what has been renamed is the file that was checked. If not, it is put back."""
        original, source = file._original, file._original.source
        self.is_put_off |= (is_open := source.has_a_writer(now_at))
        # Some network file systems give a renamed file another inode.
        if not is_open and (source.identity(now_at) == checked or original.is_also_at(now_at)):
            return True
        if now_at != original.location:
            _put_back(source, now_at, original.location)
        return False

    def _require_no_storage_around(self, root: str, folder: str) -> None:
        if storage := self._sources[root].storage_around(folder):
            raise Problem(f"{storage} is a site's storage or state folder, so nothing there goes")

    def clear_shell(self, folder: ProductFolder) -> None:
        """Removes what is left of a folder whose files have all gone. Anything new keeps it all.

        What goes is litter, links that led to those files, and the sub-folders that were archived.
        """
        original = folder._original
        source, location = original.source, original.location
        if source.root not in self._roots or not original.exists():
            return
        self._require_no_storage_around(source.root, location)
        tree = look_into(source, location, current_stop())
        archived = {below(file.location, folder.location) or "" for file in folder.files}
        if tree.files or tree.set_aside or not archived.isdisjoint(tree.litter):
            return
        links = archived.intersection(tree.others)
        dangling = [path for path in links if not source.exists(f"{location}/{path}")]
        known = {above for path in archived for above in folders_above(path)}
        known |= {it for path in folder.empty_folders for it in (path, *folders_above(path))}
        for path in (*tree.litter, *dangling):
            with suppress(OSError):
                source.remove(f"{location}/{path}")
        for path in sorted([*tree.folders, ""], reverse=True):
            if not path or path in known or is_litter(f"{path}/"):
                with suppress(OSError):  # It is not empty.
                    source.remove(f"{location}/{path}".rstrip("/"), is_folder=True)


def put_back(source: Source, aside: str) -> None:
    """Gives its name back to a file that a crash has left set aside. It may be a new delivery."""
    folder, name = os.path.split(aside)
    if len(os.fsencode(name)) >= LONGEST_NAME:
        raise Problem("it was set aside, and its name was cut short. Give it its name back")
    _put_back(source, aside, f"{folder}/{name[len(SET_ASIDE) + _DIGITS + 1 :]}")


def _set_aside(source: Source, location: str, aside: str) -> None:
    try:
        source.rename(location, aside)
    except FileExistsError:  # A crash has left an earlier delivery of the same bytes there.
        _put_back(source, aside, location)
        source.rename(location, aside)


def _put_back(source: Source, aside: str, location: str) -> None:
    """Never overwrites. If the sender has used the name again, only archived bytes are dropped."""
    with suppress(FileNotFoundError):
        try:
            source.put_back(aside, location)
        except FileExistsError:
            if not (item := source.look(aside)):
                return
            if item.sort != Sort.FILE or not _is_as_archived(source, aside, item.size):
                raise Problem(
                    f"{aside} was delivered as {location}, which is in use again. Rename it"
                ) from None
            source.remove(aside)


def _is_as_archived(source: Source, aside: str, size: int) -> bool:
    name = os.path.basename(aside)
    digits = name.removeprefix(SET_ASIDE)[:_DIGITS]
    found = checksums.checksums_of(source.read(aside, 0, size), checksums.OF_CHAINS)
    return name.startswith(SET_ASIDE) and any(it.startswith(digits) for it in found.values())


def _aside(file: ProductFile) -> str:
    name = os.fsencode(f"{SET_ASIDE}{file.checksum[:_DIGITS]}-{file.name}")[:LONGEST_NAME]
    return f"{os.path.dirname(file._original.location)}/{os.fsdecode(name)}"

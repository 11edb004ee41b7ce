"""Removes source files safely. No other module removes a delivered file.

A file is removed only if, at that moment:

- it lies in one of its chain's scan paths, and in no storage of any site;
- it has the bytes that were read, and the archive shows that it holds those bytes;
- no process of this machine has it open for writing;
- and no other product or chain still wants it.

A sender may rename a new file into place at any time, and no system call unlinks a path only if it
still holds the same file. So the file is first "set aside": it is renamed to a temporary name,
under which the sender will not replace it, and is checked again there.

A server reports only a size and a time, and a sender can set both. So a file on a server is read
once more before it is removed.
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
    """Decides whether each source file of one product may be removed, and removes it if so.

    `is_held` tells whether the archive has a given checksum. `who_wants` returns the chain that
    still needs a file, or None. The public attributes record why files were kept.
    """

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
        self.is_put_off = False  # This is set if a process has a file open for writing.
        # These are the paths of files that have new bytes, but still their old size and time.
        self.unseen_changes: list[str] = []

    def allows(self, file: ProductFile) -> bool:
        """Returns whether the file is safe to remove at this moment.

        Raises Problem if the archive has lost the file, or if the file lies in a storage.
        """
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
        """Removes the file if that is safe. Returns whether it was removed."""
        source, location = file._original.source, file._original.location
        aside, is_removed = _aside(file), False
        # Retry, because a concurrent scan may find the file set aside, assume that a crash left it
        # there, and put it back.
        for _ in range(3):
            with suppress(FileNotFoundError):
                if not (checked := self._checked(file)):
                    break
                try:
                    _set_aside(source, location, now_at := aside)
                except CannotRename:
                    # Without a rename, a last check in place is the best that can be done.
                    now_at = location
                if not self._is_still(file, now_at, checked):
                    break
                source.remove(now_at)
                is_removed = True
            if not file._original.exists():
                break
        return is_removed

    def rename(self, file: ProductFile, to: str) -> None:
        """Moves a file by renaming it, if that is safe.

        This is for a source that cannot link or copy the file before the original is removed.
        """
        original = file._original
        if original.exists() and (checked := self._checked(file)):
            original.source.rename(original.location, to)
            original.is_gone = self._is_still(file, to, checked)

    def _checked(self, file: ProductFile) -> tuple[int, ...] | None:
        """Returns the file's `Source.identity` if the file is safe to remove, or else None."""
        original = file._original
        identity = original.source.identity(original.location)
        if not self.allows(file):
            return None
        if not (original.source.has_change_times or original.is_also_at(original.location)):
            self.unseen_changes.append(original.location)
            return None
        return identity

    def _is_still(self, file: ProductFile, now_at: str, checked: tuple[int, ...]) -> bool:
        """Returns whether the file at `now_at` is the one that was checked, and has no writer.

        If not, the file is given its original name back.
        """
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
        """Removes the remains of a folder whose files have all been removed.

        The remains are litter, links that led to the removed files, and the sub-folders that were
        archived. If the folder still has a file, or has a new one, nothing is removed.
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
        known |= {inner for path in folder.empty_folders for inner in (path, *folders_above(path))}
        for path in (*tree.litter, *dangling):
            with suppress(OSError):
                source.remove(f"{location}/{path}")
        for path in sorted([*tree.folders, ""], reverse=True):
            if not path or path in known or is_litter(f"{path}/"):
                with suppress(OSError):  # It is not empty.
                    source.remove(f"{location}/{path}".rstrip("/"), is_folder=True)


def put_back(source: Source, aside: str) -> None:
    """Restores the name of a file that a crash has left set aside. It may be a new delivery."""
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
    """Renames a file from `aside` back to `location`, but never overwrites a file there.

    If the sender has used the name again, the file that was set aside is removed if it has the
    archived bytes. Otherwise this raises Problem.
    """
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
    """Returns whether a file that is set aside has the checksum whose start is in its name."""
    name = os.path.basename(aside)
    digits = name.removeprefix(SET_ASIDE)[:_DIGITS]
    found = checksums.checksums_of(source.read(aside, 0, size), checksums.OF_CHAINS)
    return name.startswith(SET_ASIDE) and any(
        checksum.startswith(digits) for checksum in found.values()
    )


def _aside(file: ProductFile) -> str:
    """Returns the temporary path for a file. Its name has the start of the file's checksum."""
    name = os.fsencode(f"{SET_ASIDE}{file.checksum[:_DIGITS]}-{file.name}")[:LONGEST_NAME]
    return f"{os.path.dirname(file._original.location)}/{os.fsdecode(name)}"

"""The one way in which a source file is removed. It goes only if, at that moment:

- it lies in one of its chain's scan paths, and has the bytes that were read;
- the archive shows that it holds those bytes;
- no process of this machine has it open for writing;
- and no other product or chain still wants it.

A sender may rename a new file into place at any time, and no call unlinks "this file, if it is
still here". So the file is first renamed aside, where it can be checked in peace.
"""

import os
from collections.abc import Callable
from contextlib import suppress

from dataprovider.acquisition.files.writers import has_a_writer
from dataprovider.acquisition.sources.stray_names import is_litter
from dataprovider.acquisition.sources.tree import look_into
from dataprovider.batches import current_stop
from dataprovider.content import checksums
from dataprovider.errors import Problem
from dataprovider.names import LONGEST_NAME, below, folders_above
from dataprovider.own_files import SET_ASIDE
from dataprovider.plugins.arguments import ProductFile, ProductFolder

_DIGITS = 12  # of the checksum, in the name of a file that is set aside


class SourceGate:
    """For the files of one product."""

    def __init__(
        self,
        roots: set[str],
        is_held: Callable[[str], bool],
        who_wants: Callable[[ProductFile], str | None],
    ) -> None:
        self._roots, self._is_held, self._who_wants = roots, is_held, who_wants
        self.wanted_by: str | None = None
        self.is_put_off = False

    def allows(self, file: ProductFile) -> bool:
        """Raises Problem if the archive should hold the file, and does not."""
        if file.root not in self._roots or not os.path.exists(file.location):
            return False
        if not self._is_held(file.checksum):
            return False
        if chain := self._who_wants(file):
            self.wanted_by = chain
            return False
        if has_a_writer(file.location):
            self.is_put_off = True
            return False
        return not file.has_changed()

    def remove(self, file: ProductFile) -> bool:
        aside = _aside(file)
        if os.path.lexists(aside):
            _put_back(aside, file.location)
        is_removed = False
        for _ in range(3):  # a scan may put it back, taking it for what a crash left
            with suppress(FileNotFoundError):
                checked = _identity(file.location)
                if not self.allows(file):
                    break
                os.rename(file.location, aside)
                self.is_put_off |= (is_open := has_a_writer(aside))
                if is_open or not _is_unchanged(aside, checked, file.checksum):
                    _put_back(aside, file.location)
                    break
                os.unlink(aside)
                is_removed = True
            if not os.path.lexists(file.location):
                break
        return is_removed

    def clear_shell(self, folder: ProductFolder) -> None:
        """For a folder whose files have all been removed. Anything new keeps all in its place.

        What goes is litter, links that led to those files, and the sub-folders that were archived.
        """
        if folder.root not in self._roots or not os.path.isdir(folder.location):
            return
        tree = look_into(folder.location, current_stop())
        archived = {below(file.location, folder.location) or "" for file in folder.files}
        if tree.files or tree.set_aside or not archived.isdisjoint(tree.litter):
            return
        dangling = (it for it in archived.intersection(tree.others) if _is_dangling(folder, it))
        known = {it for path in archived for it in folders_above(path)}
        known |= {it for path in folder.empty_folders for it in (path, *folders_above(path))}
        for path in (*tree.litter, *dangling):
            with suppress(OSError):
                os.unlink(f"{folder.location}/{path}")
        for path in sorted([*tree.folders, ""], reverse=True):
            if not path or path in known or is_litter(f"{path}/"):
                with suppress(OSError):  # it is not empty
                    os.rmdir(f"{folder.location}/{path}")


def _is_dangling(folder: ProductFolder, path: str) -> bool:
    location = f"{folder.location}/{path}"
    return os.path.islink(location) and not os.path.exists(location)


def put_back(aside: str) -> None:
    """For a file that a crash left set aside. It may be a new delivery."""
    folder, name = os.path.split(aside)
    if len(os.fsencode(name)) >= LONGEST_NAME:
        raise Problem("it was set aside, and its name was cut short. Give it its name back")
    _put_back(aside, f"{folder}/{name[len(SET_ASIDE) + _DIGITS + 1 :]}")


def _put_back(aside: str, path: str) -> None:
    """Never overwrites. If the sender has used the name again, only archived bytes are dropped."""
    with suppress(FileNotFoundError):
        try:
            os.link(aside, path, follow_symlinks=False)
        except OSError:
            if not os.path.lexists(path):  # this file system has no links
                os.rename(aside, path)
                return
            archived = os.path.basename(aside)[len(SET_ASIDE) :][:_DIGITS]
            if not (
                os.path.samestat(os.lstat(aside), os.lstat(path))
                or _checksum(aside).startswith(archived)
            ):
                raise Problem(
                    f"{aside} was delivered as {path}, which is in use again. Rename it"
                ) from None
        os.unlink(aside)


def _aside(file: ProductFile) -> str:
    name = os.fsencode(f"{SET_ASIDE}{file.checksum[:_DIGITS]}-{file.name}")[:LONGEST_NAME]
    return f"{os.path.dirname(file.location)}/{os.fsdecode(name)}"


def _identity(path: str) -> tuple[int, ...]:
    """What a rename leaves as it is."""
    status = os.lstat(path)
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def _is_unchanged(aside: str, checked: tuple[int, ...], checksum: str) -> bool:
    # Some network file systems give a renamed file another inode.
    return _identity(aside) == checked or _checksum(aside) == checksum


def _checksum(path: str) -> str:
    return checksums.checksum_of(checksums.file_chunks(path)) if os.path.isfile(path) else ""

"""The one way in which a source file is removed. It goes only if, at that moment:

- it lies in one of its chain's scan paths, and has the bytes that were read;
- the archive shows that it holds those bytes;
- no process of this machine has it open for writing;
- and no other product or chain still wants it.

A sender may rename a new file into place at any time, and no call unlinks "this file, if it is
still here". So the file is first renamed aside, where it can be checked in peace.

A server tells only a size and a time, which a sender can set. So a file there is read once more.
"""

import errno
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from dataprovider.acquisition.files.writers import has_a_writer
from dataprovider.acquisition.sources.originals import Original
from dataprovider.acquisition.sources.remote import Remote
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
        self.unseen_changes: list[str] = []  # files on servers that have kept their size and time

    def allows(self, file: ProductFile) -> bool:
        """Raises Problem if the archive should hold the file, and does not."""
        if (file._origin or file).root not in self._roots or not file._is_there():
            return False
        if not self._is_held(file.checksum):
            return False
        if chain := self._who_wants(file):
            self.wanted_by = chain
            return False
        if not file._origin and has_a_writer(file.location):
            self.is_put_off = True
            return False
        return not file.has_changed()

    def remove(self, file: ProductFile) -> bool:
        if isinstance(file._origin, Original):
            return self._take_from_server(file, file._origin, to=None)
        aside = _aside(file, file.location)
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

    def move_on_server(self, file: ProductFile, to: str) -> None:
        assert isinstance(file._origin, Original)
        self._take_from_server(file, file._origin, to)

    def _take_from_server(self, file: ProductFile, original: Original, to: str | None) -> bool:
        remote, location = original.remote, original.location
        if not (self.allows(file) and (checked := original.look())):
            return False
        if to and not remote.has_folders and not remote.look(to):
            remote.copy(location, to)
        if not original.has_its_bytes(location, checked):
            self.unseen_changes.append(location)
            return False
        if to and (is_same := original.is_same_as(to)) is not None:
            if not is_same:
                raise Problem(f"{to} already exists, with other content. Move it away")
            to = None  # an earlier attempt, or an earlier delivery of the same bytes
        if to:
            remote.make_folders(to.rpartition("/")[0])
        try:
            remote.rename(location, at := to or _aside(file, location))
        except OSError as error:
            if to or error.errno not in (errno.EACCES, errno.ENOTSUP):
                raise
            at = location  # it cannot be renamed there, and the look below must do
        if (now := remote.look(at)) and (now.size, now.mtime) != (checked.size, checked.mtime):
            if at != location:
                remote.rename(at, location)
            return False
        if now and not to:
            _remove_from(remote, at)
        original.is_gone = now is not None
        return original.is_gone

    def clear_shell(self, folder: ProductFolder) -> None:
        """For a folder whose files have all been removed. Anything new keeps all in its place.

        What goes is litter, links that led to those files, and the sub-folders that were archived.
        """
        original = folder._origin if isinstance(folder._origin, Original) else None
        location, root = (original or folder).location, (original or folder).root
        if root not in self._roots or not (
            original.exists() if original else os.path.isdir(location)
        ):
            return
        tree = (
            original.remote.look_into(location) if original else look_into(location, current_stop())
        )
        archived = {below(file.location, folder.location) or "" for file in folder.files}
        if tree.files or tree.set_aside or not archived.isdisjoint(tree.litter):
            return
        dangling = (it for it in archived.intersection(tree.others) if _is_dangling(folder, it))
        known = {it for path in archived for it in folders_above(path)}
        known |= {it for path in folder.empty_folders for it in (path, *folders_above(path))}
        remove = partial(_remove_from, original.remote) if original else _remove_here
        for path in (*tree.litter, *dangling):
            with suppress(OSError):
                remove(f"{location}/{path}", False)
        for path in sorted([*tree.folders, ""], reverse=True):
            if not path or path in known or is_litter(f"{path}/"):
                with suppress(OSError):  # it is not empty
                    remove(f"{location}/{path}".rstrip("/"), True)
        if original:
            original.look()


def _remove_here(path: str, is_folder: bool) -> None:
    (os.rmdir if is_folder else os.unlink)(path)


def _remove_from(remote: Remote, location: str, is_folder: bool = False) -> None:
    remote.call(lambda server, path: server.remove(path, is_folder), location)


def _is_dangling(folder: ProductFolder, path: str) -> bool:
    location = f"{folder.location}/{path}"
    return os.path.islink(location) and not os.path.exists(location)


def put_back(aside: str, remote: Remote | None) -> None:
    """For a file that a crash left set aside. It may be a new delivery."""
    folder, name = os.path.split(aside)
    if len(os.fsencode(name)) >= LONGEST_NAME:
        raise Problem("it was set aside, and its name was cut short. Give it its name back")
    path = f"{folder}/{name[len(SET_ASIDE) + _DIGITS + 1 :]}"
    if remote:
        _put_back_on_server(remote, aside, path)
    else:
        _put_back(aside, path)


def _put_back_on_server(remote: Remote, aside: str, location: str) -> None:
    if not (item := remote.look(aside)):
        return
    try:
        remote.rename(aside, location)
    except FileExistsError:
        if not _is_as_archived(aside, remote.read(aside, item.size)):
            raise _in_use_again(aside, location) from None
        _remove_from(remote, aside)


def _is_as_archived(aside: str, content: Iterable[bytes]) -> bool:
    start = os.path.basename(aside)[len(SET_ASIDE) :][:_DIGITS]
    return any(
        it.startswith(start) for it in checksums.checksums_of(content, checksums.OF_CHAINS).values()
    )


def _in_use_again(aside: str, path: str) -> Problem:
    return Problem(f"{aside} was delivered as {path}, which is in use again. Rename it")


def _put_back(aside: str, path: str) -> None:
    """Never overwrites. If the sender has used the name again, only archived bytes are dropped."""
    with suppress(FileNotFoundError):
        try:
            os.link(aside, path, follow_symlinks=False)
        except OSError:
            if not os.path.lexists(path):  # this file system has no links
                os.rename(aside, path)
                return
            is_a_link = os.path.samestat(os.lstat(aside), os.lstat(path))
            if not (
                is_a_link
                or (os.path.isfile(aside) and _is_as_archived(aside, checksums.file_chunks(aside)))
            ):
                raise _in_use_again(aside, path) from None
        os.unlink(aside)


def _aside(file: ProductFile, location: str) -> str:
    name = os.fsencode(f"{SET_ASIDE}{file.checksum[:_DIGITS]}-{file.name}")[:LONGEST_NAME]
    return f"{os.path.dirname(location)}/{os.fsdecode(name)}"


def _identity(path: str) -> tuple[int, ...]:
    """What a rename leaves as it is."""
    status = os.lstat(path)
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def _is_unchanged(aside: str, checked: tuple[int, ...], checksum: str) -> bool:
    # Some network file systems give a renamed file another inode.
    return _identity(aside) == checked or (
        os.path.isfile(aside) and checksums.file_has(aside, checksum)
    )

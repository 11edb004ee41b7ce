"""All that is in one folder, at one look."""

import errno
import os
from dataclasses import dataclass, field

from dataprovider import own_files
from dataprovider.acquisition.sources.stray_names import is_litter
from dataprovider.batches import Stop
from dataprovider.names import folders_above
from dataprovider.plugins.arguments import File

MOST_FILES = 200_000  # in one folder, and as many sub-folders. A product is held in memory.

# A file that has just gone, a dangling link or a loop of links: there is no file to report on.
NOTHING_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)

Stamps = dict[str, tuple[int, int, int]]  # by path in the folder: size, mtime and ctime


@dataclass(slots=True)
class Tree:
    files: Stamps = field(default_factory=dict)
    litter: Stamps = field(default_factory=dict)
    folders: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)  # links to folders, sockets and the like
    set_aside: list[str] = field(default_factory=list)  # by a removal that was cut short
    changed_ns: int = 0  # the latest change to a folder, as when a file in it was removed

    @property
    def is_too_large(self) -> bool:
        """Then the look ended there."""
        return max(len(self.files) + len(self.litter), len(self.folders)) > MOST_FILES

    def own_folders(self) -> list[str]:
        return [folder for folder in self.folders if not is_litter(f"{folder}/")]


def innermost(folders: list[str], files: list[str]) -> list[str]:
    """The folders that have neither one of the files nor another folder in them."""
    parents = {path.rpartition("/")[0] for path in (*folders, *files)}
    return sorted(set(folders) - parents - {it for path in parents for it in folders_above(path)})


def look_into(location: str, stop: Stop) -> Tree:
    """Raises OSError if any of it cannot be read, since a part must not pass for the whole."""
    tree, waiting = Tree(), [""]
    while waiting and not tree.is_too_large:
        stop.check()
        inner = waiting.pop()
        try:
            waiting += _list(tree, location, inner)
        except OSError as error:
            if not inner or error.errno not in NOTHING_THERE:
                raise
    return tree


def _list(tree: Tree, location: str, inner: str) -> list[str]:
    """Adds one folder's entries to the tree. Returns its sub-folders."""
    path, found = f"{location}/{inner}", []
    with os.scandir(path) as entries:
        for entry in entries:
            own = inner + entry.name
            if entry.name.startswith(own_files.SET_ASIDE):
                tree.set_aside.append(entry.path)
            elif _is_an_open_folder(entry):
                tree.folders.append(own)
                found.append(f"{own}/")
            elif stamp := _stamp_of_file(entry):
                (tree.litter if is_litter(own) else tree.files)[own] = stamp
            else:
                tree.others.append(own)
            if tree.is_too_large:
                break
    tree.changed_ns = max(tree.changed_ns, os.stat(path).st_ctime_ns)
    return found


def _is_an_open_folder(entry: os.DirEntry[str]) -> bool:
    return entry.is_dir(follow_symlinks=False) and not own_files.is_closed_to_scans(entry.path)


def _stamp_of_file(entry: os.DirEntry[str]) -> tuple[int, int, int] | None:
    try:
        file = File.of("", "", entry.stat()) if entry.is_file() else None
    except OSError as error:
        if error.errno not in NOTHING_THERE:
            raise
        return None
    return (file.size, file.mtime_ns, file.ctime_ns) if file else None

"""Lists everything in one folder and its sub-folders, with sizes and times, as a `Tree`."""

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from dataprovider import own_files
from dataprovider.acquisition.folders.stray_names import is_litter
from dataprovider.batches import Stop
from dataprovider.names import folders_above
from dataprovider.sources.source import NOTHING_THERE, Closed, Sort, Source

# A folder may have this many files, and as many sub-folders. There is a limit because a product is
# held in memory.
MOST_FILES = 200_000

# This maps a path in the folder to the file's size, modification time and change time.
Stamps = dict[str, tuple[int, int, int]]


@dataclass(slots=True)
class Tree:
    files: Stamps = field(default_factory=dict)
    litter: Stamps = field(default_factory=dict)
    folders: list[str] = field(default_factory=list)
    # These are left out of the product: links to folders, sockets and the like.
    others: list[str] = field(default_factory=list)
    # An interrupted removal has left these files under temporary names. These are full paths.
    set_aside: list[str] = field(default_factory=list)
    # This is the latest change time of the folder and its sub-folders. It shows a change that no
    # file's times show, such as the removal of a file.
    changed_ns: int = 0
    closed: Closed | None = None  # This is set if the folder itself is closed to scans.

    @property
    def is_too_large(self) -> bool:
        """Returns whether the folder is over the limit. If so, the listing is incomplete."""
        return max(len(self.files) + len(self.litter), len(self.folders)) > MOST_FILES

    def own_folders(self) -> list[str]:
        """Returns the sub-folders that are not litter."""
        return [folder for folder in self.folders if not is_litter(f"{folder}/")]


def innermost(folders: list[str], files: list[str]) -> list[str]:
    """Returns the folders that contain none of the files and none of the other folders."""
    parents = {path.rpartition("/")[0] for path in (*folders, *files)}
    return sorted(
        set(folders) - parents - {above for path in parents for above in folders_above(path)}
    )


def look_into(
    source: Source,
    location: str,
    stop: Stop,
    is_a_receipt: Callable[[str], bool] = lambda location: False,
) -> Tree:
    """Lists a folder and all its sub-folders.

    Raises OSError if any part cannot be read, so that a part is never mistaken for the whole.
    """
    tree, waiting = Tree(), [""]
    while waiting and not tree.is_too_large:
        stop.check()
        inner = waiting.pop()
        try:
            waiting += _add_folder(tree, source, location, inner, is_a_receipt)
        except Closed as closed:
            if inner:
                tree.others.append(inner.rstrip("/"))
            else:
                tree.closed = closed
        except OSError as error:
            if not inner or error.errno not in NOTHING_THERE:
                raise
            with naming(inner):
                require_gone(source, f"{location}/{inner}".rstrip("/"), error)
    return tree


def _add_folder(
    tree: Tree, source: Source, location: str, inner: str, is_a_receipt: Callable[[str], bool]
) -> list[str]:
    """Adds the entries of one folder to the tree. Returns its sub-folders."""
    folder, sub_folders, unreadable = f"{location}/{inner}".rstrip("/"), [], None
    with naming(inner):
        for item in source.enter(folder):
            path, own = f"{folder}/{item.name}", inner + item.name
            if item.sort is Sort.UNREADABLE:
                unreadable = OSError(errno.EIO, f"{item.remark}: {own}")
            elif item.name.startswith(own_files.SET_ASIDE):
                tree.set_aside.append(path)
            elif item.sort is Sort.FOLDER:
                sub_folders.append(f"{own}/")
            elif item.sort is not Sort.FILE or (
                path.endswith(own_files.RECEIPT_ENDING) and is_a_receipt(path)
            ):
                tree.others.append(own)
            else:
                (tree.litter if is_litter(own) else tree.files)[own] = item.stamp
            if unreadable or tree.is_too_large:
                break
        tree.changed_ns = max(tree.changed_ns, source.changed_ns(folder))
    if unreadable:
        raise unreadable
    if inner:
        tree.folders.append(inner.rstrip("/"))
    return sub_folders


def require_gone(source: Source, folder: str, error: OSError) -> None:
    """Raises OSError if a folder that was not found is still in the listing of its parent."""
    item = source.as_listed([folder]).get(folder)
    if item and item.sort is Sort.FOLDER:
        raise OSError(errno.EIO, f"it is listed, but: {error.strerror}")


@contextmanager
def naming(inner: str) -> Iterator[None]:
    """Adds `inner`, a path in the folder, to the message of an OSError from the block."""
    try:
        yield
    except OSError as error:
        if inner and error.strerror and not isinstance(error, ConnectionError):
            error.strerror += f": {inner}"
        raise

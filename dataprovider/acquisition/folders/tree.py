"""All that is in one folder, at one look."""

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from dataprovider import own_files
from dataprovider.acquisition.folders.stray_names import is_litter
from dataprovider.batches import Stop
from dataprovider.names import folders_above
from dataprovider.sources.source import NOTHING_THERE, Closed, Sort, Source

MOST_FILES = 200_000  # in one folder, and as many sub-folders. A product is held in memory.

Stamps = dict[str, tuple[int, int, int]]  # by path in the folder: size, mtime and ctime


@dataclass(slots=True)
class Tree:
    files: Stamps = field(default_factory=dict)
    litter: Stamps = field(default_factory=dict)
    folders: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)  # links to folders, sockets and the like
    set_aside: list[str] = field(default_factory=list)  # by a removal that was cut short
    changed_ns: int = 0  # the latest change to a folder, as when a file in it was removed
    closed: Closed | None = None  # This is set if the folder itself is closed to scans.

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


def look_into(
    source: Source,
    location: str,
    stop: Stop,
    is_a_receipt: Callable[[str], bool] = lambda location: False,
) -> Tree:
    """Raises OSError if any of it cannot be read, since a part must not pass for the whole."""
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
    """Makes a failure in one part of a folder say which part."""
    try:
        yield
    except OSError as error:
        if inner and error.strerror and not isinstance(error, ConnectionError):
            error.strerror += f": {inner}"
        raise

"""Turns a product's ledger entries into the files and folders that SIPs and plugins see.

A folder is one entry in the ledger. Here, the files inside it are listed with the other files, and
each file appears once.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from dataprovider.acquisition.folders.inventory import Inventory
from dataprovider.acquisition.folders.tree import look_into
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.batches import current_stop
from dataprovider.config.chain import Chain
from dataprovider.content import mime
from dataprovider.names import as_text, first_few
from dataprovider.plugins.arguments import ProductFile, ProductFolder
from dataprovider.sources.disk import Disk
from dataprovider.sources.source import NOTHING_THERE, Source


class Contents(NamedTuple):
    files: list[ProductFile]
    folders: list[ProductFolder]
    # Each item has the time at which a folder was checked, and a remark on the check.
    checks: list[tuple[float, str]]


def of_members(
    members: list[Entry], chain: Chain, inventory_of: Callable[[Entry], Inventory]
) -> Contents:
    files, folders, checks = [], [], []
    for entry in members:
        data_type = chain.data_type_of(entry.kind) or entry.data_type or ""
        declared = chain.files[entry.kind].mime_type if entry.kind in chain.files else None
        if entry.is_folder:
            folders.append(_folder(entry, inventory := inventory_of(entry), data_type, declared))
            files += folders[-1].files
            checks += [(entry.seen_at, remark) for remark in _remarks(entry, inventory) if remark]
        else:
            files.append(_file(entry, data_type, declared))
    return Contents(files if len(members) == 1 else _each_once(files, chain), folders, checks)


def _remarks(entry: Entry, inventory: Inventory) -> list[str | None]:
    """Returns remarks on how a folder was checked, and on the files kept from its last version."""
    kept = sorted(path for path, member in inventory.members.items() if member.is_gone)
    carried = (
        f"Not delivered again, and kept from the last version of {entry.name}: {first_few(kept)}"
    )
    return [inventory.checked, as_text(carried) if kept else None]


def _file(entry: Entry, data_type: str, declared: str | None) -> ProductFile:
    return ProductFile(
        entry.path,
        entry.root,
        entry.real_size,
        entry.mtime_ns,
        entry.ctime_ns,
        declared,
        kind=entry.kind,
        data_type=data_type,
        mime_type=entry.mime_type or "",
        checksum=entry.checksum or "",
        path_in_product=entry.name,
        _dimensions=(entry.width, entry.height) if entry.width and entry.height else None,
    )


def _folder(
    entry: Entry, inventory: Inventory, data_type: str, declared: str | None
) -> ProductFolder:
    files = [
        ProductFile(
            f"{entry.path}/{path}",
            entry.root,
            *member.stamp,
            declared_mime_type=declared,
            kind=entry.kind,
            data_type=data_type,
            mime_type=member.mime_type or mime.UNKNOWN,
            checksum=member.checksum or "",
            path_in_product=f"{entry.name}/{path}",
            _dimensions=member.dimensions,
        )
        for path, member in sorted(inventory.members.items())
    ]
    return ProductFolder(
        entry.path,
        entry.root,
        entry.real_size,
        entry.mtime_ns,
        entry.ctime_ns,
        kind=entry.kind,
        files=files,
        empty_folders=inventory.empty_folders,
        _paths_now=partial(paths_in, Disk(entry.root), entry.path),
    )


def paths_in(source: Source, folder: str) -> list[str]:
    """Returns the paths of the files that a folder has at present, or nothing if it has gone."""
    try:
        return list(look_into(source, folder, current_stop()).files)
    except OSError as error:
        if error.errno not in NOTHING_THERE:
            raise
        return []


def _each_once(files: list[ProductFile], chain: Chain) -> list[ProductFile]:
    """Removes the duplicates that arise when several kinds match the same file.

    The file is given the kind that has the fewest files. In a tie, it is given the first in
    chains.yaml.
    """
    if len({file.location for file in files}) == len(files):
        return files
    counts, order = Counter(file.kind for file in files), list(chain.files)

    def rank(kind: str) -> tuple[int, int]:
        return counts[kind], order.index(kind) if kind in order else len(order)

    by_location: dict[str, ProductFile] = {}
    # Files inside folders come first, so that theirs is the object that is kept.
    for file in sorted(files, key=lambda file: "/" not in file.path_in_product):
        if (kept := by_location.setdefault(file.location, file)) is not file:
            if rank(file.kind) < rank(kept.kind):
                kept.kind, file.kind, kept.data_type = file.kind, kept.kind, file.data_type
                if file.checksum == kept.checksum:
                    kept.mime_type, kept._dimensions = file.mime_type, file._dimensions
            kept._other_kinds += (file.kind,)
    return [file for file in files if by_location[file.location] is file]

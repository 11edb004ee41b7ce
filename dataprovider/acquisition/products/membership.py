"""Decides which files stay in a product when others come or go. It does no I/O."""

from collections.abc import Sequence, Set
from os.path import dirname

from dataprovider.acquisition.ledger.entry import OVERWRITTEN, WENT_AWAY, Entry
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.states import FileState, ProductState, SipState
from dataprovider.config.chain import Chain
from dataprovider.names import below
from dataprovider.oais.vocabulary import DataType, VersioningMode

# Each entry that leaves comes with the reason why its content is lost, or with None.
Leaving = list[tuple[Entry, str | None]]


def leaving(
    product: TrackedProduct,
    entries: Sequence[Entry],
    gone: Set[str],
    safe: Set[int | None],
    chain: Chain,
    downloaded: Set[str] = frozenset(),
) -> Leaving:
    """Returns the entries that are superseded, with a reason if their content was never archived.

    `gone` has the paths that are missing from their source. `safe` has the ids of the entries that
    the archive has, or that are in a request in flight. `downloaded` has the paths that have left
    their server but are in the spool.

    A file that has gone stays in the product if it is safe or downloaded, unless a new file takes
    its place.
    """
    new = [entry for entry in entries if entry.state == FileState.VALID]
    new_paths = {(entry.kind, entry.path) for entry in new}
    old = [entry for entry in entries if entry.state == FileState.ACQUIRED]
    old_paths = {(entry.kind, entry.path) for entry in old}
    left: Leaving = []
    absent = []
    best = {
        (entry.kind, entry.path): entry
        for entry in sorted(old, key=lambda entry: _fitness(entry, chain))
    }
    for entry in old:
        kind = chain.files.get(entry.kind)
        # If no new file has come, a mandatory file that has gone stays in its product. The product
        # then keeps failing, so that an operator sees the loss.
        may_drop = new or product.state == ProductState.INVALID or not (kind and kind.mandatory)
        may_drop = may_drop or entry.found.hold_it_back
        is_lost = entry.id not in safe and not _was_archived(entry, product)
        if (entry.kind, entry.path) in new_paths or (
            kind is None and any(entry.name == newcomer.name for newcomer in new)
        ):
            left.append((entry, OVERWRITTEN if is_lost and _is_other(entry, new) else None))
        elif (twin := best[entry.kind, entry.path]) is not entry:
            # Two kinds had taken the same file, and both entries have ended up in one kind.
            left.append((entry, OVERWRITTEN if is_lost and _is_other(entry, [twin]) else None))
        elif (kind is None or bool(kind.folders) != entry.is_folder) and _overlaps(entry, new):
            # The kind has changed from `glob` to `folders`, or the reverse.
            left.append((entry, None))
        elif (
            entry.path in gone
            and may_drop
            and entry.id not in safe
            and entry.path not in downloaded
        ):
            left.append((entry, WENT_AWAY if is_lost else None))
        elif entry.path in gone:
            absent.append(entry)

    dropped = {entry.id for entry, _ in left}
    for name, kind in chain.files.items():
        count = sum(entry.kind == name and entry.id not in dropped for entry in entries)
        arrivals = [
            entry for entry in new if entry.kind == name and (name, entry.path) not in old_paths
        ]
        excess = count - (kind.count.max or count)
        replaced = _replaced(
            [entry for entry in absent if entry.kind == name], arrivals, excess, chain
        )
        for entry in replaced:
            is_lost = entry.id not in safe and not _was_archived(entry, product)
            is_only_copy = entry.path in downloaded and is_lost and _is_other(entry, arrivals)
            left.append((entry, WENT_AWAY if is_only_copy else None))
    return left


def _was_archived(entry: Entry, product: TrackedProduct) -> bool:
    """Returns True if the file was archived once, even if that version has since been deleted."""
    deleted = product.sent if product.answer == SipState.DELETED else ()
    return entry.removed or entry.key(False) in deleted or entry.key(True) in deleted


def _fitness(entry: Entry, chain: Chain) -> tuple[int, bool]:
    """Returns a sort key for two entries of the same file. The entry with the higher key stays.

    The later change time wins. In a tie, the entry that has its kind's data type wins.
    """
    kind = chain.files.get(entry.kind)
    return entry.ctime_ns, kind is not None and entry.data_type == kind.type


def _is_other(old: Entry, new: list[Entry]) -> bool:
    """Returns True if none of the new files has the old file's bytes.

    It is always False for a folder, because a folder that changes is still the same delivery.
    """
    return not old.is_folder and all(entry.checksum != old.checksum for entry in new)


def _overlaps(old: Entry, new: list[Entry]) -> bool:
    """Returns True if `old` is a file inside a new folder, or a folder that holds a new file."""
    pairs = (
        (old, entry) if entry.is_folder else (entry, old)
        for entry in new
        if entry.is_folder != old.is_folder
    )
    return any(below(file.path, folder.path) for file, folder in pairs)


def _replaced(absent: list[Entry], arrivals: list[Entry], excess: int, chain: Chain) -> list[Entry]:
    """Returns the `absent` files whose places the `arrivals` take, the likeliest match first.

    Normally each arrival replaces one file that has gone. That would lose data if the chain has
    post-processing, where files are meant to go once archived, or if REPLACE deletes older
    versions. In such a chain, a file is replaced only by its own bytes under a new path, or because
    its kind has `excess` files over the limit.
    """
    names, checksums = (
        {arrival.name for arrival in arrivals},
        {arrival.checksum for arrival in arrivals},
    )
    folders = {dirname(arrival.path) for arrival in arrivals}
    absent.sort(
        key=lambda entry: (
            entry.checksum not in checksums,
            entry.name not in names,
            dirname(entry.path) not in folders,
            entry.path,
        )
    )
    is_careful = chain.post_process or chain.versioning == VersioningMode.REPLACE
    moved = [
        entry
        for entry in absent
        if entry.checksum in checksums and (entry.name in names or not entry.removed)
    ]
    replaceable = len(moved if is_careful else absent)
    return absent[: max(min(replaceable, len(arrivals)), excess)]


def regrouped(entries: Sequence[Entry], chain: Chain) -> list[Entry]:
    """Corrects each file's kind after an edit of chains.yaml. Returns the entries that changed."""
    moved = []
    for entry in entries:
        own = chain.files.get(entry.kind)
        place = entry.root, entry.path, entry.is_folder
        if entry.state == FileState.ACQUIRED and not (own and own.may_take(*place)):
            takers = (name for name, other in chain.files.items() if other.may_take(*place))
            if kind := next(takers, None):
                entry.kind = kind
                moved.append(entry)
    return moved


def in_order(members: list[Entry]) -> list[Entry]:
    """Returns the files with the raw data first, in an order that does not depend on arrival."""
    if len(members) == 1:
        return members
    return sorted(members, key=lambda it: (it.data_type != DataType.RAWDATA, it.kind, it.path))

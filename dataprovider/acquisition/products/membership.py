"""Which files stay in a product when others come or go. No I/O."""

from collections.abc import Sequence, Set
from os.path import dirname

from dataprovider.acquisition.ledger.entry import OVERWRITTEN, WENT_AWAY, Entry
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.states import FileState, ProductState, SipState
from dataprovider.config.chain import Chain
from dataprovider.names import below
from dataprovider.oais.vocabulary import DataType, VersioningMode

Leaving = list[tuple[Entry, str | None]]


def leaving(
    product: TrackedProduct,
    entries: Sequence[Entry],
    gone: Set[str],
    safe: Set[int | None],
    chain: Chain,
    downloaded: Set[str] = frozenset(),
) -> Leaving:
    """The entries that are superseded, with a reason where their content was never archived.

    A file that has gone from the disk otherwise stays if it is `safe`: if the archive has it. So
    does one that has left its server after it was `downloaded`.
    """
    new = [entry for entry in entries if entry.state == FileState.VALID]
    new_paths = {(entry.kind, entry.path) for entry in new}
    old = [entry for entry in entries if entry.state == FileState.ACQUIRED]
    old_paths = {(entry.kind, entry.path) for entry in old}
    left: Leaving = []
    absent = []
    best = {(it.kind, it.path): it for it in sorted(old, key=lambda it: _fitness(it, chain))}
    for entry in old:
        kind = chain.files.get(entry.kind)
        # With no news, a mandatory file that has gone keeps its product failing, in plain sight.
        may_drop = new or product.state == ProductState.INVALID or not (kind and kind.mandatory)
        may_drop = may_drop or entry.found.hold_it_back
        is_lost = entry.id not in safe and not _was_archived(entry, product)
        if (entry.kind, entry.path) in new_paths or (
            kind is None and any(entry.name == it.name for it in new)
        ):
            left.append((entry, OVERWRITTEN if is_lost and _is_other(entry, new) else None))
        elif (twin := best[entry.kind, entry.path]) is not entry:  # two kinds had taken it
            left.append((entry, OVERWRITTEN if is_lost and _is_other(entry, [twin]) else None))
        elif (kind is None or bool(kind.folders) != entry.is_folder) and _overlaps(entry, new):
            left.append((entry, None))  # `glob` has become `folders`, or the reverse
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
        arrivals = [it for it in new if it.kind == name and (name, it.path) not in old_paths]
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
    """In a version that may have been deleted since."""
    deleted = product.sent if product.answer == SipState.DELETED else ()
    return entry.removed or entry.key(False) in deleted or entry.key(True) in deleted


def _fitness(entry: Entry, chain: Chain) -> tuple[int, bool]:
    """Of two entries for one file, the later stays, or else the one that was read as its kind."""
    kind = chain.files.get(entry.kind)
    return entry.ctime_ns, kind is not None and entry.data_type == kind.type


def _is_other(old: Entry, new: list[Entry]) -> bool:
    """A folder that changes is still the same delivery."""
    return not old.is_folder and all(it.checksum != old.checksum for it in new)


def _overlaps(old: Entry, new: list[Entry]) -> bool:
    pairs = (
        (old, it) if it.is_folder else (it, old) for it in new if it.is_folder != old.is_folder
    )
    return any(below(file.path, folder.path) for file, folder in pairs)


def _replaced(absent: list[Entry], arrivals: list[Entry], excess: int, chain: Chain) -> list[Entry]:
    """Each new path takes the place of a file that has gone: the likeliest one first.

    Where files are meant to go once archived, or older versions are deleted, that would lose data.
    There, a file gives way only to its own bytes under a new path, or for lack of room.
    """
    names, checksums = {it.name for it in arrivals}, {it.checksum for it in arrivals}
    folders = {dirname(it.path) for it in arrivals}
    absent.sort(
        key=lambda it: (
            it.checksum not in checksums,
            it.name not in names,
            dirname(it.path) not in folders,
            it.path,
        )
    )
    is_careful = chain.post_process or chain.versioning == VersioningMode.REPLACE
    moved = [
        it for it in absent if it.checksum in checksums and (it.name in names or not it.removed)
    ]
    replaceable = len(moved if is_careful else absent)
    return absent[: max(min(replaceable, len(arrivals)), excess)]


def regrouped(entries: Sequence[Entry], chain: Chain) -> list[Entry]:
    """Gives files the kind that they now belong to, after an edit of kinds or globs."""
    moved = []
    for entry in entries:
        own = chain.files.get(entry.kind)
        place = entry.root, entry.path, entry.is_folder
        if entry.state == FileState.ACQUIRED and not (own and own.may_take(*place)):
            takers = (key for key, it in chain.files.items() if it.may_take(*place))
            if kind := next(takers, None):
                entry.kind = kind
                moved.append(entry)
    return moved


def in_order(members: list[Entry]) -> list[Entry]:
    """Data first, and in an order that does not depend on when each file came."""
    if len(members) == 1:
        return members
    return sorted(members, key=lambda it: (it.data_type != DataType.RAWDATA, it.kind, it.path))

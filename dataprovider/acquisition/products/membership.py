"""Which files stay in a product when others come or go. No I/O."""

import math
from collections.abc import Sequence, Set
from os.path import basename, dirname
from typing import NamedTuple

from dataprovider.acquisition.files.entry import Entry
from dataprovider.acquisition.products.lifecycle import IN_FLIGHT
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.states import FileState, ProductState
from dataprovider.config.chain import Chain
from dataprovider.names import below
from dataprovider.oais.vocabulary import DataType, VersioningMode

Leaving = list[tuple[Entry, str | None]]


class Disk(NamedTuple):
    """What a look at the disk has shown of a product's files."""

    gone: Set[str]  # paths
    moved_roots: Set[str]  # scan paths that are neither configured nor there any more


class Change(NamedTuple):
    leaving: Leaving
    is_carried_on: bool = True  # whether each archived file stays, or has a true successor
    clash: str | None = None


def change(product: TrackedProduct, entries: Sequence[Entry], disk: Disk, chain: Chain) -> Change:
    """A file from another folder that takes an earlier one's place starts another delivery."""
    if len(entries) == 1 and not disk.gone:
        return Change([])
    keys = {*product.archived, *(product.sent if product.answer in IN_FLIGHT else ())}
    safe = {it.id for it in entries if it.id and not keys.isdisjoint((it.key(False), it.key(True)))}
    left = _leaving(product, entries, disk.gone, safe, chain)
    leaving_ids = {entry.id for entry, _ in left}
    staying = [entry for entry in entries if entry.id not in leaving_ids]
    is_carried_on = True
    for old, _ in list(left):
        kin = [it for it in staying if it.kind == old.kind or old.kind not in chain.files]
        if any(it.path == old.path or it.checksum == old.checksum for it in kin):
            continue
        rivals = _rivals(old, [it for it in kin if it.id not in safe], len(kin), chain)
        if any(_are_side_by_side(old, it, disk) for it in rivals):
            is_carried_on &= old.root not in disk.moved_roots  # it may be another sender's
            continue
        is_carried_on &= old.id not in safe and not old.removed
        if rivals:
            rest = [
                it
                for it in staying
                if not any(_are_side_by_side(it, rival, disk) for rival in rivals)
            ]
            if clash := _clash(old, rivals[0], old.id in safe, rest, disk, chain):
                return Change([it for it in left if it[0].path not in disk.gone], clash=clash)
            left += [(it, None) for it in rest if it.path in disk.gone]
            staying = [it for it in staying if it.path not in disk.gone or it not in rest]
            is_carried_on = False
    return Change(left, is_carried_on)


def _rivals(old: Entry, unarchived: list[Entry], count: int, chain: Chain) -> list[Entry]:
    """The files that take its place: its namesakes, or any if its kind has no room for more."""
    kind = chain.files.get(old.kind)
    is_full = kind is not None and count >= (kind.count.max or math.inf)
    return [it for it in unarchived if is_full or it.name == old.name]


def _are_side_by_side(old: Entry, new: Entry, disk: Disk) -> bool:
    if old.root in disk.moved_roots:
        return dirname(below(old.path, old.root) or "") == dirname(below(new.path, new.root) or "")
    return dirname(old.path) == dirname(new.path)


def _clash(
    old: Entry, new: Entry, is_archived: bool, rest: list[Entry], disk: Disk, chain: Chain
) -> str | None:
    start = f"files from two deliveries: {new.path} takes the place of {old.path}"
    if is_archived and chain.versioning == VersioningMode.REPLACE:
        return (
            f"{start}, which REPLACE would erase. To keep both, rename the new file or set "
            "`versioning: INC_VERSION`. To replace the old one, move the new one into "
            f"{dirname(old.path)}."
        )
    for it in rest:
        if it.path not in disk.gone and basename(dirname(it.path)) == basename(dirname(old.path)):
            return (
                f"{start}, but {it.path} came with that. Move it into {dirname(new.path)} if it "
                "belongs there, or else move it away."
            )
    return None


def _leaving(
    product: TrackedProduct,
    entries: Sequence[Entry],
    gone: Set[str],
    safe: Set[int | None],
    chain: Chain,
) -> Leaving:
    """The entries that are superseded, with a reason where their content was never archived.

    A file that has gone from the disk otherwise stays, since the archive has it.
    """
    new = [entry for entry in entries if entry.state == FileState.VALID]
    new_paths = {(entry.kind, entry.path) for entry in new}
    old = [entry for entry in entries if entry.state == FileState.ACQUIRED]
    old_paths = {(entry.kind, entry.path) for entry in old}
    left: Leaving = []
    absent = []
    for entry in old:
        kind = chain.files.get(entry.kind)
        # With no news, a mandatory file that has gone keeps its product failing, in plain sight.
        may_drop = new or product.state == ProductState.INVALID or not (kind and kind.mandatory)
        if (entry.kind, entry.path) in new_paths or (
            kind is None and any(entry.name == it.name for it in new)
        ):
            left.append((entry, None))
        elif entry.path in gone and may_drop and entry.id not in safe:
            left.append((entry, "it went away before it was archived"))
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
        left += [(entry, None) for entry in replaced]
    return left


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
        if entry.state == FileState.ACQUIRED and not (own and own.may_take(entry.root, entry.path)):
            takers = (key for key, it in chain.files.items() if it.may_take(entry.root, entry.path))
            if kind := next(takers, None):
                entry.kind = kind
                moved.append(entry)
    return moved


def in_order(members: list[Entry]) -> list[Entry]:
    """Data first, and in an order that does not depend on when each file came."""
    if len(members) == 1:
        return members
    return sorted(members, key=lambda it: (it.data_type != DataType.RAWDATA, it.kind, it.path))

"""Decides whether a file that replaces another succeeds it, or starts another delivery.

A "rival" is a new file that takes an old file's place in a product. A rival in the same folder is
the old file's successor. A rival in another folder starts another delivery, which must not be mixed
with the files of the earlier one. This module does no I/O.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence, Set
from os.path import basename, dirname
from typing import NamedTuple

from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products import membership
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.products.whereabouts import Presence
from dataprovider.acquisition.states import FileState
from dataprovider.config.chain import Chain
from dataprovider.names import below
from dataprovider.oais.vocabulary import VersioningMode


class Change(NamedTuple):
    leaving: membership.Leaving
    is_carried_on: bool = True  # This is True if each archived file stays or has a successor.
    # This is the error that makes the product INVALID, if two deliveries conflict.
    clash: str | None = None


def change(
    product: TrackedProduct, entries: Sequence[Entry], presence: Presence, chain: Chain
) -> Change:
    """Decides which files leave the product, and whether the rest continue its last version."""
    if not presence.gone and (
        len(entries) == 1 or all(entry.state == FileState.VALID for entry in entries)
    ):
        return Change([])  # No file can be taking another's place.
    keys = {*product.archived, *(product.sent if product.has_request_in_flight else ())}
    # An entry is safe if the archive has its file, or if a request in flight lists it.
    safe = {
        entry.id
        for entry in entries
        if entry.id and not keys.isdisjoint((entry.key(False), entry.key(True)))
    }
    left = membership.leaving(product, entries, presence.gone, safe, chain, presence.downloaded)
    leaving_ids = {entry.id for entry, _ in left}
    staying = [entry for entry in entries if entry.id not in leaving_ids]

    is_carried_on, ousted = True, []
    for old, rivals in _with_rivals([entry for entry, _ in left], staying, safe, chain):
        if any(_are_side_by_side(old, rival, presence) for rival in rivals):
            # If the old scan path has gone, the new file may be from another sender.
            is_carried_on &= old.root not in presence.moved_roots
        elif rivals:
            ousted.append((old, rivals[0]))
        elif old.id in safe or old.removed:
            is_carried_on = False
    if not ousted:
        return Change(left, is_carried_on)

    new_folders = {dirname(rival.path) for _, rival in ousted}
    rest = [entry for entry in staying if dirname(entry.path) not in new_folders]
    if clash := _clash(
        ousted, [entry for entry in rest if entry.path not in presence.gone], safe, chain
    ):
        return Change([pair for pair in left if pair[0].path not in presence.gone], clash=clash)
    return Change(
        left + [(entry, None) for entry in rest if entry.path in presence.gone], is_carried_on=False
    )


def _with_rivals(
    leaving: list[Entry], staying: list[Entry], safe: Set[int | None], chain: Chain
) -> Iterator[tuple[Entry, list[Entry]]]:
    """Yields each file whose path and bytes both leave the product, with a list of its rivals.

    The rivals are the new files with the same name. If the file's kind has no room for more files,
    they are all the new files of that kind.
    """
    kept = {(entry.kind, trait) for entry in staying for trait in (entry.path, entry.checksum)}
    counts = Counter(entry.kind for entry in staying)
    by_kind, by_name = defaultdict(list), defaultdict(list)
    for entry in (entry for entry in staying if entry.id not in safe):
        by_kind[entry.kind].append(entry)
        by_name[entry.name].append(entry)
    for old in leaving:
        kind = chain.files.get(old.kind)
        # The file's kind may have been renamed, so try every kind.
        kinds = [old.kind] if kind else counts
        if not any(
            (kind_name, old.path) in kept or (kind_name, old.checksum) in kept
            for kind_name in kinds
        ):
            is_full = kind and counts[old.kind] >= (kind.count.max or math.inf)
            yield (
                old,
                by_kind[old.kind]
                if is_full
                else [rival for rival in by_name[old.name] if rival.kind in kinds],
            )


def _are_side_by_side(old: Entry, new: Entry, presence: Presence) -> bool:
    """Returns True if two files are in the same folder, allowing for a scan path that has moved."""
    if old.root in presence.moved_roots:
        return dirname(below(old.path, old.root) or "") == dirname(below(new.path, new.root) or "")
    return dirname(old.path) == dirname(new.path)


def _clash(
    ousted: list[tuple[Entry, Entry]], others: list[Entry], safe: Set[int | None], chain: Chain
) -> str | None:
    """Returns the error if a new delivery conflicts with the earlier one, and otherwise None.

    `ousted` pairs each old file with its rival from another folder. `others` are the product's
    files that are still on the presence, outside the folders of the new delivery.
    """
    folders = {dirname(entry.path): entry for entry in others}
    # Each kind may have a tree of its own, in which a delivery's folder has the same name.
    names = {basename(dirname(entry.path)): entry for entry in others if entry.id in safe}
    for old, new in ousted:
        start = f"files from two deliveries: {new.path} takes the place of {old.path}"
        folder = dirname(old.path)
        if old.id in safe and chain.versioning == VersioningMode.REPLACE:
            return (
                f"{start}, which REPLACE would erase. To keep both, rename the new file or set "
                f"`versioning: INC_VERSION`. To replace the old one, move the new one to {folder}."
            )
        if left_over := folders.get(folder) or names.get(basename(folder)):
            return (
                f"{start}, but {left_over.path} came with that. Move it to {dirname(new.path)} if "
                "it belongs there, or else move it away."
            )
    return None

"""Whether a file that takes another's place succeeds it, or starts another delivery. No I/O."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence, Set
from os.path import basename, dirname
from typing import NamedTuple

from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products import membership
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.products.whereabouts import Disk
from dataprovider.acquisition.states import FileState
from dataprovider.config.chain import Chain
from dataprovider.names import below
from dataprovider.oais.vocabulary import VersioningMode


class Change(NamedTuple):
    leaving: membership.Leaving
    is_carried_on: bool = True  # whether each archived file stays, or has a true successor
    clash: str | None = None


def change(product: TrackedProduct, entries: Sequence[Entry], disk: Disk, chain: Chain) -> Change:
    """A true successor lies in the same folder. A rival from another starts another delivery."""
    if not disk.gone and (len(entries) == 1 or all(it.state == FileState.VALID for it in entries)):
        return Change([])  # no file can be taking another's place
    keys = {*product.archived, *(product.sent if product.has_request_in_flight else ())}
    safe = {it.id for it in entries if it.id and not keys.isdisjoint((it.key(False), it.key(True)))}
    left = membership.leaving(product, entries, disk.gone, safe, chain, disk.downloaded)
    leaving_ids = {entry.id for entry, _ in left}
    staying = [entry for entry in entries if entry.id not in leaving_ids]

    is_carried_on, ousted = True, []
    for old, rivals in _with_rivals([it for it, _ in left], staying, safe, chain):
        if any(_are_side_by_side(old, it, disk) for it in rivals):
            is_carried_on &= old.root not in disk.moved_roots  # else it may be another sender's
        elif rivals:
            ousted.append((old, rivals[0]))
        elif old.id in safe or old.removed:
            is_carried_on = False
    if not ousted:
        return Change(left, is_carried_on)

    new_folders = {dirname(rival.path) for _, rival in ousted}
    rest = [entry for entry in staying if dirname(entry.path) not in new_folders]
    if clash := _clash(ousted, [it for it in rest if it.path not in disk.gone], safe, chain):
        return Change([it for it in left if it[0].path not in disk.gone], clash=clash)
    return Change(left + [(it, None) for it in rest if it.path in disk.gone], is_carried_on=False)


def _with_rivals(
    leaving: list[Entry], staying: list[Entry], safe: Set[int | None], chain: Chain
) -> Iterator[tuple[Entry, list[Entry]]]:
    """Each file whose path and bytes both leave the product, with those that take its place.

    They are its namesakes, or any new file of its kind if there is no room for more.
    """
    kept = {(it.kind, trait) for it in staying for trait in (it.path, it.checksum)}
    counts = Counter(entry.kind for entry in staying)
    by_kind, by_name = defaultdict(list), defaultdict(list)
    for entry in (it for it in staying if it.id not in safe):
        by_kind[entry.kind].append(entry)
        by_name[entry.name].append(entry)
    for old in leaving:
        kind = chain.files.get(old.kind)
        kinds = [old.kind] if kind else counts  # its own may have been renamed
        if not any((it, old.path) in kept or (it, old.checksum) in kept for it in kinds):
            is_full = kind and counts[old.kind] >= (kind.count.max or math.inf)
            yield (
                old,
                by_kind[old.kind]
                if is_full
                else [it for it in by_name[old.name] if it.kind in kinds],
            )


def _are_side_by_side(old: Entry, new: Entry, disk: Disk) -> bool:
    if old.root in disk.moved_roots:
        return dirname(below(old.path, old.root) or "") == dirname(below(new.path, new.root) or "")
    return dirname(old.path) == dirname(new.path)


def _clash(
    ousted: list[tuple[Entry, Entry]], others: list[Entry], safe: Set[int | None], chain: Chain
) -> str | None:
    """`others` are the files that are still on the disk, and not with the new delivery."""
    folders = {dirname(it.path): it for it in others}
    # Each kind may have a tree of its own, in which a delivery's folder has the same name.
    names = {basename(dirname(it.path)): it for it in others if it.id in safe}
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

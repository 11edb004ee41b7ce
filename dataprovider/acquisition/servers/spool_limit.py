"""Keeps a chain's spool within its size limit, and removes the downloads that nothing needs.

A finished download is a "copy", and an unfinished one is a "part". If the server has lost a file,
its download is an "only copy", which cannot be downloaded again.

An only copy is removed only if the archive shows that it holds those bytes, or if an operator has
given up the file. An only copy that has no entry in the ledger stays, and the next scan finds it.
"""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress

from sqlalchemy import select

from dataprovider import batches
from dataprovider.acquisition.context import OwnArchive, Site
from dataprovider.acquisition.folders import removed
from dataprovider.acquisition.folders.inventory import inventory_of
from dataprovider.acquisition.ledger.candidate import Candidate
from dataprovider.acquisition.ledger.entry import Entry, entries
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.run import Run
from dataprovider.acquisition.servers.download import NO_ROOM
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import Problem, Unavailable
from dataprovider.names import below, folders_above
from dataprovider.plugins.arguments import File
from dataprovider.sources.server import ServerSource
from dataprovider.sources.spool import Spool, is_a_part, part_name

# A run with a full spool waits this many seconds for an ingest that makes no progress.
PATIENCE = 60
_DONE = (SipState.IGNORED, SipState.DELETED, SipState.DISMISSED)
_HELD_BACK = (SipState.NOT_SCHEDULED, SipState.NOT_SCHEDULED_INVALID, SipState.GENERATION_ERROR)

_GIVEN_UP = (FileState.DISMISSED, FileState.WITHDRAWN)


def fitting(
    run: Run, batch: list[Candidate], make_room: Callable[[], None]
) -> Iterator[list[Candidate]]:
    """Yields the batch in smaller batches, each as soon as the spool has room for it.

    `make_room` archives the products that are in the spool. If there is still no room, the files
    are yielded with a verdict that postpones them.
    """
    servers = Sources(run.config, run.name, run.stop).servers
    spools = {root: source.spool for root, source in servers.items()}
    wanted = [
        candidate
        for candidate in batch
        if candidate.file.root in servers and candidate.verdict is None
    ]
    if others := [
        candidate for candidate in batch if candidate.file.root not in servers or candidate.verdict
    ]:
        yield others
    while wanted:
        first = servers[wanted[0].file.root]
        part = _leading(run, spools, wanted)
        if len(part) < min(len(wanted), first.settings.connections):
            if not run.is_out_of_room:
                make_room()
            tidy(run.site, run.name, run.stop)
            part = _leading(run, spools, wanted)
        if not part:
            tidy(run.site, run.name, run.stop, to_make_room_for=wanted[0].entry)
            part = _leading(run, spools, wanted)
        if not part:
            is_too_large = wanted[0].file.size > first.spool.free_on_its_disk() > 0
            run.is_out_of_room = not is_too_large
            _put_off(run, first.spool, part := wanted[:1] if is_too_large else wanted)
        wanted = wanted[len(part) :]
        yield part
        run.tally.downloaded += sum(candidate.file.size for candidate in part)


def wait_for_the_archive(run: Run) -> None:
    """Waits until none of the chain's products is being submitted, ingested or post-processed.

    It gives up if the number of such products has not changed for `PATIENCE` seconds.
    """
    if run.wait_for_the_ingest:
        run.wait_for_the_ingest()
        return
    is_due = products.c.sip_state.in_([SipState.SCHEDULED, SipState.INGESTED]) & (
        products.c.due <= time.time()
    )
    under_way = (
        products.c.chain == run.name,
        is_due | (products.c.sip_state == SipState.SUBMITTED),
    )
    left, since = -1, time.monotonic()
    while time.monotonic() - since < PATIENCE:
        before, left = left, queries.count(run.db, TrackedProduct, *under_way)
        if not left:
            return
        since = since if left == before else time.monotonic()
        run.stop.sleep(0.05)


def _leading(run: Run, spools: dict[str, Spool], wanted: list[Candidate]) -> list[Candidate]:
    """Returns as many candidates from the start of `wanted` as fit in the spool.

    A file that is larger than the limit fits if nothing else is in the spool, and the disk has room
    for it.
    """
    used = sum(spool.used() for spool in spools.values())
    free = spools[wanted[0].file.root].free_on_its_disk()
    room, count = min(run.chain.spool - used, free), 0
    if sum(candidate.file.size for candidate in wanted) <= room:
        return wanted
    for candidate in wanted:
        lacking = candidate.file.size - (has := _bytes_in(spools[candidate.file.root], candidate))
        is_alone = not count and used == has and lacking <= free
        if (room := room - lacking) < 0 and lacking > 0 and not is_alone:
            break
        count += 1
    return wanted[:count]


def _bytes_in(spool: Spool, candidate: Candidate) -> int:
    """Returns how many bytes of a file or folder are in the spool already."""
    file = candidate.file
    if file.is_folder:
        return sum(size for _, size in spool.contents(f"{file.relative_path}/"))
    return file.size if spool.has(file) else spool.resumable_bytes(file)


def _put_off(run: Run, spool: Spool, batch: list[Candidate]) -> None:
    if spool.free_on_its_disk() < batch[0].file.size:
        why = f"whose disk is nearly full: make room for {run.config.work_dir}"
    else:
        why = "which is full of products that are not archived yet. See to those, or raise `spool`"
    for candidate in batch:
        candidate.try_later(FileState.IN_PROGRESS, f"{NO_ROOM}, {why}")


def tidy(site: Site, chain: str, stop: batches.Stop, to_make_room_for: Entry | None = None) -> None:
    """Removes the copies that nothing needs. The caller must hold the chain's lock.

    With `to_make_room_for`, it also removes the copies of other files that are only waiting, such
    as for a retry or for the rest of their product, if they can be downloaded again.
    """
    db = site.db
    for root, source in Sources(site.config, chain, stop).servers.items():
        for paths in batches.batched([path for path, _ in source.spool.contents()]):
            folders = {f"{root}/{above}" for path in paths for above in folders_above(path)}
            found = _entries_at(db, chain, folders.union(f"{root}/{path}" for path in paths))
            found += _unfinished(db, chain)
            unneeded = _paths_but_those_of(_needed(db, found, keeps_the_waiting=True), root, paths)
            if to_make_room_for:
                busy = [*_needed(db, found, keeps_the_waiting=False), to_make_room_for]
                waiting = _paths_but_those_of(busy, root, paths) - unneeded
                unneeded |= _safe_to_drop(source, waiting)
            source.spool.remove(unneeded)
        _release_only_copies(db, site.archive, chain, source)


def _paths_but_those_of(needed: Iterable[Entry], root: str, paths: list[str]) -> set[str]:
    """Returns the paths in the spool that belong to none of the `needed` entries."""
    kept = {path for entry in needed for path in _paths_of(entry, root)}
    return {path for path in paths if kept.isdisjoint((path, *folders_above(path)))}


def _safe_to_drop(source: ServerSource, paths: set[str]) -> set[str]:
    """Returns the paths that may be removed: all but the copies that cannot be checked.

    The server is asked about each copy. If it has lost the file, that look keeps the download as an
    only copy, so the path in the spool is still safe to remove.
    """
    copies = {}
    for path in paths:
        with suppress(FileNotFoundError):
            status = os.stat(f"{source.spool.folder}/{path}")
            copies[path] = File.of(f"{source.root}/{path}", source.root, status)
    whole = {path: file for path, file in copies.items() if not is_a_part(file.name)}
    looks = source.look_again(whole.values())
    return paths - {
        path for path, file in whole.items() if isinstance(looks[file.location], OSError)
    }


def release(
    db: Database, config: Config, archive: OwnArchive | None, names: Collection[str]
) -> None:
    """Removes the copies of the named products' files, unless a product still needs them."""
    with db.read() as connection:
        own = entries.query.where(queries.among(connection, entries.c.product, names))
        found = entries.load(connection, own)
    by_root = defaultdict(set)
    for entry in found:
        if entry.chain in config.chains and entry.root in config.chain(entry.chain).remote_paths:
            by_root[entry.chain, entry.root].add(entry.path)
    for (chain, root), paths in by_root.items():
        source = Sources(config, chain, batches.current_stop()).servers[root]
        paths -= {entry.path for entry in _needed(db, _entries_at(db, chain, paths), True)}
        source.spool.remove(filter(None, (below(path, root) for path in paths)))
        _release_only_copies(db, archive, chain, source)


def _entries_at(db: Database, chain: str, paths: Collection[str]) -> list[Entry]:
    with db.read() as connection:
        at_paths = entries.query.where(queries.among(connection, entries.c.path, paths))
        return [entry for entry in entries.load(connection, at_paths) if entry.chain == chain]


def _unfinished(db: Database, chain: str) -> list[Entry]:
    """Returns the entries that are due for another try, and so may have a download to resume."""
    tried = (entries.c.chain == chain, entries.c.due.is_not(None))
    with db.read() as connection:
        return entries.load(
            connection,
            entries.query.where(*tried).order_by(entries.c.size.desc()).limit(batches.MOST_ITEMS),
        )


def _needed(db: Database, found: list[Entry], keeps_the_waiting: bool) -> Iterator[Entry]:
    """Yields the entries whose copies must stay in the spool.

    A copy is needed while its file is VALID, or its product is yet to be archived or
    post-processed. With `keeps_the_waiting`, it is also needed while its file has an error or waits
    for another try, or while its product is held back.
    """
    with db.read() as connection:
        own = queries.among(connection, products.c.name, {entry.product for entry in found})
        query = select(*products.c["name", "sip_state", "due", "wanted_by"]).where(own)
        states = connection.execute(query).all()
    unneeded = (*_DONE, *(() if keeps_the_waiting else _HELD_BACK))
    busy = {
        name
        for name, state, due, wanted_by in states
        if state not in unneeded
        and (state != SipState.INGESTED or (due is not None and not wanted_by))
    }
    for entry in found:
        is_waiting = keeps_the_waiting and (entry.due is not None or entry.state == FileState.ERROR)
        if (
            is_waiting
            or entry.state == FileState.VALID
            or (entry.state == FileState.ACQUIRED and entry.product in busy)
        ):
            yield entry


def _paths_of(entry: Entry, root: str) -> Iterable[str]:
    """Returns the paths in the spool of an entry's copy and part. Empty for another scan path."""
    path = below(entry.path, root) if entry.root == root else None
    part = part_name(entry.name, entry.size, entry.mtime_ns)
    return (path, os.path.join(os.path.dirname(path), part)) if path else ()


def _release_only_copies(
    db: Database, archive: OwnArchive | None, chain: str, source: ServerSource
) -> None:
    """Removes the only copies whose bytes are archived, or whose files were given up."""
    for paths in batches.batched(source.spool.paths_of_only_copies()):
        by_entry = defaultdict(list)
        latest = _latest_entries(db, chain, source.root, paths)
        for path in paths:
            own = (f"{source.root}/{inner}" for inner in (path, *folders_above(path)))
            if location := next((location for location in own if location in latest), None):
                by_entry[location].append(path)
        for location, copies in by_entry.items():
            _release(db, archive, source, latest[location], copies)


def _latest_entries(db: Database, chain: str, root: str, paths: list[str]) -> dict[str, Entry]:
    """Returns the entries at the paths, and at the folders above them, by location.

    If a location has several entries, one that is still waiting to be acquired is preferred.
    """
    locations = {f"{root}/{inner}" for path in paths for inner in (path, *folders_above(path))}
    with db.read() as connection:
        at_paths = queries.among(connection, entries.c.path, locations)
        found = entries.load(connection, entries.query.where(at_paths).order_by(entries.c.id))
    own = [entry for entry in found if entry.chain == chain and entry.state != FileState.SUPERSEDED]
    own.sort(key=lambda entry: entry.state not in (FileState.ACQUIRED, *_GIVEN_UP))
    return {entry.path: entry for entry in own}


def _release(
    db: Database, archive: OwnArchive | None, source: ServerSource, entry: Entry, paths: list[str]
) -> None:
    """Removes those only copies of one entry that are unchanged since they were read and may go."""
    may_go, members = _test_of_checksums(db, archive, entry), inventory_of(db, entry).members
    going, keys = [], []
    for path in paths:
        inner = below(location := f"{source.root}/{path}", entry.path) or ""
        read = members.get(inner) if entry.is_folder else entry
        size = entry.real_size if read is entry else read and read.size
        with suppress(FileNotFoundError):
            status = os.stat(source.spool.only_copy_of(location))
            is_as_read = read and (status.st_size, status.st_mtime_ns) == (size, read.mtime_ns)
            if read and is_as_read and may_go(read.checksum or ""):
                going.append(path)
                keys += [removed.key_of_member(inner, read.checksum)] if entry.is_folder else []
    # Record these removals. Otherwise the folder's next version would leave the files out, as if
    # the sender had removed them.
    if keys:
        with db.write() as connection:
            removed.note(connection, entry.path, keys)
    source.spool.remove_only_copies(going)


def _test_of_checksums(
    db: Database, archive: OwnArchive | None, entry: Entry
) -> Callable[[str], bool]:
    """Returns a function that tells, by its checksum, whether a file of this entry may go."""
    if entry.state != FileState.ACQUIRED:
        return lambda checksum: entry.state in _GIVEN_UP
    with db.read() as connection:
        (product,) = products.load(
            connection, products.query.where(products.c.name == entry.product)
        )
    if product.sip_state in (SipState.DISMISSED, SipState.IGNORED):
        return lambda checksum: True
    if entry.key(is_reference=False) not in product.archived:
        return lambda checksum: False
    if archive is None:
        # An external ingest, such as REGARDS, cannot be checked, so trust its answer.
        return lambda checksum: True
    holds = archive.holdings(product.sip_id or "")

    def is_held(checksum: str) -> bool:
        try:
            return holds(checksum)
        except Unavailable:
            raise
        except Problem:
            return False

    return is_held

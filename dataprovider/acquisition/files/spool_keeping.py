"""Keeps a chain's spool within its bound, and empties it of what is archived."""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress

from sqlalchemy import select

from dataprovider import batches
from dataprovider.acquisition.files import only_copies
from dataprovider.acquisition.files.candidate import Candidate
from dataprovider.acquisition.files.entry import Entry, entries
from dataprovider.acquisition.files.fetching import NO_ROOM
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.session import Run
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.acquisition.workplace import OwnArchive, Workplace
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.names import below, folders_above
from dataprovider.plugins.arguments import File
from dataprovider.sources.server import ServerSource
from dataprovider.sources.spool import Spool, is_a_part, part_name

PATIENCE = 60  # seconds for which a full spool waits on an ingest that gives no answer
_DONE = (SipState.IGNORED, SipState.DELETED, SipState.DISMISSED)
_HELD_BACK = (SipState.NOT_SCHEDULED, SipState.NOT_SCHEDULED_INVALID, SipState.GENERATION_ERROR)


def fitting(
    run: Run, batch: list[Candidate], make_room: Callable[[], None]
) -> Iterator[list[Candidate]]:
    """The batch in parts, each when there is room for it. Files for which none comes must wait."""
    servers = Sources(run.config, run.name, run.stop).servers
    spools = {root: source.spool for root, source in servers.items()}
    wanted = [it for it in batch if it.file.root in servers and it.verdict is None]
    if others := [it for it in batch if it.file.root not in servers or it.verdict]:
        yield others
    while wanted:
        first = servers[wanted[0].file.root]
        part = _leading(run, spools, wanted)
        if len(part) < min(len(wanted), first.settings.connections):
            if not run.is_out_of_room:
                make_room()
            tidy(run.place, run.name, run.stop)
            part = _leading(run, spools, wanted)
        if not part:
            tidy(run.place, run.name, run.stop, to_make_room_for=wanted[0].entry)
            part = _leading(run, spools, wanted)
        if not part:
            is_too_large = wanted[0].file.size > first.spool.free_on_its_disk() > 0
            run.is_out_of_room = not is_too_large
            _put_off(run, first.spool, part := wanted[:1] if is_too_large else wanted)
        wanted = wanted[len(part) :]
        yield part
        run.tally.downloaded += sum(it.file.size for it in part)


def wait_for_the_archive(run: Run) -> None:
    """Until the chain has nothing under way, or nothing has moved for a while."""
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
    """A file that is larger than the bound goes alone."""
    used = sum(spool.used() for spool in spools.values())
    free = spools[wanted[0].file.root].free_on_its_disk()
    room, count = min(run.chain.spool - used, free), 0
    if sum(it.file.size for it in wanted) <= room:
        return wanted
    for candidate in wanted:
        lacking = candidate.file.size - (has := _bytes_in(spools[candidate.file.root], candidate))
        is_alone = not count and used == has and lacking <= free
        if (room := room - lacking) < 0 and lacking > 0 and not is_alone:
            break
        count += 1
    return wanted[:count]


def _bytes_in(spool: Spool, candidate: Candidate) -> int:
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


def tidy(
    place: Workplace, chain: str, stop: batches.Stop, to_make_room_for: Entry | None = None
) -> None:
    """Removes the copies that nothing needs. The caller holds the chain's lock.

    To make room, it also removes those that only wait, if they can be downloaded again.
    """
    db = place.db
    for root, source in Sources(place.config, chain, stop).servers.items():
        for paths in batches.batched([path for path, _ in source.spool.contents()]):
            folders = {f"{root}/{it}" for path in paths for it in folders_above(path)}
            found = _entries_at(db, chain, folders.union(f"{root}/{path}" for path in paths))
            found += _unfinished(db, chain)
            unneeded = _paths_but_those_of(_needed(db, found, keeps_the_waiting=True), root, paths)
            if to_make_room_for:
                busy = [*_needed(db, found, keeps_the_waiting=False), to_make_room_for]
                waiting = _paths_but_those_of(busy, root, paths) - unneeded
                unneeded |= _safe_to_drop(source, waiting)
            source.spool.remove(unneeded)
        only_copies.release(db, place.archive, chain, source)


def _paths_but_those_of(needed: Iterable[Entry], root: str, paths: list[str]) -> set[str]:
    kept = {path for entry in needed for path in _paths_of(entry, root)}
    return {path for path in paths if kept.isdisjoint((path, *folders_above(path)))}


def _safe_to_drop(source: ServerSource, paths: set[str]) -> set[str]:
    """Asks the server for each copy. One that it has lost becomes an only copy, and so is safe."""
    copies = {}
    for path in paths:
        with suppress(FileNotFoundError):
            status = os.stat(f"{source.spool.folder}/{path}")
            copies[path] = File.of(f"{source.root}/{path}", source.root, status)
    whole = {path: file for path, file in copies.items() if not is_a_part(file.name)}
    looks = source.look_again(whole.values())
    return paths - {path for path, it in whole.items() if isinstance(looks[it.location], OSError)}


def release(
    db: Database, config: Config, archive: OwnArchive | None, names: Collection[str]
) -> None:
    """Removes the copies of products that are done with them, unless another product needs one."""
    with db.read() as connection:
        own = entries.query.where(queries.among(connection, entries.c.product, names))
        found = entries.load(connection, own)
    by_root = defaultdict(set)
    for entry in found:
        if entry.chain in config.chains and entry.root in config.chain(entry.chain).remote_paths:
            by_root[entry.chain, entry.root].add(entry.path)
    for (chain, root), paths in by_root.items():
        source = Sources(config, chain, batches.current_stop()).servers[root]
        paths -= {it.path for it in _needed(db, _entries_at(db, chain, paths), True)}
        source.spool.remove(filter(None, (below(path, root) for path in paths)))
        only_copies.release(db, archive, chain, source)


def _entries_at(db: Database, chain: str, paths: Collection[str]) -> list[Entry]:
    with db.read() as connection:
        at_paths = entries.query.where(queries.among(connection, entries.c.path, paths))
        return [it for it in entries.load(connection, at_paths) if it.chain == chain]


def _unfinished(db: Database, chain: str) -> list[Entry]:
    """Those that may have a download to resume."""
    tried = (entries.c.chain == chain, entries.c.due.is_not(None))
    with db.read() as connection:
        return entries.load(
            connection,
            entries.query.where(*tried).order_by(entries.c.size.desc()).limit(batches.MOST_ITEMS),
        )


def _needed(db: Database, found: list[Entry], keeps_the_waiting: bool) -> Iterator[Entry]:
    with db.read() as connection:
        own = queries.among(connection, products.c.name, {it.product for it in found})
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
    """In the spool: its own, and that of its download."""
    path = below(entry.path, root) if entry.root == root else None
    part = part_name(entry.name, entry.size, entry.mtime_ns)
    return (path, os.path.join(os.path.dirname(path), part)) if path else ()

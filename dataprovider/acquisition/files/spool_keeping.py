"""Keeps a chain's spool within its bound, and empties it of what is archived."""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator

from sqlalchemy import select

from dataprovider import batches
from dataprovider.acquisition.files.candidate import Candidate
from dataprovider.acquisition.files.entry import Entry, entries
from dataprovider.acquisition.files.fetching import NO_ROOM
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.session import Run
from dataprovider.acquisition.sources.spool import Spool, part_name
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.names import below, folders_above, is_remote

PATIENCE = 60  # seconds for which a full spool waits on an ingest that gives no answer
_DONE = (SipState.IGNORED, SipState.DELETED, SipState.DISMISSED)
_HELD_BACK = (SipState.NOT_SCHEDULED, SipState.NOT_SCHEDULED_INVALID, SipState.GENERATION_ERROR)


def fitting(
    run: Run, batch: list[Candidate], make_room: Callable[[], None]
) -> Iterator[list[Candidate]]:
    """The batch in parts, each when there is room for it. Files for which none comes must wait."""
    spool = Spool(run.config, run.name)
    wanted = [it for it in batch if is_remote(it.file.root) and it.verdict is None]
    if others := [it for it in batch if not is_remote(it.file.root) or it.verdict]:
        yield others
    while wanted:
        part = _leading(run, spool, wanted)
        if len(part) < min(len(wanted), run.chain.remote_paths[wanted[0].file.root].connections):
            if not run.is_out_of_room:
                make_room()
            tidy(run.db, run.config, run.name)
            part = _leading(run, spool, wanted)
        if not part:
            tidy(run.db, run.config, run.name, keeps_the_waiting=False, but_for=wanted[0].entry)
            part = _leading(run, spool, wanted)
        if not part:
            is_too_large = wanted[0].file.size > spool.free_on_its_disk() > 0
            run.is_out_of_room = not is_too_large
            _put_off(run, spool, part := wanted[:1] if is_too_large else wanted)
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


def _leading(run: Run, spool: Spool, wanted: list[Candidate]) -> list[Candidate]:
    """A file that is larger than the bound goes alone."""
    used, free = spool.used(), spool.free_on_its_disk()
    room, count = min(run.chain.spool - used, free), 0
    if sum(it.file.size for it in wanted) <= room:
        return wanted
    for candidate in wanted:
        lacking = candidate.file.size - (has := _bytes_in(spool, candidate))
        is_alone = not count and used == has and lacking <= free
        if (room := room - lacking) < 0 and lacking > 0 and not is_alone:
            break
        count += 1
    return wanted[:count]


def _bytes_in(spool: Spool, candidate: Candidate) -> int:
    file = candidate.file
    if file.is_folder:
        return sum(size for _, size in spool.contents(file.root, f"{file.relative_path}/"))
    return file.size if spool.has(file) else spool.downloaded(file)


def _put_off(run: Run, spool: Spool, batch: list[Candidate]) -> None:
    if spool.free_on_its_disk() < batch[0].file.size:
        why = f"whose disk is nearly full: make room for {run.config.work_dir}"
    else:
        why = "which is full of products that are not archived yet. See to those, or raise `spool`"
    for candidate in batch:
        candidate.try_later(FileState.IN_PROGRESS, f"{NO_ROOM}, {why}")


def tidy(
    db: Database,
    config: Config,
    chain: str,
    keeps_the_waiting: bool = True,
    but_for: Entry | None = None,
) -> None:
    """For the holder of the chain's lock. What waits for another file can be fetched again."""
    spool = Spool(config, chain)
    for root in spool.folders:
        for paths in batches.batched([path for path, _ in spool.contents(root)]):
            folders = {f"{root}/{it}" for path in paths for it in folders_above(path)}
            found = _entries_at(db, chain, folders.union(f"{root}/{path}" for path in paths))
            found += _unfinished(db, chain) if keeps_the_waiting else []
            needed = [*_needed(db, found, keeps_the_waiting), *filter(None, [but_for])]
            kept = {path for it in needed for path in _paths_of(it, root)}
            spool.remove(root, [it for it in paths if kept.isdisjoint((it, *folders_above(it)))])


def release(db: Database, config: Config, names: Collection[str]) -> None:
    """For products that may be done with their files. Another may need one of the same."""
    with db.read() as connection:
        own = entries.query.where(queries.among(connection, entries.c.product, names))
        found = [it for it in entries.load(connection, own) if is_remote(it.root)]
    by_root = defaultdict(set)
    for entry in found:
        if entry.chain in config.chains and entry.root in config.chain(entry.chain).remote_paths:
            by_root[entry.chain, entry.root].add(entry.path)
    for (chain, root), paths in by_root.items():
        paths -= {it.path for it in _needed(db, _entries_at(db, chain, paths), True)}
        Spool(config, chain).remove(root, filter(None, (below(it, root) for it in paths)))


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
        is_waiting = keeps_the_waiting and entry.due is not None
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

"""What the files that the ledger has now are, here or on their servers."""

import errno
import os
import stat
from collections import defaultdict
from contextlib import suppress

from dataprovider.acquisition.files import vouching
from dataprovider.acquisition.files.entry import Entry
from dataprovider.acquisition.files.scan import PathScan
from dataprovider.acquisition.session import Run
from dataprovider.acquisition.sources.connection import Item, Sort
from dataprovider.acquisition.sources.originals import is_as_seen
from dataprovider.acquisition.sources.remote import Remote, stamp_of
from dataprovider.acquisition.sources.tree import NOTHING_THERE
from dataprovider.acquisition.states import FileState
from dataprovider.names import is_remote
from dataprovider.plugins.arguments import File

Look = File | OSError | None  # as it is, or why it is out of reach, or None if it has gone


def at(run: Run, known: list[Entry]) -> list[Look]:
    """One that the chain no longer takes has gone."""
    items: dict[str, Item | OSError | None] = {}
    for remote, own in _by_server(run, known):
        items |= remote.look_at_all([it.path for it in own if not it.is_folder])
    looks: list[Look] = []
    for entry in known:
        run.stop.check()
        if not is_configured(run, entry):
            looks.append(None)
        elif entry.path in items and not run.chain.files[entry.kind].folders:
            looks.append(_on_a_server(entry, items[entry.path]))
        else:
            looks.append(_look(run, entry))
    return looks


def with_news(run: Run, failed: list[Entry]) -> list[Entry]:
    """Those that have gone, which ends their failure, and those whose companions have changed."""
    endings = {kind: vouching.endings_of(run.chain, kind) for kind in {it.kind for it in failed}}
    gone, companions = set(), {}
    for entry in (it for it in failed if it.root not in run.chain.remote_paths):
        companions[entry.id] = vouching.companions_of(entry.path, endings[entry.kind])
        is_there = os.path.lexists(entry.path) or not (
            is_remote(entry.root) or os.path.isdir(entry.root)
        )
        gone |= set() if is_there else {entry.id}
    for remote, own in _by_server(run, failed):
        items = remote.look_at_all([it.path for it in own])
        gone |= {it.id for it in own if items[it.path] is None}
        for kind in (key for key in endings if endings[key]):
            with suppress(OSError):  # the scan reports it
                alike = [it for it in own if it.kind == kind and isinstance(items[it.path], Item)]
                found = vouching.on_the_server(remote, [it.path for it in alike], endings[kind])
                companions |= {it.id: vouching.as_noted(found[it.path]) for it in alike}
    return [
        it
        for it in failed
        if it.id in gone
        or (it.state == FileState.INVALID and companions.get(it.id) not in (None, it.companions))
    ]


def is_configured(run: Run, entry: Entry) -> bool:
    kind = run.chain.files.get(entry.kind)
    return kind is not None and entry.root in kind.roots


def _by_server(run: Run, known: list[Entry]) -> list[tuple[Remote, list[Entry]]]:
    by_root, paths = defaultdict(list), run.chain.remote_paths
    for entry in (it for it in known if it.root in paths):
        by_root[entry.root].append(entry)
    return [(Remote(paths[root], run.stop), own) for root, own in by_root.items()]


def _on_a_server(entry: Entry, item: Item | OSError | None) -> Look:
    if not isinstance(item, Item):
        return item
    seen = File(entry.path, entry.root, entry.size, entry.mtime_ns, entry.ctime_ns)
    if is_as_seen(item, seen):  # a look may be more precise than a listing
        return seen
    return File(entry.path, entry.root, *stamp_of(item)) if item.sort == Sort.FILE else None


def _look(run: Run, entry: Entry) -> Look:
    try:
        if run.chain.files[entry.kind].folders:
            return PathScan.of_entry(run.config, entry, run.stop).folder_at(entry.path)[0]
        if stat.S_ISREG((status := os.stat(entry.path)).st_mode):
            return File.of(entry.path, entry.root, status)
        raise FileNotFoundError(errno.ENOENT, "No such file")
    except OSError as error:
        if error.errno not in NOTHING_THERE:
            return error
        if settings := run.chain.remote_paths.get(entry.root):
            try:
                Remote(settings, run.stop).look(entry.path)  # which fails without the scan path
            except OSError as away:
                return away
            return None
        return None if os.path.isdir(entry.root) else error

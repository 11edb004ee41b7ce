"""Brings a batch from its servers into the spool, where it is examined as local files are."""

import errno
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TypeVar

from sqlalchemy import select

from dataprovider import batches
from dataprovider.acquisition.files import folder_reading, retiming, vouching
from dataprovider.acquisition.files.candidate import Candidate, undecided
from dataprovider.acquisition.files.inventory import inventory_of
from dataprovider.acquisition.files.scan import PathScan
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.sources.originals import is_as_seen
from dataprovider.acquisition.sources.remote import Remote, naming
from dataprovider.acquisition.sources.spool import Spool, part_name
from dataprovider.acquisition.states import FileState
from dataprovider.acquisition.workplace import Bench
from dataprovider.content import checksums
from dataprovider.errors import Problem, Unavailable
from dataprovider.names import below, is_remote, last_part
from dataprovider.plugins.arguments import File, Folder

T = TypeVar("T")
NO_ROOM = "waiting for room in the spool"


@contextmanager
def spooled(batch: list[Candidate], bench: Bench) -> Iterator[None]:
    """Within the block, each candidate that is on a server stands for its copy."""
    by_root = defaultdict(list)
    for candidate in batch if bench.chain.remote_paths else ():
        if is_remote(candidate.file.root):
            by_root[candidate.file.root].append(candidate)
    fetches = [_Fetch(bench, own) for own in by_root.values()]
    try:
        for fetch in fetches:
            fetch.bring_in()
        yield
    finally:
        for fetch in fetches:
            fetch.turn_back()


class _Fetch:
    """For candidates of one kind, in one scan path."""

    def __init__(self, bench: Bench, batch: list[Candidate]) -> None:
        entry = batch[0].entry
        self._bench, self._batch, self._root = bench, batch, entry.root
        self._stop = batches.Stop(bench.stop)
        self._remote = Remote(bench.chain.remote_paths[entry.root], self._stop)
        self._spool = Spool(bench.config, entry.chain)
        self._endings = vouching.endings_of(bench.chain, entry.kind)
        self._originals: list[tuple[Candidate, File]] = []
        self._companions: list[File] = []
        self._outage: ConnectionError | None = None

    def bring_in(self) -> None:
        folder_reading.hold_back_the_unfit(self._batch)
        try:
            self._fetch_companions()  # first, so that they vouch for no less than is downloaded
        except OSError as error:
            for candidate in undecided(self._batch):
                self._fail(candidate, error)
        if self._batch[0].file.is_folder:
            for candidate in undecided(self._batch):
                with self._failing(candidate):
                    self._fetch_folder(candidate)
        else:
            self._fetch_files(undecided(self._batch))
        for candidate in undecided(self._batch):
            with self._failing(candidate):
                self._turn_to_the_copy(candidate)

    def turn_back(self) -> None:
        folder = self._spool.folders[self._root]
        for candidate, original in self._originals:
            entry, candidate.file = candidate.entry, original
            entry.root, entry.path, entry.sample = original.root, original.location, None
            entry.size = original.size
            entry.mtime_ns = original.mtime_ns
            entry.ctime_ns = original.ctime_ns
            entry.outline = original.outline if isinstance(original, Folder) else None
            entry.error = entry.error and entry.error.replace(folder, self._root)
        self._spool.remove(self._root, (it.relative_path for it in self._companions))

    def _fetch_companions(self) -> None:
        locations = [it.file.location for it in undecided(self._batch)]
        found = vouching.on_the_server(self._remote, locations, self._endings)
        self._companions = list({it.location: it for own in found.values() for it in own}.values())

        def fetch(file: File) -> None:
            with suppress(FileNotFoundError):
                if self._spool.download(self._remote, file, ()) is not None:
                    self._spool.keep(file)

        self._in_parallel(fetch, self._companions)

    def _fetch_files(self, batch: list[Candidate]) -> None:
        def download(group: list[Candidate]) -> None:
            at_hand = self._read_ahead([it.file for it in group])
            for candidate in group:
                with self._failing(candidate):
                    self._download(candidate, candidate.file, at_hand)

        self._in_parallel(download, self._remote.in_groups(batch, lambda it: it.file.size))
        looks = self._remote.look_at_all([it.file.location for it in undecided(batch)])
        for candidate in undecided(batch):
            file, item = candidate.file, looks[candidate.file.location]
            with self._failing(candidate):
                if isinstance(item, OSError):
                    raise item
                if is_as_seen(item, file):
                    self._keep(candidate, file)
                else:
                    self._spool.drop_the_download(file)
                    candidate.look_again(self._bench.chain.settle)

    def _fetch_folder(self, candidate: Candidate) -> None:
        def download(group: list[File]) -> None:
            at_hand = self._read_ahead(group)
            for file in group:
                with naming(below(file.location, candidate.file.location) or ""):
                    self._download(candidate, file, at_hand)

        folder = candidate.file
        scan = PathScan.of_entry(self._bench.config, candidate.entry, self._stop)
        now, tree = scan.folder_at(folder.location)
        stamps = tree.files | tree.litter
        members = [File(f"{folder.location}/{it}", self._root, *stamps[it]) for it in stamps]
        if now.stamp == folder.stamp:
            self._clear_for(folder, members)
            self._take_from_the_archive(
                candidate, [it for it in members if not self._spool.has(it)]
            )
            self._in_parallel(download, self._remote.in_groups(members, lambda it: it.size))
            now, _ = scan.folder_at(folder.location)
        if now.stamp != folder.stamp:
            self._clear_for(folder, [it for it in members if self._spool.has(it)], with_parts=False)
            candidate.look_again(self._bench.chain.settle)
            return
        for file in members:
            self._keep(candidate, file)
        for inner in tree.folders:
            os.makedirs(
                self._spool.path_of(f"{folder.location}/{inner}", self._root), exist_ok=True
            )

    def _clear_for(self, folder: File, members: list[File], with_parts: bool = True) -> None:
        """Of all that an earlier look has left, and that is no longer in the folder."""
        wanted = {file.relative_path for file in members}
        for file in members if with_parts else ():
            name = part_name(file.name, file.size, file.mtime_ns)
            wanted.add(file.relative_path.removesuffix(file.name) + name)
        there = self._spool.contents(self._root, f"{folder.relative_path}/")
        self._spool.remove(self._root, [path for path, _ in there if path not in wanted])
        for inner, _, _ in os.walk(self._spool.path_of(folder.location, self._root), topdown=False):
            with suppress(OSError):
                os.rmdir(inner)

    def _take_from_the_archive(self, candidate: Candidate, members: list[File]) -> None:
        """Those that have not changed since the last version."""
        db, archive, acquired = self._bench.db, self._bench.archive, candidate.acquired
        if not (archive and acquired):
            return
        sip_id = db.scalar(select(products.c.sip_id).where(products.c.name == acquired.product))
        before = inventory_of(db, acquired).members if sip_id else {}
        pairs = ((file, before.get(below(file.location, acquired.path) or "")) for file in members)
        known = [
            retiming.Known(file, was.mtime_ns, acquired.seen_at, was.checksum)
            for file, was in pairs
            if was
            and was.size == file.size
            and not was.is_gone
            and not self._bench.chain.removes_sources
        ]
        same = retiming.unchanged(self._remote, known, [])
        open_archived = archive.opener(sip_id or "")
        for file, _, _, checksum in (it for it in known if it.file.location in same):
            try:
                if stream := open_archived(checksum or ""):
                    with stream:
                        self._spool.write(file, checksums.chunks(stream.read, self._stop))
            except Unavailable:
                raise
            except Problem:
                return  # the server has them too

    def _read_ahead(self, group: list[File]) -> dict[str, bytes]:
        """By location. What does not come is then asked for alone, which tells why."""
        wanted = [it for it in group if not self._spool.has(it)] if len(group) > 1 else []
        with suppress(OSError), self._minding_outages():
            return self._remote.read_small(wanted)
        return {}

    def _download(self, candidate: Candidate, file: File, at_hand: dict[str, bytes]) -> None:
        path = self._spool.path_of(file.location, file.root)
        algorithms = [self._bench.chain.checksum]
        if content := at_hand.get(file.location):
            candidate.hashed[path] = self._spool.take(file, content, algorithms)
        elif not self._spool.has(file):
            with self._minding_outages():
                candidate.hashed[path] = self._spool.download(self._remote, file, algorithms)

    @contextmanager
    def _minding_outages(self) -> Iterator[None]:
        """So that one time-out does for the batch."""
        if self._outage:
            raise self._outage
        try:
            yield
        except ConnectionError as error:
            self._outage = error if error.errno == errno.ETIMEDOUT else None
            raise

    def _keep(self, candidate: Candidate, file: File) -> None:
        """The second look has shown it to be unchanged."""
        path = self._spool.path_of(file.location, file.root)
        if candidate.hashed.get(path):
            self._spool.keep(file)
        elif path in candidate.hashed:
            self._spool.drop_the_download(file)
            reason = f"The server lists {file.size:,} bytes, and sends more or fewer"
            raise OSError(errno.EIO, reason, last_part(path))

    def _turn_to_the_copy(self, candidate: Candidate) -> None:
        original, entry = candidate.file, candidate.entry
        self._originals.append((candidate, original))
        entry.path = self._spool.path_of(original.location, self._root)
        entry.root = self._spool.folders[self._root]
        if original.is_folder:
            scan = PathScan.of_entry(self._bench.config, entry, self._stop)
            candidate.file = scan.folder_at(entry.path)[0]
        else:
            candidate.file = File.of(entry.path, entry.root, os.stat(entry.path))

    def _in_parallel(self, work: Callable[[T], None], items: list[T]) -> None:
        with ThreadPoolExecutor(self._remote.connections) as threads:
            started = [threads.submit(work, item) for item in items]
            try:
                for future in started:
                    future.result()
            except BaseException as error:
                if not isinstance(error, Exception):
                    self._stop.set()
                threads.shutdown(cancel_futures=True)
                raise

    @contextmanager
    def _failing(self, candidate: Candidate) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._fail(candidate, error)

    def _fail(self, candidate: Candidate, error: OSError) -> None:
        """What has come of it is kept, and the next try goes on from there."""
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            candidate.try_later(FileState.IN_PROGRESS, f"{NO_ROOM}, whose disk is full")
        elif isinstance(error, FileNotFoundError):
            candidate.look_again(self._bench.chain.settle)  # which tells whether it has gone
        else:
            candidate.try_later(FileState.ERROR, f"cannot be downloaded: {error.strerror or error}")

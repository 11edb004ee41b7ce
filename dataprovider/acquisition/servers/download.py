"""Downloads a batch of files into the spool, where they are examined as local files are.

A candidate's entry keeps the server's path and times throughout. Its `download` is the copy that is
read. A file is first written to a temporary "part". The part becomes the copy once a second look at
the server shows that the file has not changed.
"""

import errno
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar

from sqlalchemy import select

from dataprovider import batches
from dataprovider.acquisition.context import ChainContext
from dataprovider.acquisition.folders import read_folders
from dataprovider.acquisition.folders.inventory import inventory_of
from dataprovider.acquisition.folders.summary import WholeFolders
from dataprovider.acquisition.folders.tree import Tree, naming
from dataprovider.acquisition.ledger.candidate import Candidate, undecided
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.servers import clock_shifts
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.states import FileState
from dataprovider.acquisition.validation import companions
from dataprovider.content import checksums
from dataprovider.errors import Problem, Unavailable
from dataprovider.names import below
from dataprovider.plugins.arguments import File
from dataprovider.sources import download
from dataprovider.sources.disk import Disk
from dataprovider.sources.server import ServerSource
from dataprovider.sources.source import Item, Look, Sort
from dataprovider.sources.spool import part_name

T = TypeVar("T")
NO_ROOM = "waiting for room in the spool"
_READ_TOGETHER = 256  # One connection asks for this many small files at a time.


@contextmanager
def spooled(batch: list[Candidate], context: ChainContext) -> Iterator[None]:
    """Gives each candidate that is on a server its download, or else a verdict.

    Companions are downloaded too, and are removed from the spool when the block ends.
    """
    stop, fetches = batches.Stop(context.stop), []
    for root, source in Sources(context.config, batch[0].entry.chain, stop).servers.items():
        if own := [candidate for candidate in batch if candidate.file.root == root]:
            fetches.append(_Fetch(context, source, stop, own))
    try:
        for fetch in fetches:
            fetch.bring_in()
        yield
    finally:
        for fetch in fetches:
            fetch.drop_the_companions()


class _Fetch:
    """The downloads for candidates of one kind, in one scan path."""

    def __init__(
        self,
        context: ChainContext,
        source: ServerSource,
        stop: batches.Stop,
        batch: list[Candidate],
    ) -> None:
        self._context, self._source, self._stop, self._batch = context, source, stop, batch
        self._spool, self._root = source.spool, source.root
        self._chain, self._kind = batch[0].entry.chain, batch[0].entry.kind
        self._companions: list[File] = []
        # This has the checksums of each file that is downloaded but still in its part, by location.
        self._in_parts: dict[str, dict[str, str]] = {}
        self._outage: ConnectionError | None = None

    def bring_in(self) -> None:
        read_folders.hold_back_the_unfit(self._batch)
        try:
            # Download the companions first, so that every file is downloaded after the marker or
            # checksum file that says it is complete.
            self._fetch_companions()
        except OSError as error:
            for candidate in undecided(self._batch):
                self._fail(candidate, error)
        if self._batch[0].file.is_folder:
            for candidate in undecided(self._batch):
                with self._failing(candidate):
                    self._fetch_folder(candidate)
        else:
            self._fetch_files(undecided(self._batch))

    def drop_the_companions(self) -> None:
        self._spool.remove(file.relative_path for file in self._companions)

    def _fetch_companions(self) -> None:
        def fetch(file: File) -> None:
            with suppress(FileNotFoundError):
                self._spool.write(file, self._source.read(file.location, 0, file.size))

        locations = [candidate.file.location for candidate in undecided(self._batch)]
        endings = companions.endings_of(self._context.chain, self._kind)
        found = companions.companions_at(self._source, locations, endings)
        self._companions = [File(path, self._root, *item.stamp) for path, item in found.items()]
        self._in_parallel(fetch, self._companions)

    def _fetch_files(self, batch: list[Candidate]) -> None:
        def fetch(group: list[Candidate]) -> None:
            at_hand = self._read_ahead([candidate.file for candidate in group])
            for candidate in group:
                with self._failing(candidate):
                    self._download(candidate.file, at_hand)

        self._in_parallel(fetch, self._in_groups(batch, lambda candidate: candidate.file.size))
        looks = self._source.look_at_all([candidate.file for candidate in undecided(batch)])
        for candidate in undecided(batch):
            with self._failing(candidate):
                if self._conclude(candidate, candidate.file, looks[candidate.file.location]):
                    path = self._spool.path_of(candidate.file.location)
                    candidate.read_from(File.of(path, self._spool.folder, os.stat(path)))
                else:
                    candidate.look_again(self._context.chain.settle)

    def _fetch_folder(self, candidate: Candidate) -> None:
        """Downloads a folder's files. The folder is postponed if it has changed since the scan."""

        def fetch(group: list[File]) -> None:
            at_hand = self._read_ahead(group)
            for file in group:
                with naming(below(file.location, folder.location) or ""):
                    self._download(file, at_hand)

        folder = candidate.file
        whole = WholeFolders(self._context.config, self._chain, self._kind, self._root)
        look = partial(whole.folder_at, self._source, folder.location, self._stop)
        now, tree = look()
        if now.stamp != folder.stamp:
            candidate.look_again(self._context.chain.settle)
            return
        members = self._members_of(folder, tree)
        self._clear_for(folder, members)
        self._take_from_the_archive(
            candidate, [file for file in members if not self._spool.has(file)]
        )
        try:
            self._in_parallel(fetch, self._in_groups(members, lambda file: file.size))
        except OSError:
            # Some servers remove a file once it has been downloaded, so keep the files that did
            # arrive.
            with suppress(OSError):
                self._conclude_members(candidate, members, Tree())
            raise
        try:
            now, after = look()
        except FileNotFoundError:
            after = Tree()
        if self._conclude_members(candidate, members, after):
            now, _ = look()
        if now.stamp != folder.stamp:
            candidate.look_again(self._context.chain.settle)
            return
        for inner in tree.folders:
            os.makedirs(self._spool.path_of(f"{folder.location}/{inner}"), exist_ok=True)
        copy = self._spool.path_of(folder.location)
        candidate.read_from(whole.folder_at(Disk(self._spool.folder), copy, self._stop)[0])

    def _members_of(self, folder: File, tree: Tree) -> list[File]:
        stamps = tree.files | tree.litter
        return [File(f"{folder.location}/{path}", self._root, *stamps[path]) for path in stamps]

    def _conclude_members(self, candidate: Candidate, members: list[File], after: Tree) -> bool:
        """Turns the parts of a folder's files into copies. `after` is the folder's second listing.

        Returns True if that listing is empty or lacks a downloaded file. The caller must then list
        the folder again, since the source also lists the downloads that the server has lost.
        """
        listed = {
            file.location: Item(file.name, Sort.FILE, file.size, file.mtime_ns, file.ctime_ns)
            for file in self._members_of(candidate.file, after)
        }
        downloaded = [file for file in members if file.location in self._in_parts]
        missing = [file for file in downloaded if file.location not in listed]
        looks = listed | self._source.look_at_all(missing)
        for file in downloaded:
            with naming(below(file.location, candidate.file.location) or ""):
                self._conclude(candidate, file, looks[file.location])
        return bool(missing) or not after.files

    def _clear_for(self, folder: File, members: list[File]) -> None:
        """Removes from the spool any earlier downloads that are not among the folder's members."""
        wanted = {file.relative_path for file in members}
        for file in members:
            name = part_name(file.name, file.size, file.mtime_ns)
            wanted.add(file.relative_path.removesuffix(file.name) + name)
        there = self._spool.contents(f"{folder.relative_path}/")
        self._spool.remove([path for path, _ in there if path not in wanted])
        for inner, _, _ in os.walk(self._spool.path_of(folder.location), topdown=False):
            with suppress(OSError):
                os.rmdir(inner)

    def _take_from_the_archive(self, candidate: Candidate, members: list[File]) -> None:
        """Copies the files that are unchanged since the last version from archive to spool.

        Those files then need no download.
        """
        db, archive, acquired = self._context.db, self._context.archive, candidate.acquired
        if not (archive and acquired) or self._context.chain.removes_sources:
            return
        sip_id = db.scalar(select(products.c.sip_id).where(products.c.name == acquired.product))
        before = inventory_of(db, acquired).members if sip_id else {}
        known = []
        for file in members:
            was = before.get(below(file.location, acquired.path) or "")
            if was and was.size == file.size and not was.is_gone:
                known.append(clock_shifts.Known(file, was.mtime_ns, acquired.seen_at, was.checksum))
        unchanged = clock_shifts.unchanged(self._source, known, [])
        open_archived = archive.opener(sip_id or "")
        for file, _, _, checksum in known:
            try:
                if file.location in unchanged and (stream := open_archived(checksum or "")):
                    with stream:
                        self._spool.write(file, checksums.chunks(stream.read, self._stop))
            except Unavailable:
                raise
            except Problem:
                return  # The archive cannot supply the files, so they will be downloaded.

    def _in_groups(self, items: list[T], size_of: Callable[[T], int]) -> list[list[T]]:
        """Groups the small files that one connection can read together. Larger ones go alone."""
        largest = self._source.largest_read_together
        small = [item for item in items if size_of(item) <= largest]
        alone = [[item] for item in items if size_of(item) > largest]
        return [*alone, *batches.batched(small, _READ_TOGETHER)]

    def _read_ahead(self, group: list[File]) -> dict[str, bytes]:
        """Reads a group of small files at once, and returns their contents by location.

        A file that is missing from the result is downloaded separately by `_download`.
        """
        wanted = [file for file in group if not self._spool.has(file)] if len(group) > 1 else []
        with suppress(OSError), self._minding_outages():
            return self._source.read_small(wanted)
        return {}

    def _download(self, file: File, at_hand: dict[str, bytes]) -> None:
        """Writes a file to its part and hashes it, unless the spool has a copy already.

        `at_hand` has the contents that `_read_ahead` returned.
        """
        hasher = partial(
            self._context.config.quick_checks.checksums_of,
            algorithms=[self._context.chain.checksum],
            size=file.size,
        )
        if (content := at_hand.get(file.location)) is not None:
            self._in_parts[file.location] = hasher(self._spool.writing(file, [content]))
        elif not self._spool.has(file):
            with self._minding_outages():
                self._in_parts[file.location] = download.into_its_part(self._source, file, hasher)

    def _conclude(self, candidate: Candidate, file: File, now: Look) -> bool:
        """Turns a file's part into its copy, and returns whether the file is as the scan saw it.

        `now` is the result of a look at the server after the download.
        """
        if found := self._in_parts.pop(file.location, None):
            if is_kept := download.conclude(self._source, file, found, now):
                candidate.hashed[self._spool.path_of(file.location)] = found
            return is_kept
        if isinstance(now, OSError):
            raise now
        item = now or self._source.rescue(file)
        return item is not None and self._source.is_as_seen(item, file)

    @contextmanager
    def _minding_outages(self) -> Iterator[None]:
        """Remembers a time-out, and raises it at once for the rest of the batch's downloads.

        A dead server then costs one time-out for the batch, and not one for each file.
        """
        if self._outage:
            raise self._outage
        try:
            yield
        except ConnectionError as error:
            self._outage = error if error.errno == errno.ETIMEDOUT else None
            raise

    def _in_parallel(self, work: Callable[[T], None], items: list[T]) -> None:
        with ThreadPoolExecutor(self._source.settings.connections) as threads:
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
        """Schedules a retry. The bytes that have arrived are kept, so that the retry can resume."""
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            candidate.try_later(FileState.IN_PROGRESS, f"{NO_ROOM}, whose disk is full")
        elif isinstance(error, FileNotFoundError) and not self._is_still_there(candidate.file):
            # The file seems to have gone or changed. The next look will show which.
            candidate.look_again(self._context.chain.settle)
        else:
            candidate.try_later(FileState.ERROR, f"cannot be downloaded: {error.strerror or error}")

    def _is_still_there(self, file: File) -> bool:
        """Returns whether the server still lists, unchanged, a file that it would not send."""
        with suppress(OSError):
            item = self._source.look(file.location)
            return item is not None and self._source.is_as_seen(item, file)
        return False

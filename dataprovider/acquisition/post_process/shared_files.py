"""Finds out whether another chain, or another product of the same chain, still needs a file.

A "taker" is a scan path of one kind of file, in any chain, that may take the same file. A taker is
"done with" the file once it has archived it, or has decided never to.
"""

import os
from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

from dataprovider import places
from dataprovider.acquisition import control
from dataprovider.acquisition.folders.inventory import Member, inventory_of
from dataprovider.acquisition.folders.stray_names import is_litter
from dataprovider.acquisition.ledger.entry import Entry, entries
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.scan import since
from dataprovider.acquisition.scan.scan import PathScan
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.batches import Stop
from dataprovider.clock import NANOSECONDS
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.names import below
from dataprovider.plugins.arguments import ProductFile


class _Taker(NamedTuple):
    """One scan path of one kind of file."""

    date: since.SinceDate
    real_root: str


class OtherTakers:
    """Answers for the files of one batch of one chain, and caches what it looks up.

    An inactive or paused chain counts as a taker too, because it may still be run.
    """

    def __init__(self, db: Database, config: Config, chain: str, stop: Stop) -> None:
        self._db, self._config, self._chain, self._stop = db, config, chain, stop
        self._real = cache(places.identity)
        self._sources_of = cache(lambda name: Sources(config, name, stop))
        self._last_folder: tuple[object, dict[str, Member] | None] | None = None

    def who_wants(self, product: str, file: ProductFile) -> str | None:
        """Returns the name of a chain that still needs this file of `product`, or else None."""
        for date, path in self._paths_of(file):
            if (date.chain, date.kind, date.path) == (
                self._chain,
                file.kind,
                file._original.source.root,
            ):
                continue
            kind = self._config.chain(date.chain).files[date.kind]
            if folder := kind.folder_around(date.path, path):
                if self._wants_as_a_part(date, folder, path, product, file):
                    return date.chain
            elif kind.may_take(date.path, path) and self._wants(date, path, product, file):
                return date.chain
        return None

    def folders_around(self, file: ProductFile) -> Iterator[tuple[str, str]]:
        """Yields each folder around the file that some chain takes whole.

        Each result is the folder's real path, and the file's path inside the folder.
        """
        for date, path in self._paths_of(file):
            kind = self._config.chain(date.chain).files[date.kind]
            if folder := kind.folder_around(date.path, path):
                yield self._real(folder), below(path, folder) or ""

    def _scan_of(self, date: since.SinceDate) -> PathScan:
        return PathScan(self._config, date, self._stop, self._sources_of(date.chain)[date.path])

    def _paths_of(self, file: ProductFile) -> Iterator[tuple[since.SinceDate, str]]:
        """Yields each scan path that contains the file, with the file's path as seen from there."""
        real = f"{self._real(os.path.dirname(file._original.location))}/{file.name}"
        for date, real_root in self._takers:
            if relative := below(real, real_root):
                yield date, os.path.join(date.path, relative)

    @cached_property
    def _takers(self) -> list[_Taker]:
        return [
            _Taker(date, self._real(date.path))
            for name, chain in self._config.chains.items()
            for date in since.dates_of(self._db, name, chain)
        ]

    def _wants(self, date: since.SinceDate, path: str, product: str, file: ProductFile) -> bool:
        """Returns whether a taker's scan takes the file, and the taker is not done with it.

        If the scan fails, the file is assumed to be wanted.
        """
        if self._config.chain(date.chain).files[date.kind].scan.needs("scan"):
            return not self._has_caught_up(date.chain, file)
        scan = self._scan_of(date)
        if not any(found.location == path for found in scan.files([path])):
            return bool(scan.notes.problems)
        own = (
            entry
            for entry in self._entries(date, path)
            if not entry.checksum or file._has_checksum(entry.checksum)
        )
        return not any(self._is_done_with(entry, product) for entry in own)

    def _wants_as_a_part(
        self, date: since.SinceDate, folder: str, path: str, product: str, file: ProductFile
    ) -> bool:
        """Returns whether a taker of whole folders has yet to archive this file of `folder`."""
        key = (date.chain, date.kind, folder, product)
        # The files of a folder are asked about one after another, so cache the last folder.
        if self._last_folder is None or self._last_folder[0] != key:
            self._last_folder = key, self._archived_of(date, folder, product)
        if (archived := self._last_folder[1]) is None:
            return False
        member = archived.get(inner := below(path, folder) or "")
        return (
            not file._has_checksum(member.checksum)
            if member
            else not (archived and is_litter(inner))
        )

    def _archived_of(
        self, date: since.SinceDate, folder: str, product: str
    ) -> dict[str, Member] | None:
        """Returns the files of a folder that a taker is done with, by their paths in the folder.

        The result is empty if the taker is not done, or if its scan fails. It is None if the taker
        does not take the folder, or has skipped or dismissed it.
        """
        scan = self._scan_of(date)
        if not any(found.location == folder for found in scan.files([folder])):
            return {} if scan.notes.problems else None
        for entry in self._entries(date, folder):
            if self._is_done_with(entry, product):
                is_skipped = entry.state in (FileState.SKIPPED, FileState.DISMISSED)
                return None if is_skipped else inventory_of(self._db, entry).members
        return {}

    def _entries(self, date: since.SinceDate, path: str) -> list[Entry]:
        with self._db.read() as connection:
            known = entries.load(connection, entries.query.where(entries.c.path == path))
        return [entry for entry in known if (entry.chain, entry.kind) == (date.chain, date.kind)]

    def _is_done_with(self, entry: Entry, own_product: str) -> bool:
        if entry.state != FileState.ACQUIRED:
            return entry.state in (FileState.SKIPPED, FileState.DISMISSED, FileState.WITHDRAWN)
        if entry.product == own_product:
            return True
        with self._db.read() as connection:
            (other,) = products.load(
                connection, products.query.where(products.c.name == entry.product)
            )
        if other.sip_state in (SipState.IGNORED, SipState.DELETED, SipState.DISMISSED):
            return True
        # A product that only waits for another chain counts as done. Otherwise two chains could
        # wait for each other for ever.
        has_plugins_to_run = (
            other.awaits_post_processing and not other.keeps_sources_for_another_chain
        )
        is_busy = other.error or (has_plugins_to_run and other.chain != self._chain)
        return entry.key(is_reference=False) in other.archived and not is_busy

    def _has_caught_up(self, chain: str, file: ProductFile) -> bool:
        """Returns whether a chain has scanned since the file changed, and has finished its work.

        This is for a chain whose scan plugin reads files to make other files. Its ledger has no
        entry for the file that was read, so only the state of the whole chain can tell.
        """
        if chain == self._chain:
            return True
        state = control.states(self._db)[chain]
        has_looked = not state.scanning and (state.last_run or 0) > file.ctime_ns / NANOSECONDS
        done = (SipState.INGESTED, SipState.IGNORED, SipState.DELETED, SipState.DISMISSED)
        unfinished = products.c.sip_state.in_(
            [sip_state for sip_state in SipState if sip_state not in done]
        )
        is_idle = not queries.count(self._db, TrackedProduct, products.c.chain == chain, unfinished)
        return has_looked and is_idle and not state.problems

"""Whether a file is still wanted by another chain, or by another product of the same one."""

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
    """Made for one batch of one chain. An inactive or paused chain may still be run, and counts."""

    def __init__(self, db: Database, config: Config, chain: str, stop: Stop) -> None:
        self._db, self._config, self._chain, self._stop = db, config, chain, stop
        self._real = cache(places.identity)
        self._sources_of = cache(lambda name: Sources(config, name, stop))
        self._last_folder: tuple[object, dict[str, Member] | None] | None = None

    def who_wants(self, product: str, file: ProductFile) -> str | None:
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
        """The folders that any chain takes whole and that hold the file, with its path in each."""
        for date, path in self._paths_of(file):
            kind = self._config.chain(date.chain).files[date.kind]
            if folder := kind.folder_around(date.path, path):
                yield self._real(folder), below(path, folder) or ""

    def _scan_of(self, date: since.SinceDate) -> PathScan:
        return PathScan(self._config, date, self._stop, self._sources_of(date.chain)[date.path])

    def _paths_of(self, file: ProductFile) -> Iterator[tuple[since.SinceDate, str]]:
        """Each scan path that it lies in, and its path by that one."""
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
        if self._config.chain(date.chain).files[date.kind].scan.needs("scan"):
            return not self._has_caught_up(date.chain, file)
        scan = self._scan_of(date)
        if not any(found.location == path for found in scan.files([path])):
            return bool(scan.notes.problems)
        own = (
            it
            for it in self._entries(date, path)
            if not it.checksum or file._has_checksum(it.checksum)
        )
        return not any(self._is_done_with(entry, product) for entry in own)

    def _wants_as_a_part(
        self, date: since.SinceDate, folder: str, path: str, product: str, file: ProductFile
    ) -> bool:
        key = (date.chain, date.kind, folder, product)
        if self._last_folder is None or self._last_folder[0] != key:  # its files come together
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
        """The files of a folder that its taker is done with. None if it does not take it."""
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
        return [it for it in known if (it.chain, it.kind) == (date.chain, date.kind)]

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
        # One that in turn only waits for us is done, or both would wait for ever.
        has_plugins_to_run = (
            other.awaits_post_processing and not other.keeps_sources_for_another_chain
        )
        is_busy = other.error or (has_plugins_to_run and other.chain != self._chain)
        return entry.key(is_reference=False) in other.archived and not is_busy

    def _has_caught_up(self, chain: str, file: ProductFile) -> bool:
        """Its scan plugin reads files to make others, so its ledger does not list this one."""
        if chain == self._chain:
            return True
        state = control.states(self._db)[chain]
        has_looked = not state.scanning and (state.last_run or 0) > file.ctime_ns / NANOSECONDS
        done = (SipState.INGESTED, SipState.IGNORED, SipState.DELETED, SipState.DISMISSED)
        unfinished = products.c.sip_state.in_([it for it in SipState if it not in done])
        is_idle = not queries.count(self._db, TrackedProduct, products.c.chain == chain, unfinished)
        return has_looked and is_idle and not state.problems

"""A folder's files as they are now, with what earlier looks have learnt of them."""

from collections.abc import Callable, Set
from dataclasses import replace
from functools import cached_property, partial
from typing import BinaryIO

from sqlalchemy import select

from dataprovider import batches
from dataprovider.acquisition.files import clearings
from dataprovider.acquisition.files.candidate import Candidate
from dataprovider.acquisition.files.inventory import Inventory, Member, inventory_of
from dataprovider.acquisition.files.measuring import measure
from dataprovider.acquisition.files.tree import innermost
from dataprovider.acquisition.files.whole_folders import WholeFolders
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.session import MOST_NAMED
from dataprovider.acquisition.workplace import Bench
from dataprovider.content import checksums
from dataprovider.names import folders_above
from dataprovider.plugins.arguments import ProductFile
from dataprovider.sources.disk import Disk
from dataprovider.sources.source import NOTHING_THERE


class Changing(Exception):
    """The folder is no longer as the scan found it."""


class Stock:
    def __init__(self, bench: Bench, candidate: Candidate) -> None:
        self._bench, self._candidate, self._folder = bench, candidate, candidate.local
        entry, path = candidate.entry, self._folder.location
        whole = WholeFolders(bench.config, entry.chain, entry.kind, entry.root)
        self._look = partial(whole.folder_at, Disk(self._folder.root), path, bench.stop)
        # This must be asked before the look. A download was looked at earlier, and its path in the
        # spool has no clearings, so all of its folder's count as news.
        self._last_clearing = clearings.last_over(bench.db, path)
        now, self.tree = self._look()
        if now.stamp != self._folder.stamp:
            raise Changing
        self.before = inventory_of(bench.db, candidate.acquired)
        self._attempted = (
            Inventory.from_bytes(candidate.entry.inventory).members
            or inventory_of(bench.db, candidate.earlier).members
        )
        self.members: dict[str, Member] = {}
        for path in (*self.tree.files, *(self.tree.litter.keys() & self.before.members.keys())):
            self.take(path)
        self._add_what_we_removed()

    def take(self, path: str) -> None:
        """A file is read again only if its size or its times have changed."""
        stamp = self.tree.files.get(path) or self.tree.litter[path]
        old = self.before.members.get(path)
        known = (it for it in (self._attempted.get(path), old) if it and it.checksum)
        member = next((replace(it) for it in known if it.stamp == stamp), None) or Member(*stamp)
        member.listed_by, member.is_gone = old.listed_by if old else None, False
        self.members[path] = member

    def _add_what_we_removed(self) -> None:
        absent = {path: it for path, it in self.before.members.items() if path not in self.members}
        # Asked after the look, as a clearing is written down before it removes anything.
        path = self._candidate.entry.path
        ours = clearings.removed_since(self._bench.db, path, self.before.last_clearing)
        self.has_come_back = any(
            self.before.members[path].is_gone
            or (self._is_cleared(path, ours) and it.stamp != self.before.members[path].stamp)
            for path, it in self.members.items()
            if path in self.before.members
        )
        is_delivered_anew = (
            self.has_come_back or not self.members.keys() <= self.before.members.keys()
        )
        if is_delivered_anew and self._bench.chain.files[self._candidate.entry.kind].whole:
            return
        folders = set(self.tree.folders)
        for path, member in absent.items():
            is_displaced = path in folders or not self.tree.files.keys().isdisjoint(
                folders_above(path)
            )
            if (member.is_gone or self._is_cleared(path, ours)) and not is_displaced:
                self.members[path] = replace(member, is_gone=True)

    def _is_cleared(self, path: str, keys: Set[str]) -> bool:
        known = (self.before.members[path].checksum, None) if keys else ()
        return any(clearings.key_of_member(path, checksum) in keys for checksum in known)

    def gone(self) -> list[str]:
        return [path for path, member in self.members.items() if member.is_gone]

    def empty_folders(self) -> list[str]:
        cleared = self.before.empty_folders if self.gone() else []
        own = (it for it in cleared if self.members.keys().isdisjoint([it, *folders_above(it)]))
        return innermost([*self.tree.own_folders(), *own], list(self.members))

    @cached_property
    def archived_as(self) -> str | None:
        """The SIP id of its product's latest version, if the archive still has that."""
        acquired = self._candidate.acquired
        query = select(products.c.archived, products.c.sip_id)
        found = self._bench.db.rows(query.where(products.c.name == (acquired and acquired.product)))
        return next((sip_id for keys, sip_id in found if keys), None)

    def file(self, path: str) -> ProductFile:
        member, location = self.members[path], f"{self._folder.location}/{path}"
        file = ProductFile(location, self._folder.root, *member.stamp)
        if member.is_gone:
            file.checksum, file._open_archived = member.checksum or "", self._opener
        return file

    @cached_property
    def _opener(self) -> Callable[[str], BinaryIO | None] | None:
        archive = self._bench.archive
        return archive.opener(self.archived_as) if archive and self.archived_as else None

    def read(self, algorithms_for: Callable[[str], Set[str]]) -> None:
        """Each file that lacks one of its checksums, once for all of them."""

        def read_one(path: str) -> None:
            self._bench.stop.check()
            member = self.members[path]
            old, wanted = self.before.members.get(path), set(algorithms_for(path))
            if not member.checksum:  # unchanged bytes keep the checksum that they have
                wanted.add(own := self._candidate.algorithm or self._bench.chain.checksum)
                was = old.checksum if old and old.size == member.size else None
                wanted |= {checksums.algorithm_of(was)} if was else set()
            if lacking := [it for it in wanted if not member.checksum_by(it)]:
                found = (member.checksums or {}) | self._checksums(path, lacking)
                if not member.checksum:
                    is_same = was and found[checksums.algorithm_of(was)] == was
                    member.checksum = found.pop(
                        checksums.algorithm_of(was) if was and is_same else own
                    )
                member.checksums = found or None

        batches.for_each(
            list(self.members), read_one, lambda it: self.members[it].size >= batches.LARGE_FILE
        )
        if self._look()[0].stamp != self._folder.stamp:
            raise Changing

    def _checksums(self, path: str, algorithms: list[str]) -> dict[str, str]:
        member, kind = self.members[path], self._bench.chain.files[self._candidate.entry.kind]
        if member.is_gone:
            with self.file(path).open() as stream:
                return checksums.checksums_of(checksums.chunks(stream.read), algorithms)
        try:
            known = self._candidate.hashed.get((file := self.file(path)).location)
            measured = measure(file, kind, algorithms, self._bench, known)
        except OSError as error:
            if error.errno not in NOTHING_THERE:
                raise
            measured = None
        if measured is None:
            raise Changing
        member.mime_type, member.dimensions = measured.mime_type, measured.dimensions
        return measured.checksums

    def left_out(self) -> list[str]:
        return sorted([*self.tree.others, *(self.tree.litter.keys() - self.members.keys())])

    def inventory(self, checked: str | None) -> Inventory:
        left_out = self.left_out()[:MOST_NAMED]
        return Inventory(self.members, self.empty_folders(), left_out, checked, self._last_clearing)

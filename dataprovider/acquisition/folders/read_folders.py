"""A folder's files as they are now, with what earlier looks have learnt of them.

Reads folders that are taken whole, and judges each by its manifests.
"""

from collections import Counter
from collections.abc import Callable, Set
from dataclasses import replace
from functools import cached_property, partial
from typing import BinaryIO

from sqlalchemy import select

from dataprovider import batches
from dataprovider.acquisition.context import ChainContext
from dataprovider.acquisition.folders import removed, tree
from dataprovider.acquisition.folders.inventory import Inventory, Member, inventory_of
from dataprovider.acquisition.folders.manifests import Expectations
from dataprovider.acquisition.folders.summary import WholeFolders
from dataprovider.acquisition.folders.tree import innermost
from dataprovider.acquisition.ledger.candidate import Candidate, Verdict, undecided
from dataprovider.acquisition.ledger.entry import FolderRemarks
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.run import MOST_NAMED
from dataprovider.acquisition.states import FileState
from dataprovider.acquisition.validation.checksum import measure
from dataprovider.content import checksums
from dataprovider.errors import Problem, Unavailable
from dataprovider.names import as_text, first_few, folders_above
from dataprovider.plugins.arguments import Folder, ProductFile
from dataprovider.sources import writers
from dataprovider.sources.disk import Disk
from dataprovider.sources.source import NOTHING_THERE

_MOST_MISSING, _MOST_WRONG = 1000, 100  # that are named


class Changing(Exception):
    """The folder is no longer as the scan found it."""


class Stock:
    def __init__(self, context: ChainContext, candidate: Candidate) -> None:
        self._context, self._candidate, self._folder = context, candidate, candidate.local
        entry, path = candidate.entry, self._folder.location
        whole = WholeFolders(context.config, entry.chain, entry.kind, entry.root)
        self._look = partial(whole.folder_at, Disk(self._folder.root), path, context.stop)
        # This must be asked before the look. A download was looked at earlier, and its path in the
        # spool has no clearings, so all of its folder's count as news.
        self._last_clearing = removed.last_over(context.db, path)
        now, self.tree = self._look()
        if now.stamp != self._folder.stamp:
            raise Changing
        self.before = inventory_of(context.db, candidate.acquired)
        self._attempted = (
            Inventory.from_bytes(candidate.entry.inventory).members
            or inventory_of(context.db, candidate.earlier).members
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
        ours = removed.removed_since(self._context.db, path, self.before.last_clearing)
        self.has_come_back = any(
            self.before.members[path].is_gone
            or (self._is_cleared(path, ours) and it.stamp != self.before.members[path].stamp)
            for path, it in self.members.items()
            if path in self.before.members
        )
        is_delivered_anew = (
            self.has_come_back or not self.members.keys() <= self.before.members.keys()
        )
        if is_delivered_anew and self._context.chain.files[self._candidate.entry.kind].whole:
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
        return any(removed.key_of_member(path, checksum) in keys for checksum in known)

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
        found = self._context.db.rows(
            query.where(products.c.name == (acquired and acquired.product))
        )
        return next((sip_id for keys, sip_id in found if keys), None)

    def file(self, path: str) -> ProductFile:
        member, location = self.members[path], f"{self._folder.location}/{path}"
        file = ProductFile(location, self._folder.root, *member.stamp)
        if member.is_gone:
            file.checksum, file._open_archived = member.checksum or "", self._opener
        return file

    @cached_property
    def _opener(self) -> Callable[[str], BinaryIO | None] | None:
        archive = self._context.archive
        return archive.opener(self.archived_as) if archive and self.archived_as else None

    def read(self, algorithms_for: Callable[[str], Set[str]]) -> None:
        """Each file that lacks one of its checksums, once for all of them."""

        def read_one(path: str) -> None:
            self._context.stop.check()
            member = self.members[path]
            old, wanted = self.before.members.get(path), set(algorithms_for(path))
            if not member.checksum:  # unchanged bytes keep the checksum that they have
                wanted.add(own := self._candidate.algorithm or self._context.chain.checksum)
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
        member, kind = self.members[path], self._context.chain.files[self._candidate.entry.kind]
        if member.is_gone:
            with self.file(path).open() as stream:
                return checksums.checksums_of(checksums.chunks(stream.read), algorithms)
        try:
            known = self._candidate.hashed.get((file := self.file(path)).location)
            measured = measure(file, kind, algorithms, self._context, known)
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


def hold_back_the_unfit(batch: list[Candidate]) -> None:
    """For what the names in a folder show."""
    for candidate in undecided(batch):
        folder = candidate.file
        if isinstance(folder, Folder) and folder.is_too_large:
            reason = (
                f"it has more than {tree.MOST_FILES:,} files or sub-folders, the limit "
                "for one product. Pack it as a zip or a tar, or have `folders` match its parts"
            )
            candidate.conclude(FileState.INVALID, reason)
        elif isinstance(folder, Folder) and folder.unfinished:
            reason = (
                f"waiting for the upload of {folder.unfinished} to end. If that is a file like any "
                "other, set `unfinished`"
            )
            candidate.try_later(FileState.IN_PROGRESS, reason)


def pass_over_unchanged(batch: list[Candidate], context: ChainContext) -> None:
    hold_back_the_unfit(batch)
    known = [it for it in batch if it.acquired and not it.acquired.found.hold_it_back]
    _each(known, context, _compare)


def read(batch: list[Candidate], context: ChainContext) -> None:
    _each(batch, context, _judge)


def _each(
    batch: list[Candidate],
    context: ChainContext,
    step: Callable[[ChainContext, Stock, Candidate], None],
) -> None:
    for candidate in undecided(batch):
        entry, stock = candidate.entry, None
        try:
            stock = Stock(context, candidate)
            source = context.sources[entry.root]
            written = (it for it in stock.tree.files if source.has_a_writer(f"{entry.path}/{it}"))
            if (path := next(written, None)) is None:
                step(context, stock, candidate)
                continue
            candidate.try_later(FileState.IN_PROGRESS, writers.IS_OPEN.format(path))
        except Changing:
            candidate.look_again(context.chain.settle)
        except Unavailable:
            raise
        except (OSError, Problem) as error:
            candidate.fail(error)
        if stock:  # so that what has been read is not read again
            entry.inventory = stock.inventory(None).to_bytes()


def _compare(context: ChainContext, stock: Stock, candidate: Candidate) -> None:
    old = stock.before.members
    if (
        stock.members.keys() == old.keys()
        and all(member.size == old[path].size for path, member in stock.members.items())
        # Once its AIP is deleted, the files that we removed are nowhere.
        and not (stock.has_come_back and stock.gone() and not stock.archived_as)
    ):
        stock.read(lambda path: (old[path].checksums or {}).keys())
        _conclude(stock, candidate, FolderRemarks(), stock.before.checked)


def _judge(context: ChainContext, stock: Stock, candidate: Candidate) -> None:
    for path in stock.gone() if not stock.archived_as else ():
        del stock.members[path]
    expected = _expectations(context, stock, candidate)
    if expected.listed or not (expected.awaited or expected.faults):  # else more is yet to be asked
        stock.read(
            lambda path: (
                expected.algorithms_for(path) if _is_at_hand(context, stock, path) else set()
            )
        )
    name = candidate.file.name
    missing = [path for path in expected.listed if path not in stock.members]
    wrong = []
    for path, member in stock.members.items():
        if not _is_at_hand(context, stock, path):
            missing.append(path)
        elif difference := expected.difference(path, member):
            if member.is_gone:  # it is yet to be delivered again
                missing.append(path)
            else:
                wrong.append(f"{path} {difference}")
    lacking = [as_text(f"{name}/{path}") for path in (*expected.awaited, *sorted(missing))]
    if len(lacking) > _MOST_MISSING:
        lacking[_MOST_MISSING:] = [
            f"{len(lacking) - _MOST_MISSING:,} more files of {as_text(name)}"
        ]
    findings = FolderRemarks(missing=lacking, fault=_fault(name, sorted(wrong), expected.faults))
    checked = as_text(expected.in_words(name, stock.members)) if expected.listed else None
    _conclude(stock, candidate, findings, checked)


def _is_at_hand(context: ChainContext, stock: Stock, path: str) -> bool:
    """Another ingest cannot supply its copy of a file that we removed."""
    return context.archive is not None or not stock.members[path].is_gone


def _expectations(context: ChainContext, stock: Stock, candidate: Candidate) -> Expectations:
    """By the manifests on the disk, or failing those, by the ones that we removed."""
    steps, gone = context.chain.manifests_of(candidate.entry.kind), set(stock.gone())

    def asked(without: set[str]) -> Expectations:
        files = {path: stock.file(path) for path in stock.members if steps and path not in without}
        return Expectations(steps, candidate.local, files, [*stock.members, *stock.tree.litter])

    expected = asked(without=gone)
    if expected.awaited and gone and context.archive:
        expected = asked(without=set())
    for path in expected.listed.keys() & stock.tree.litter.keys() - stock.members.keys():
        stock.take(path)
    if expected.are_whole:
        _follow_the_manifests(stock.members, expected)
    return expected


def _follow_the_manifests(members: dict[str, Member], expected: Expectations) -> None:
    """A file that we removed leaves if its own manifest has a successor which does not list it.

    That is the same manifest again, or others that list most of the same files.
    """
    before = Counter(it.listed_by for it in members.values())
    again = Counter(it.listed_by for path, it in members.items() if path in expected.listed)
    succeeded = {it for it in before if it in expected.manifests or 2 * again[it] > before[it]} - {
        None
    }
    for path, member in list(members.items()):
        if path in expected.listed:
            member.listed_by = expected.listed[path][0].manifest
        elif path not in expected.manifests and not succeeded.isdisjoint((path, member.listed_by)):
            member.listed_by = None
            if member.is_gone:
                del members[path]


def _fault(name: str, wrong: list[str], faults: list[str]) -> str | None:
    parts = []
    if wrong:
        more = f"; and {len(wrong) - _MOST_WRONG:,} more" if len(wrong) > _MOST_WRONG else ""
        parts.append(f"wrong files in {name}: {'; '.join(wrong[:_MOST_WRONG])}{more}")
    if faults:
        parts.append(f"a fault in {name}: {first_few(faults)}")
    return as_text(". And ".join(parts)) or None


def _conclude(
    stock: Stock, candidate: Candidate, findings: FolderRemarks, checked: str | None
) -> None:
    entry, acquired, inventory = candidate.entry, candidate.acquired, stock.inventory(checked)
    findings = findings._replace(files=len(stock.members), left_out=len(stock.left_out()))
    entry.checksum, entry.inventory = inventory.digest, inventory.to_bytes()
    entry.findings = findings.to_bytes()
    if acquired and acquired.checksum == entry.checksum:
        was = acquired.found
        if (list(was.missing), was.fault) == (list(findings.missing), findings.fault):
            candidate.verdict = Verdict.SAME_BYTES
            acquired.removed |= stock.has_come_back  # so it is cleared away again
    else:
        candidate.compare_with_the_withdrawn([entry.checksum])

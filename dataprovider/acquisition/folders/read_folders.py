"""Reads the folders that a chain takes whole, and checks each one against its manifests.

A folder's "members" are the files that belong in its product. They include the files that
post-processing has removed since the last version. Such a member is "gone", and is read from the
archive when it is needed.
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

# At most this many missing files, and this many wrong files, are named for one folder.
_MOST_MISSING, _MOST_WRONG = 1000, 100


class Changing(Exception):
    """The folder has changed since the scan found it."""


class FolderState:
    """The present members of a folder, with the checksums that are known from earlier reads.

    `tree` is the folder's listing, and `before` is the inventory of its acquired entry.
    `has_come_back` is True if a file that post-processing removed has been delivered again. The
    constructor raises Changing if the folder has changed since the scan.
    """

    def __init__(self, context: ChainContext, candidate: Candidate) -> None:
        self._context, self._candidate, self._folder = context, candidate, candidate.local
        entry, path = candidate.entry, self._folder.location
        whole = WholeFolders(context.config, entry.chain, entry.kind, entry.root)
        self._look = partial(whole.folder_at, Disk(self._folder.root), path, context.stop)
        # Get this id before listing the folder, so that a removal which ends in between still
        # counts as new at the next read. A folder on a server was listed earlier, for its download.
        # Its path in the spool has no removals, so the id is 0 and all of the folder's removals
        # count as new.
        self._last_removal = removed.last_over(context.db, path)
        now, self.tree = self._look()
        if now.stamp != self._folder.stamp:
            raise Changing
        self.before = inventory_of(context.db, candidate.acquired)
        # These members are from an earlier try to read this delivery.
        self._attempted = (
            Inventory.from_bytes(candidate.entry.inventory).members
            or inventory_of(context.db, candidate.earlier).members
        )
        self.members: dict[str, Member] = {}
        for path in (*self.tree.files, *(self.tree.litter.keys() & self.before.members.keys())):
            self.take(path)
        self._add_what_we_removed()

    def take(self, path: str) -> None:
        """Makes a file a member, with any checksums known for its present size and times."""
        stamp = self.tree.files.get(path) or self.tree.litter[path]
        old = self.before.members.get(path)
        known = (
            member for member in (self._attempted.get(path), old) if member and member.checksum
        )
        member = next(
            (replace(member) for member in known if member.stamp == stamp), None
        ) or Member(*stamp)
        member.listed_by, member.is_gone = old.listed_by if old else None, False
        self.members[path] = member

    def _add_what_we_removed(self) -> None:
        """Adds the files that post-processing has removed as gone members. Sets `has_come_back`.

        No file is added to a new delivery if the kind has `whole: true`. Nor is a file added if a
        folder has taken its path, or if a file has taken the path of a folder above it.
        """
        absent = {
            path: member for path, member in self.before.members.items() if path not in self.members
        }
        # Query the removals after listing the folder. A removal is recorded before it removes any
        # file, so the result covers every file that we had removed by the time of the listing.
        path = self._candidate.entry.path
        ours = removed.removed_since(self._context.db, path, self.before.last_removal)
        self.has_come_back = any(
            self.before.members[path].is_gone
            or (
                self._is_among_removed(path, ours)
                and member.stamp != self.before.members[path].stamp
            )
            for path, member in self.members.items()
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
            if (member.is_gone or self._is_among_removed(path, ours)) and not is_displaced:
                self.members[path] = replace(member, is_gone=True)

    def _is_among_removed(self, path: str, keys: Set[str]) -> bool:
        """Returns whether `keys` has the file's key, made either with its checksum or without."""
        known = (self.before.members[path].checksum, None) if keys else ()
        return any(removed.key_of_member(path, checksum) in keys for checksum in known)

    def gone(self) -> list[str]:
        return [path for path, member in self.members.items() if member.is_gone]

    def empty_folders(self) -> list[str]:
        """Returns the empty sub-folders, including any that post-processing has removed."""
        cleared = self.before.empty_folders if self.gone() else []
        own = (
            folder
            for folder in cleared
            if self.members.keys().isdisjoint([folder, *folders_above(folder)])
        )
        return innermost([*self.tree.own_folders(), *own], list(self.members))

    @cached_property
    def archived_as(self) -> str | None:
        """Returns the SIP id of the product's latest version, or None if that is not archived."""
        acquired = self._candidate.acquired
        query = select(products.c.archived, products.c.sip_id)
        found = self._context.db.rows(
            query.where(products.c.name == (acquired and acquired.product))
        )
        return next((sip_id for keys, sip_id in found if keys), None)

    def file(self, path: str) -> ProductFile:
        """Returns a member as a file for plugins. A gone member is opened from the archive."""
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
        """Computes the checksums that the members lack, reading each file at most once.

        `algorithms_for` returns the further algorithms that are wanted for a path. Raises Changing
        if the folder has changed meanwhile.
        """

        def read_one(path: str) -> None:
            self._context.stop.check()
            member = self.members[path]
            old, wanted = self.before.members.get(path), set(algorithms_for(path))
            # Also hash with the earlier algorithm, so that a file with unchanged bytes keeps its
            # checksum after the chain's algorithm has changed.
            if not member.checksum:
                wanted.add(own := self._candidate.algorithm or self._context.chain.checksum)
                was = old.checksum if old and old.size == member.size else None
                wanted |= {checksums.algorithm_of(was)} if was else set()
            if lacking := [algorithm for algorithm in wanted if not member.checksum_by(algorithm)]:
                found = (member.checksums or {}) | self._checksums(path, lacking)
                if not member.checksum:
                    is_same = was and found[checksums.algorithm_of(was)] == was
                    member.checksum = found.pop(
                        checksums.algorithm_of(was) if was and is_same else own
                    )
                member.checksums = found or None

        batches.for_each(
            list(self.members), read_one, lambda path: self.members[path].size >= batches.LARGE_FILE
        )
        if self._look()[0].stamp != self._folder.stamp:
            raise Changing

    def _checksums(self, path: str, algorithms: list[str]) -> dict[str, str]:
        """Reads a member and returns its checksums. Sets its type and dimensions, unless gone."""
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
        return Inventory(self.members, self.empty_folders(), left_out, checked, self._last_removal)


def hold_back_the_unfit(batch: list[Candidate]) -> None:
    """Rejects folders that are too large, and postpones any with an unfinished upload.

    The scan's listing shows both, so no file is read.
    """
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
    """Gives the verdict SAME_BYTES to each acquired folder whose content has not changed."""
    hold_back_the_unfit(batch)
    known = [
        candidate
        for candidate in batch
        if candidate.acquired and not candidate.acquired.found.hold_it_back
    ]
    _each(known, context, _compare)


def read(batch: list[Candidate], context: ChainContext) -> None:
    _each(batch, context, _judge)


def _each(
    batch: list[Candidate],
    context: ChainContext,
    step: Callable[[ChainContext, FolderState, Candidate], None],
) -> None:
    """Calls `step` for each undecided folder, and turns any failure into a verdict.

    A folder is postponed if a process has one of its files open for writing.
    """
    for candidate in undecided(batch):
        entry, state = candidate.entry, None
        try:
            state = FolderState(context, candidate)
            source = context.sources[entry.root]
            written = (
                inner for inner in state.tree.files if source.has_a_writer(f"{entry.path}/{inner}")
            )
            if (path := next(written, None)) is None:
                step(context, state, candidate)
                continue
            candidate.try_later(FileState.IN_PROGRESS, writers.IS_OPEN.format(path))
        except Changing:
            candidate.look_again(context.chain.settle)
        except Unavailable:
            raise
        except (OSError, Problem) as error:
            candidate.fail(error)
        # Keep the checksums found so far, so that a retry does not read those files again.
        if state:
            entry.inventory = state.inventory(None).to_bytes()


def _compare(context: ChainContext, state: FolderState, candidate: Candidate) -> None:
    """Hashes a folder to compare it with its last inventory, if its paths and sizes match."""
    old = state.before.members
    if (
        state.members.keys() == old.keys()
        and all(member.size == old[path].size for path, member in state.members.items())
        # Once the AIP is deleted, the files that we removed exist nowhere. A partial redelivery
        # must then not pass for the unchanged folder.
        and not (state.has_come_back and state.gone() and not state.archived_as)
    ):
        state.read(lambda path: (old[path].checksums or {}).keys())
        _conclude(state, candidate, FolderRemarks(), state.before.checked)


def _judge(context: ChainContext, state: FolderState, candidate: Candidate) -> None:
    """Reads a folder, compares it with its manifests, and records any missing or wrong files."""
    if not state.archived_as:
        for path in state.gone():
            del state.members[path]
    expected = _expectations(context, state, candidate)
    # If the manifests list nothing because they are missing or faulty, do not read the files yet.
    # The manifests may still ask for other checksums.
    if expected.listed or not (expected.awaited or expected.faults):
        state.read(
            lambda path: (
                expected.algorithms_for(path) if _is_at_hand(context, state, path) else set()
            )
        )
    name = candidate.file.name
    missing = [path for path in expected.listed if path not in state.members]
    wrong = []
    for path, member in state.members.items():
        if not _is_at_hand(context, state, path):
            missing.append(path)
        elif difference := expected.difference(path, member):
            if member.is_gone:  # The sender has yet to deliver the new content of this file.
                missing.append(path)
            else:
                wrong.append(f"{path} {difference}")
    lacking = [as_text(f"{name}/{path}") for path in (*expected.awaited, *sorted(missing))]
    if len(lacking) > _MOST_MISSING:
        lacking[_MOST_MISSING:] = [
            f"{len(lacking) - _MOST_MISSING:,} more files of {as_text(name)}"
        ]
    findings = FolderRemarks(missing=lacking, fault=_fault(name, sorted(wrong), expected.faults))
    checked = as_text(expected.in_words(name, state.members)) if expected.listed else None
    _conclude(state, candidate, findings, checked)


def _is_at_hand(context: ChainContext, state: FolderState, path: str) -> bool:
    """Returns whether a member can be read, from the folder or from this site's archive.

    If an external ingest archives the products, it cannot supply a file that we removed.
    """
    return context.archive is not None or not state.members[path].is_gone


def _expectations(context: ChainContext, state: FolderState, candidate: Candidate) -> Expectations:
    """Returns what the folder's manifests list, and updates the members to agree with them.

    If a manifest is missing from the folder, the archived copies of the files that we removed are
    tried too. Litter that a manifest lists becomes a member.
    """
    steps, gone = context.chain.manifests_of(candidate.entry.kind), set(state.gone())

    def asked(without: set[str]) -> Expectations:
        files = {path: state.file(path) for path in state.members if steps and path not in without}
        return Expectations(steps, candidate.local, files, [*state.members, *state.tree.litter])

    expected = asked(without=gone)
    if expected.awaited and gone and context.archive:
        expected = asked(without=set())
    for path in expected.listed.keys() & state.tree.litter.keys() - state.members.keys():
        state.take(path)
    if expected.are_whole:
        _follow_the_manifests(state.members, expected)
    return expected


def _follow_the_manifests(members: dict[str, Member], expected: Expectations) -> None:
    """Records which manifest lists each member, and drops gone members that are not listed.

    A gone member is dropped only if the manifest that listed it has a successor which does not list
    it. A successor is the same manifest delivered again, or other manifests that list more than
    half of the same files.
    """
    before = Counter(member.listed_by for member in members.values())
    again = Counter(member.listed_by for path, member in members.items() if path in expected.listed)
    succeeded = {
        manifest
        for manifest in before
        if manifest in expected.manifests or 2 * again[manifest] > before[manifest]
    } - {None}
    for path, member in list(members.items()):
        if path in expected.listed:
            member.listed_by = expected.listed[path][0].manifest
        elif path not in expected.manifests and not succeeded.isdisjoint((path, member.listed_by)):
            member.listed_by = None
            if member.is_gone:
                del members[path]


def _fault(name: str, wrong: list[str], faults: list[str]) -> str | None:
    """Returns one error text for the wrong files and faulty manifests, or None if all is well."""
    parts = []
    if wrong:
        more = f"; and {len(wrong) - _MOST_WRONG:,} more" if len(wrong) > _MOST_WRONG else ""
        parts.append(f"wrong files in {name}: {'; '.join(wrong[:_MOST_WRONG])}{more}")
    if faults:
        parts.append(f"a fault in {name}: {first_few(faults)}")
    return as_text(". And ".join(parts)) or None


def _conclude(
    state: FolderState, candidate: Candidate, findings: FolderRemarks, checked: str | None
) -> None:
    """Stores the inventory and findings in the entry. Content that is known gets a verdict."""
    entry, acquired, inventory = candidate.entry, candidate.acquired, state.inventory(checked)
    findings = findings._replace(files=len(state.members), left_out=len(state.left_out()))
    entry.checksum, entry.inventory = inventory.digest, inventory.to_bytes()
    entry.findings = findings.to_bytes()
    if acquired and acquired.checksum == entry.checksum:
        was = acquired.found
        if (list(was.missing), was.fault) == (list(findings.missing), findings.fault):
            candidate.verdict = Verdict.SAME_BYTES
            # If removed files have come back, post-processing must remove them again.
            acquired.removed |= state.has_come_back
    else:
        candidate.compare_with_the_withdrawn([entry.checksum])

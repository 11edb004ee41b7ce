"""Reads files for their checksum, type and dimensions. Large ones are read in threads."""

from collections import defaultdict
from contextlib import suppress
from copy import copy
from functools import partial

from sqlalchemy import func

from dataprovider import batches
from dataprovider.acquisition.context import ChainContext
from dataprovider.acquisition.folders import read_folders
from dataprovider.acquisition.folders.inventory import inventory_of
from dataprovider.acquisition.ledger.candidate import Candidate, Verdict, undecided
from dataprovider.acquisition.ledger.entry import READ_AGAIN, Entry, entries
from dataprovider.acquisition.states import FAILED_FILE_STATES, FileState
from dataprovider.acquisition.validation import companions
from dataprovider.acquisition.validation.checksum import measure_open
from dataprovider.content import checksums
from dataprovider.db import queries
from dataprovider.errors import Problem
from dataprovider.sources import writers


def mind_the_writers(batch: list[Candidate], context: ChainContext) -> None:
    """Handles the files that a process has open for writing, before a plugin judges them.

    Folders are checked when they are read, in `read_folders`.
    """
    if batch[0].file.is_folder:
        return
    for candidate in undecided(batch):
        if context.sources[candidate.file.root].has_a_writer(candidate.file.location):
            _note_the_writer(candidate, context)


def _note_the_writer(candidate: Candidate, context: ChainContext) -> None:
    """Handles a file that is open for writing.

    Writes through mmap may not update timestamps, so such a file is hashed again at each scan. If
    the chain removes its sources, the file is postponed instead.
    """
    if context.chain.removes_sources:
        candidate.try_later(FileState.IN_PROGRESS, writers.IS_OPEN.format("it"))
    else:
        candidate.entry.ctime_ns = READ_AGAIN


def pass_over_unchanged(batch: list[Candidate], context: ChainContext) -> None:
    """Gives a verdict to the files whose bytes are already known, so that they skip validation.

    A file that was only touched must not be validated again, because its marker may have been
    removed long ago.
    """
    if batch[0].file.is_folder:
        read_folders.pass_over_unchanged(batch, context)
    else:
        _read_files([candidate for candidate in batch if _known_of_its_size(candidate)], context)
    if unchanged := [candidate for candidate in batch if candidate.verdict == Verdict.SAME_BYTES]:
        endings = companions.endings_of(context.chain, unchanged[0].entry.kind)
        # Record the companions, so that a marker which came with this file cannot validate a later
        # delivery.
        for candidate in unchanged:
            candidate.entry.companions = companions.companions_of(candidate.local.location, endings)


def read(batch: list[Candidate], context: ChainContext) -> None:
    (read_folders.read if batch[0].file.is_folder else _read_files)(batch, context)


def hash_the_rejected(batch: list[Candidate], context: ChainContext) -> None:
    """Gives rejected files a checksum, by which the sender knows which delivery a receipt means."""
    algorithm = context.chain.checksum
    for candidate in batch:
        entry, path = candidate.entry, candidate.local.location
        if entry.state in FAILED_FILE_STATES and not (entry.checksum or entry.is_folder):
            with suppress(OSError):
                content = checksums.file_chunks(path, context.stop)
                known = candidate.hashed.get(path, {}).get(algorithm)
                entry.checksum = known or checksums.checksum_of(content, algorithm)


def keep_known_checksums(batch: list[Candidate], context: ChainContext) -> None:
    """Keeps a file's old checksum if the chain's `checksum` algorithm has changed since.

    A file at a new path is hashed again with the algorithm of each acquired file of the same
    product and size. If it matches one, it keeps that checksum. Otherwise a file that has only
    moved would make a new version.
    """
    valid = [candidate for candidate in batch if candidate.entry.state == FileState.VALID]
    digits = len(checksums.checksum_of([], context.chain.checksum))
    with context.db.read() as connection:
        own = queries.among(
            connection, entries.c.product, [candidate.entry.product for candidate in valid]
        )
        may_differ = (func.length(entries.c.checksum) != digits) | entries.c.outline.is_not(None)
        known = entries.load(connection, entries.query.where(own, may_differ))
    by_traits = defaultdict(list)
    for old in (entry for entry in known if entry.state == FileState.ACQUIRED):
        by_traits[old.product, old.real_size].append(old)
    for candidate in (candidate for candidate in valid if by_traits and not candidate.acquired):
        alike = by_traits[candidate.entry.product, candidate.entry.real_size]
        for algorithm in {_algorithm_of(old, context) for old in alike} - {context.chain.checksum}:
            again = Candidate(
                candidate.file, copy(candidate.entry), None, None, algorithm=algorithm
            )
            again.download = candidate.download
            again.entry.checksum = again.entry.inventory = None
            read([again], context)
            if again.entry.checksum in {old.checksum for old in alike}:
                candidate.entry = again.entry


def _algorithm_of(entry: Entry, context: ChainContext) -> str:
    """Returns the algorithm with which an entry's file, or its folder's first file, was hashed."""
    members = inventory_of(context.db, entry).members.values()
    return checksums.algorithm_of(
        next((member.checksum for member in members), entry.checksum) or ""
    )


def _read_files(batch: list[Candidate], context: ChainContext) -> None:
    unread = [candidate for candidate in undecided(batch) if candidate.entry.checksum is None]
    batches.for_each(
        unread,
        partial(_read, context),
        lambda candidate: candidate.entry.size >= batches.LARGE_FILE,
    )


def _read(context: ChainContext, candidate: Candidate) -> None:
    """Measures one file, and gives it a verdict if it has known bytes or cannot be read."""
    entry, acquired = candidate.entry, candidate.acquired
    algorithm = candidate.algorithm or context.chain.checksum
    earlier = {checksums.algorithm_of(old.checksum or "") for old in _known_of_its_size(candidate)}
    try:
        with checksums.RegularFile(candidate.local.location) as opened:
            # A download has no writer, and no server tells whether its original has one.
            if not candidate.download and writers.is_being_written(opened):
                _note_the_writer(candidate, context)
                if candidate.verdict:
                    return
            measured = measure_open(
                opened,
                candidate.local,
                context.chain.files[entry.kind],
                {algorithm, *earlier},
                context,
                candidate.hashed.get(candidate.local.location),
            )
    except (OSError, Problem) as error:
        candidate.fail(error)
        return
    if measured is None:
        candidate.look_again(context.chain.settle)
        return
    entry.checksum, entry.mime_type = measured.checksums[algorithm], measured.mime_type
    entry.width, entry.height = measured.dimensions or (None, None)
    if acquired and acquired.checksum in measured.checksums.values():
        candidate.verdict = Verdict.SAME_BYTES
    else:
        candidate.compare_with_the_withdrawn(measured.checksums.values())


def _known_of_its_size(candidate: Candidate) -> list[Entry]:
    """Returns the acquired and withdrawn entries of the path that have the file's size.

    The file may still have the same bytes as one of them.
    """
    known = (candidate.acquired, candidate.withdrawn)
    return [old for old in known if old and old.checksum and old.real_size == candidate.local.size]

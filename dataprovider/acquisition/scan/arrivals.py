"""Yields the files that a run must examine, in batches: new or changed files that have settled.

The files come from a full scan, from the paths that file events named ("hints"), or from entries in
the ledger. A "young" file has not settled yet. It is recorded in the ledger as IN_PROGRESS, with
the time at which it is due for another look.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Collection, Generator, Iterator
from contextlib import suppress
from functools import partial
from operator import attrgetter

from sqlalchemy import func, select

from dataprovider import batches
from dataprovider.acquisition import control
from dataprovider.acquisition.causes import Failure
from dataprovider.acquisition.ledger import ledger
from dataprovider.acquisition.ledger.candidate import Candidate, Verdict
from dataprovider.acquisition.ledger.entry import WENT_AWAY, Entry, entries
from dataprovider.acquisition.post_process import acknowledge, remove
from dataprovider.acquisition.products import notices
from dataprovider.acquisition.run import MOST_NAMED, Run
from dataprovider.acquisition.scan import in_worker, recheck, since
from dataprovider.acquisition.scan.scan import PathScan
from dataprovider.acquisition.servers import clock_shifts
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.states import FAILED_FILE_STATES, FileState
from dataprovider.acquisition.validation import companions
from dataprovider.clock import NANOSECONDS
from dataprovider.db import queries
from dataprovider.errors import Problem, cause
from dataprovider.formats import json
from dataprovider.names import as_text, last_part
from dataprovider.places import is_remote
from dataprovider.plugins.arguments import File
from dataprovider.sources.server import ServerSource

LONGEST_WAIT = 5  # A run waits at most this many seconds for young files to settle.

# A file that will have settled within this many seconds is waited for, and not put off to another
# look. If it changes meanwhile, its stamp shows that when it is read.
_A_MOMENT = 0.05
# These limit the size of a batch, so that the ingest can work on one batch while the run downloads
# or reads the next.
_MOST_DOWNLOADS = 500
_MOST_BYTES_FOR_EACH = 128 * 1024**2  # This is for each worker process.
_LATE = "late: it is older than the since-date, and late_files is skip"

Arrivals = Iterator[list[Candidate]]  # All the files of one batch are of the same kind.
_Problems = list[tuple[str, str]]  # Each is a path that could not be scanned, and the reason.


def from_scan(run: Run, wait: bool) -> Arrivals:
    """Yields the batches of a full scan, and then records the paths that could not be scanned.

    Waiting and failed files are checked first. With `wait`, the scan also waits for files that will
    settle within `LONGEST_WAIT` seconds.
    """
    _start_connecting(run)
    yield from _waiting(run)
    yield from _failed(run)
    problems = yield from _in_scan_paths(run)
    if wait and run.rescan_at and run.rescan_at < time.time() + LONGEST_WAIT:
        run.stop.sleep(run.rescan_at - time.time())
        problems = yield from _in_scan_paths(run)
    if wait:
        yield from soon_settled(run)
    problems += [
        (root, reason) for root, reason in run.out_of_reach.items() if root not in dict(problems)
    ]
    listed = [(as_text(path), as_text(reason)) for path, reason in problems[:MOST_NAMED]]
    with run.changing_state() as state:
        is_news = listed != state.scan_problems
        unheard_of = (
            Failure(path, FileState.ERROR, reason)
            for path, reason in listed
            if (path, reason) not in state.scan_problems
        )
        notices.of_files(control.connection_of(state), run.config, run.name, unheard_of)
        state.problems, state.left_out = json.dumps(listed) if listed else None, run.tally.left_out
    for path, reason in problems:
        run.fail(path, FileState.ERROR, reason, is_news)


def from_hints(run: Run, hints: Collection[str]) -> Arrivals:
    """Yields the waiting files that are due, and the files at the paths that file events named.

    If an event names a companion, the failed files are checked again too.
    """
    yield from _waiting(run)
    if hints:
        endings = tuple(
            ending for kind in run.chain.files for ending in companions.endings_of(run.chain, kind)
        )
        if any(hint.endswith(endings) for hint in hints):
            yield from _failed(run)
        for path, reason in (yield from _in_scan_paths(run, hints)):
            run.fail(path, FileState.ERROR, reason)


def from_ledger(run: Run, *where: queries.Condition) -> Arrivals:
    """Yields the files whose entries meet the conditions, without a scan."""
    query = entries.query.where(entries.c.chain == run.name, *where)
    if run.chain.remote_paths and not run.chain.has_one_file_per_product:
        pages = _by_name(run, query)
    else:
        pages = map(entries.of, queries.pages(run.db, query, entries.c.id))
    for page in pages:
        yield from from_entries(run, page)


def _by_name(run: Run, query: queries.AnySelect) -> Iterator[list[Entry]]:
    """Yields pages of entries, sorted by the part of the file name before the first dot.

    The files of one product are then likely to be in the spool at the same time.
    """
    brief = query.with_only_columns(entries.c.id, entries.c.path, entries.c.size)
    by_stem = defaultdict(list)
    for row_id, path, size in run.db.rows(brief):
        by_stem[last_part(path).partition(".")[0]].append((row_id, size))
    groups = (by_stem[stem] for stem in sorted(by_stem))
    for part in batches.by_bytes(
        groups, lambda group: sum(n for _, n in group), run.chain.half_the_spool
    ):
        for ids in batches.batched(row_id for group in part for row_id, _ in group):
            with run.db.read() as connection:
                chosen = queries.among(connection, entries.c.id, ids)
                page = entries.load(connection, query.where(chosen))
            yield page


def _start_connecting(run: Run) -> None:
    """Starts to connect to each of the chain's servers, in background threads.

    The attempts overlap with each other and with the scan of local folders, so that a dead server
    delays the run as little as possible.
    """

    def greet(server: ServerSource) -> None:
        with suppress(OSError, batches.Interrupted):  # The scan will meet the same error.
            server.connect()

    for server in Sources(run.config, run.name, run.stop).servers.values():
        threading.Thread(target=greet, args=[server], daemon=True).start()


def from_entries(run: Run, known: list[Entry]) -> Arrivals:
    """Looks at the files of the given entries again, and yields the ones that have settled.

    If a file that is not acquired has gone, its entry is deleted, or is listed as lost if it had an
    error. If the file cannot be reached, it is due again in a minute.
    """
    by_kind: dict[str, list[File]] = defaultdict(list)
    gone, out_of_reach = [], []
    for entry, look in zip(known, recheck.at(run, known), strict=True):
        if isinstance(look, File):
            by_kind[entry.kind].append(look)
        elif entry.state == FileState.ACQUIRED:
            continue  # A file that disappears removes nothing from its product.
        elif look is None:
            gone.append(entry)
        else:
            entry.due, entry.attempts = time.time() + 60, entry.attempts + 1
            out_of_reach.append(entry)
            if is_remote(entry.root):
                run.out_of_reach[entry.root] = f"cannot be scanned: {look.strerror}"
    if gone or out_of_reach:
        with run.write() as connection:
            lost = [entry for entry in gone if entry.error and recheck.is_configured(run, entry)]
            ledger.write_off(run, connection, lost, WENT_AWAY)
            ledger.forget(
                connection, [entry for entry in gone if entry.state != FileState.SUPERSEDED]
            )
            ledger.save(connection, out_of_reach)
    for kind, found in by_kind.items():
        if found:
            yield from _settled(run, kind, found)


def soon_settled(run: Run) -> Arrivals:
    """Waits for the young files that will settle within `LONGEST_WAIT` seconds, and yields them."""
    young = (entries.c.state == FileState.IN_PROGRESS, entries.c.error.is_(None))
    soon = entries.c.due <= time.time() + LONGEST_WAIT
    latest = select(func.max(entries.c.due)).where(entries.c.chain == run.name, *young, soon)
    if (due := run.db.scalar(latest)) is not None:
        run.stop.sleep(due - time.time() + 0.005)
        yield from from_ledger(run, *young, entries.c.due <= due)


def _waiting(run: Run) -> Arrivals:
    """Yields the IN_PROGRESS and ERROR files that are due for another look."""
    now = time.time()
    # An entry that was first seen in the future shows that the clock has been set back.
    is_due = (entries.c.due <= now) | (entries.c.seen_at > now)
    # A file that waits for a companion is looked at every time: the companion may have come.
    awaits_companion = entries.c.error.is_not(None)
    # A due time this far ahead shows that `settle` has been shortened since the time was set.
    settle_is_shorter = entries.c.due > entries.c.seen_at + run.chain.settle + LONGEST_WAIT
    yield from from_ledger(
        run, entries.c.state == FileState.IN_PROGRESS, is_due | awaits_companion | settle_is_shorter
    )
    yield from from_ledger(run, entries.c.state == FileState.ERROR, entries.c.due >= 0, is_due)


def _failed(run: Run) -> Arrivals:
    """Checks the failed files for any that have gone, or whose companions have changed."""
    for state in FAILED_FILE_STATES:
        query = entries.query.where(entries.c.chain == run.name, entries.c.state == state)
        for page in queries.pages(run.db, query, entries.c.id):
            yield from from_entries(run, recheck.with_news(run, entries.of(page)))


def _in_scan_paths(
    run: Run, hints: Collection[str] | None = None
) -> Generator[list[Candidate], None, _Problems]:
    """Scans each scan path, local ones first, and saves the since-dates. Returns the problems."""
    dates = since.dates_of(run.db, run.name, run.chain)
    run.rescan_at = None
    run.tally.begin_a_scan()
    problems = []
    for date in sorted(dates, key=lambda date: is_remote(date.path)):
        problems += yield from _in_scan_path(run, date, hints)
    run.lock.check()
    since.save(run.db, dates)
    return list(dict.fromkeys(problems))


def _in_scan_path(
    run: Run, date: since.SinceDate, hints: Collection[str] | None
) -> Generator[list[Candidate], None, _Problems]:
    """Yields the batches of one scan path, and moves its since-date. Returns the problems.

    It also restores any file that an interrupted removal left under a temporary name.
    """
    path_scan = PathScan(run.config, date, run.stop)
    skips_late_files = run.chain.late_files == "skip"
    started, newest = time.time(), None
    compare = partial(ledger.news, run.db, run.name, date.kind)
    for found, news in batches.one_ahead(
        in_worker.in_batches(run.site, path_scan, date, hints, run.stop), compare
    ):
        run.stop.check()
        run.tally.seen += len(found)
        newest = max(newest or 0, *map(attrgetter("mtime_ns"), found))
        if news and isinstance(path_scan.source, ServerSource):
            news = clock_shifts.true_news(run, path_scan.source, date.kind, news)
        if news:
            yield from _settled(run, date.kind, news, date.since if skips_late_files else None)
    for path in path_scan.notes.set_aside:
        try:
            remove.put_back(path_scan.source, path)
            run.rescan_at = run.rescan_at or time.time()
        except (OSError, Problem) as error:
            path_scan.report(path, cause(error))
    run.tally.too_old += path_scan.notes.too_old
    run.tally.left_out += path_scan.notes.left_out_count
    run.tally.first_left_out += path_scan.notes.left_out
    if newest is None and not path_scan.notes.too_old and (hint := path_scan.notes.hint()):
        run.tally.hints.append(hint)
    if path_scan.notes.rescan_at:
        run.rescan_at = max(run.rescan_at or 0, path_scan.notes.rescan_at)
    # A scan that had problems, or that looked only at hints, has not seen every file. It must not
    # move the since-date if that could make the unseen files late.
    if newest is not None and not path_scan.notes.problems and not (hints and skips_late_files):
        date.since = min(max(date.since or 0, newest / NANOSECONDS), started)
    return path_scan.notes.problems


def _settled(run: Run, kind: str, found: list[File], late_before: float | None = None) -> Arrivals:
    """Yields, in batches, the files that may be read now, and records the others in the ledger.

    A young file is recorded with the time at which it will have settled. An unknown file that was
    modified before `late_before` is recorded as SKIPPED.
    """
    put_off: list[Candidate] = []
    ready: list[Candidate] = []
    sources, ready_at = Sources(run.config, run.name, run.stop), 0.0
    for candidate in ledger.candidates(run.db, run.name, kind, run.chain, run.session, found):
        file, acquired, earlier = candidate.file, candidate.acquired, candidate.earlier
        source, now = sources[file.root], time.time()
        is_first_look = not (earlier and earlier.stamp == file.stamp)
        is_known = acquired and acquired.stamp == file.stamp and not acquired.removed
        if candidate.verdict:
            pass  # The file stays dismissed or withdrawn.
        elif acquired and is_known and not acquired.found.hold_it_back:
            # The file is unchanged, though its kind may have been renamed.
            candidate.verdict = Verdict.SAME_BYTES
        elif late_before is not None and candidate.is_late(late_before):
            run.tally.late += 1
            if not is_first_look:
                continue
            candidate.conclude(FileState.SKIPPED, _LATE)
        else:
            settled = source.settled_at(file, candidate.entry.seen_at, run.chain.settle)
            if source.has_change_times and settled <= now + _A_MOMENT:
                ready_at = max(ready_at, settled)
            # With no change time, only a second look can show that a file has stopped changing.
            elif settled > now or (is_first_look and not source.has_change_times):
                candidate.verdict, candidate.entry.due = Verdict.RECORD, settled
        if acquired and acquired.stamp != file.stamp and is_first_look:
            acknowledge.withdraw(run.chain, source, file.location)
        (put_off if candidate.verdict else ready).append(candidate)
    ledger.record(run, put_off)
    run.stop.sleep(ready_at - time.time())
    while ready:
        batch = ready[: _size_of_next_batch(run, ready)]
        del ready[: len(batch)]
        with run.batch_size.timing(len(batch)):
            yield batch


def _size_of_next_batch(run: Run, ready: list[Candidate]) -> int:
    """Returns how many files to put in the next batch: at least one per connection or worker."""
    sizes = (candidate.entry.size for candidate in ready[: run.batch_size.size])
    if settings := run.chain.remote_paths.get(ready[0].file.root):
        fitting = len(batches.within_bytes(sizes, int))
        return max(min(fitting, _MOST_DOWNLOADS), settings.connections)
    workers = run.site.workers.size
    return max(len(batches.within_bytes(sizes, int, workers * _MOST_BYTES_FOR_EACH)), workers)

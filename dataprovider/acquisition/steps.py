"""What a run does, from top to bottom, up to the point where products are SCHEDULED."""

import time
from collections.abc import Collection, Iterator
from functools import partial
from operator import attrgetter

from sqlalchemy import func, select

from dataprovider import batches
from dataprovider.acquisition import assembly, control, ledger, registration, since, status
from dataprovider.acquisition.records import AT_ONCE, PRODUCTS
from dataprovider.acquisition.run import MOST_NAMED, Run
from dataprovider.acquisition.scan import PathScan
from dataprovider.acquisition.since import SinceDate
from dataprovider.acquisition.states import FAILED_FILE_STATES, FileState, SipState
from dataprovider.acquisition.tables import files, products
from dataprovider.clock import NANOSECONDS
from dataprovider.content.checksums import fingerprint
from dataprovider.db import rows
from dataprovider.formats import json
from dataprovider.names import as_text

LONGEST_WAIT = 5  # seconds that a run waits for young files


def scan(run: Run, wait: bool = True) -> None:
    """A full run. Products are assembled after the scan, so that each gets one SIP."""
    with run.write() as connection:
        control.resume_products(connection, run.name)
        control.change(connection, run.name, last_run=run.started)
    _look_at_waiting_files(run)
    problems = _scan_paths(run)
    if wait and run.rescan_at and run.rescan_at < time.time() + LONGEST_WAIT:
        run.stop.sleep(run.rescan_at - time.time())
        problems = _scan_paths(run)
    if wait:
        _wait_for_young_files(run)
    listed = [(as_text(path), as_text(reason)) for path, reason in problems[:MOST_NAMED]]
    is_news = listed != status.scan_problems(control.states(run.db)[run.name])
    for path, reason in problems:
        run.fail(path, FileState.ERROR, reason, is_news)
    with run.write() as connection:
        control.change(connection, run.name, problems=json.dumps(listed) if listed else None)
    _assemble(run)
    _apply_new_shape(run)


def look(run: Run, hints: Collection[str]) -> None:
    """Looks at the paths that file events named, and at files whose time has come."""
    _look_at_waiting_files(run)
    for path, reason in _scan_paths(run, hints) if hints else ():
        run.fail(path, FileState.ERROR, reason)
    _assemble(run)


def restart_errors(run: Run, session: str | None) -> None:
    own_files = [files.c.session == session] if session else []
    own_products = [products.c.session == session] if session else []
    with run.write() as connection:
        control.resume_products(connection, run.name, *own_products)
    for state in FAILED_FILE_STATES:
        registration.look_again(run, files.c.state == state, *own_files)
    for names in _names(run, products.c.error.is_not(None), *own_products):
        with run.db.read() as connection:
            entries = assembly.entries_of(connection, run.name, names)
        # A file may have been replaced since it was read, and may be the very cause.
        registration.look_again_at(run, [entry for own in entries.values() for entry in own])
    _wait_for_young_files(run)
    for names in _names(run, products.c.error.is_not(None), *own_products):
        _restart(run, names)
        assembly.assemble(run, names, "restarted")
    _assemble(run)


def send_on_early(run: Run) -> None:
    """Schedules products during the scan, where no later file can belong to them."""
    if run.chain.has_one_file_per_product:
        assembly.assemble_next(run)


def adopt_unfinished(run: Run, session: str | None = None) -> None:
    """Counts what earlier runs left under way as this run's work."""
    under_way = (SipState.SCHEDULED, SipState.SCHEDULED_INTERRUPTED, SipState.SUBMITTED)
    of_session = [products.c.session == session] if session else []
    needs_post_processing = (products.c.sip_state == SipState.INGESTED) & (products.c.due >= 0)
    for which in (products.c.sip_state.in_(under_way), needs_post_processing):
        for names in _names(run, which, *of_session):
            with run.write() as connection:
                chosen = rows.among(connection, products.c.name, names)
                with PRODUCTS.editing(connection, chosen) as unfinished:
                    for product in unfinished:
                        product.run = run.number


def _restart(run: Run, names: list[str]) -> None:
    with run.write() as connection:
        chosen = rows.among(connection, products.c.name, names)
        with PRODUCTS.editing(connection, chosen) as failed:
            for product in failed:
                product.run = run.number
                if product.sip_state == SipState.INGESTED:
                    product.error, product.due = None, AT_ONCE


def _look_at_waiting_files(run: Run) -> None:
    now = time.time()
    is_due = (files.c.due <= now) | (files.c.seen_at > now)  # the latter if the clock went back
    # A file that waits for a companion is looked at every time: the companion may have come.
    awaits_companion = files.c.error.is_not(None)
    registration.look_again(run, files.c.state == FileState.IN_PROGRESS, is_due | awaits_companion)
    registration.look_again(run, files.c.state == FileState.ERROR, files.c.due >= 0, is_due)


def _wait_for_young_files(run: Run) -> None:
    young = (files.c.state == FileState.IN_PROGRESS, files.c.error.is_(None))
    soon = files.c.due <= time.time() + LONGEST_WAIT
    latest = select(func.max(files.c.due)).where(files.c.chain == run.name, *young, soon)
    if (due := run.db.scalar(latest)) is not None:
        run.stop.sleep(due - time.time() + 0.005)
        registration.look_again(run, *young, files.c.due <= due)


def _scan_paths(run: Run, hints: Collection[str] | None = None) -> list[tuple[str, str]]:
    dates = since.dates_of(run.db, run.name, run.chain)
    run.rescan_at = None
    run.tally.seen = run.tally.too_old = run.tally.late = 0
    problems = [problem for date in dates for problem in _scan_path(run, date, hints)]
    with run.write() as connection:
        since.save(connection, dates)
    return list(dict.fromkeys(problems))


def _scan_path(run: Run, date: SinceDate, hints: Collection[str] | None) -> list[tuple[str, str]]:
    path_scan = PathScan(run.config, date, run.stop)
    skips_late_files = run.chain.late_files == "skip"
    started, newest = time.time(), None
    compare = partial(ledger.news, run.db, run.name, date.kind)
    for found, news in batches.one_ahead(batches.batched(path_scan.files(hints)), compare):
        run.stop.check()
        run.tally.seen += len(found)
        newest = max(newest or 0, *map(attrgetter("mtime_ns"), found))
        if news:
            registration.register(run, date.kind, news, date.since if skips_late_files else None)
    run.tally.too_old += path_scan.too_old
    if path_scan.rescan_at:
        run.rescan_at = max(run.rescan_at or 0, path_scan.rescan_at)
    # A partial view must not move the date where that would make the unseen files late.
    if newest is not None and not path_scan.problems and not (hints and skips_late_files):
        date.since = min(max(date.since or 0, newest / NANOSECONDS), started)
    return path_scan.problems


def _assemble(run: Run) -> None:
    while assembly.assemble_next(run):
        run.after_batch()
    for names in _names(run, products.c.sip_state == SipState.NOT_SCHEDULED_INVALID):
        assembly.assemble(run, names, "it has no more files than allowed")


def _apply_new_shape(run: Run) -> None:
    """An edit of chains.yaml may have made waiting products complete, or ended their wait."""
    kinds = [(name, it.mandatory, it.count.min) for name, it in run.chain.files.items()]
    shape = fingerprint(repr((kinds, run.chain.wait_for_optional)))
    if shape != control.states(run.db)[run.name].shape:
        is_held = (products.c.sip_state == SipState.SCHEDULED) & (products.c.due > AT_ONCE)
        for waiting in (products.c.sip_state == SipState.NOT_SCHEDULED, is_held):
            for names in _names(run, waiting):
                assembly.assemble(run, names, "chains.yaml changed")
        with run.write() as connection:
            control.change(connection, run.name, shape=shape)


def _names(run: Run, *where: rows.Condition) -> Iterator[list[str]]:
    query = select(products.c.id, products.c.name).where(products.c.chain == run.name, *where)
    for page in rows.pages(run.db, query, products.c.id):
        yield [row.name for row in page]

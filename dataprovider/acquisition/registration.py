"""Takes files from a scan into the ledger: at once if they have settled, else when they have."""

import errno
import os
import stat
import time
from collections import defaultdict

from sqlalchemy import Connection

from dataprovider import batches
from dataprovider.acquisition import assembly, ledger, lifecycle
from dataprovider.acquisition.ledger import Sighting
from dataprovider.acquisition.reading import Reader, Reading, Verdict
from dataprovider.acquisition.records import ENTRIES, PRODUCTS, Entry
from dataprovider.acquisition.run import Run
from dataprovider.acquisition.states import FAILED_FILE_STATES, FileState
from dataprovider.acquisition.tables import files, products
from dataprovider.acquisition.walk import NOTHING_THERE
from dataprovider.db import rows
from dataprovider.plugins.arguments import File

_LATE = "late: it is older than the since-date, and late_files is skip"


def register(run: Run, kind: str, found: list[File], late_before: float | None = None) -> None:
    with run.db.read() as connection:
        sightings = ledger.sightings(connection, run.name, kind, run.chain.files, found)
    now = time.time()
    ready: list[Reading] = []
    put_off: list[Reading] = []
    for sighting in sightings:
        reading = Reading(sighting, new_entry(run.name, kind, run.session, sighting, now))
        settled = ledger.settled_at(sighting.file, sighting.newer, run.chain.settle, now)
        if sighting.acquired and sighting.acquired.stamp == sighting.file.stamp:
            reading.verdict = Verdict.SAME_BYTES  # only the name of its kind has changed
        elif ledger.is_late(sighting, late_before):
            run.tally.late += 1
            if sighting.newer and sighting.newer.stamp == sighting.file.stamp:
                continue
            reading.conclude(FileState.SKIPPED, _LATE)
        elif settled > now:
            reading.verdict, reading.entry.due = Verdict.RECORD, settled
        (put_off if reading.verdict else ready).append(reading)
    _record(run, put_off)

    reader = Reader(run.chain, run.chain.files[kind], run.stop)
    while ready:
        batch = batches.within_bytes(ready[: run.pace.size], lambda it: it.entry.size)
        del ready[: len(batch)]
        with run.pace.timing(len(batch)):
            reader.read(batch)
        is_plain = run.chain.has_one_file_per_product and all(map(_is_new_and_valid, batch))
        if not (is_plain and assembly.assemble_at_once(run, [it.entry for it in batch])):
            _record(run, batch)
        run.after_batch()


def _is_new_and_valid(reading: Reading) -> bool:
    is_new = reading.entry.id is None and reading.sighting.acquired is None
    return is_new and reading.entry.state == FileState.VALID


def new_entry(chain: str, kind: str, session: str, sighting: Sighting, now: float) -> Entry:
    """The entry for the file as it now is. It takes the row of an earlier one that is not used."""
    file, earlier = sighting.file, sighting.newer
    entry = Entry(None, chain, kind, file.root, file.location, *file.stamp, now, session)
    if earlier:
        entry.id = earlier.id
        if earlier.stamp == file.stamp:
            entry.seen_at, entry.attempts = min(earlier.seen_at, now), earlier.attempts
            if earlier.state in FAILED_FILE_STATES:
                entry.session = earlier.session
    return entry


def _record(run: Run, readings: list[Reading]) -> None:
    if not readings:
        return
    recorded = [it for it in readings if it.verdict == Verdict.RECORD]
    with run.write() as connection:
        ledger.save(connection, [it.entry for it in recorded])
        ledger.forget(connection, [it.entry for it in readings if it.verdict != Verdict.RECORD])
        _refresh(run, connection, [it for it in readings if it.verdict == Verdict.SAME_BYTES])
        _leave_former_products(connection, recorded)
        # Trying a failed file again is no news, and must not leave a session behind each time.
        if scanned := sum(
            it.entry.state != FileState.IN_PROGRESS and it.entry.session == run.session
            for it in recorded
        ):
            run.count(connection, scanned=scanned)
    for entry in (it.entry for it in recorded if it.entry.state in FAILED_FILE_STATES):
        run.fail(entry.path, entry.state, entry.error or "")


def _refresh(run: Run, connection: Connection, unchanged: list[Reading]) -> None:
    """Notes the new times of files that were touched, or delivered again with the same bytes."""
    pairs = [(it.sighting.acquired, it.entry) for it in unchanged if it.sighting.acquired]
    if not pairs:
        return
    chosen = rows.among(connection, products.c.name, [entry.product for entry, _ in pairs])
    with PRODUCTS.editing(connection, chosen) as found:
        by_name = {product.name: product for product in found}
        for entry, seen in pairs:
            product = by_name[entry.product or ""]
            is_new_delivery = entry.removed or entry.mtime_ns != seen.mtime_ns
            if entry.stamp != seen.stamp:
                if lifecycle.see_again(product, is_new_delivery, entry.removed, time.time()):
                    entry.state = FileState.VALID
                if entry.removed:
                    product.run = run.number
            entry.size, entry.mtime_ns, entry.ctime_ns = seen.stamp
            entry.kind, entry.root, entry.removed = seen.kind, seen.root, False
    ledger.save(connection, [entry for entry, _ in pairs])


def _leave_former_products(connection: Connection, recorded: list[Reading]) -> None:
    """After a change of naming, a path's new content may belong to another product than its old."""
    former = []
    for reading in recorded:
        acquired, entry = reading.sighting.acquired, reading.entry
        if acquired and entry.state == FileState.VALID and acquired.product != entry.product:
            acquired.state = FileState.SUPERSEDED
            former.append(acquired)
    ENTRIES.update(connection, former, "state")


def look_again(run: Run, *where: rows.Condition) -> None:
    """Takes up the ledger's entries that meet the conditions, with no scan."""
    query = ENTRIES.query.where(files.c.chain == run.name, *where)
    for page in rows.pages(run.db, query, files.c.id):
        look_again_at(run, [ENTRIES.of(row) for row in page])


def look_again_at(run: Run, entries: list[Entry]) -> None:
    by_kind: dict[str, list[File]] = defaultdict(list)
    gone, out_of_reach = [], []
    for entry in entries:
        run.stop.check()
        try:
            by_kind[entry.kind].append(_file_of(run, entry))
        except OSError as error:
            is_gone = error.errno in NOTHING_THERE and os.path.isdir(entry.root)
            if entry.state == FileState.ACQUIRED:
                continue  # a file that disappears removes nothing
            if is_gone or not _is_configured(run, entry):
                gone.append(entry)
            else:
                entry.due, entry.attempts = time.time() + 60, entry.attempts + 1
                out_of_reach.append(entry)
    if gone or out_of_reach:
        with run.write() as connection:
            ledger.forget(connection, gone)
            ledger.save(connection, out_of_reach)
    for kind, found in by_kind.items():
        if found:
            register(run, kind, found)


def _is_configured(run: Run, entry: Entry) -> bool:
    kind = run.chain.files.get(entry.kind)
    return kind is not None and entry.root in kind.roots


def _file_of(run: Run, entry: Entry) -> File:
    if _is_configured(run, entry) and stat.S_ISREG((status := os.stat(entry.path)).st_mode):
        return File.of(entry.path, entry.root, status)
    raise FileNotFoundError(errno.ENOENT, "No such file")

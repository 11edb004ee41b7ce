"""Compares the files that a scan found with those seen before, and records what changed."""

import time

from sqlalchemy import Connection, select, text

from dataprovider.acquisition.causes import Failure
from dataprovider.acquisition.folders import inventory
from dataprovider.acquisition.ledger import samples
from dataprovider.acquisition.ledger.candidate import Candidate, Verdict
from dataprovider.acquisition.ledger.entry import OVERWRITTEN, Entry, entries
from dataprovider.acquisition.post_process import acknowledge
from dataprovider.acquisition.products import lifecycle, notices
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.run import Run
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.states import FAILED_FILE_STATES, FileState, SipState
from dataprovider.config.chain import Chain
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.schema import all_storable, storable
from dataprovider.formats import json
from dataprovider.names import below, is_within
from dataprovider.plugins.arguments import File, Folder

# This query is worded so that the only useful index, on SQLite or PostgreSQL, is the one on `path`.
# In particular, `chain || ''` rules out the indexes on `chain`.
_NEWS = """
    SELECT seen.key FROM {each} AS seen WHERE (
        SELECT 1 FROM files
        WHERE files.path = seen.key AND chain || '' = :chain AND kind = :kind
            AND state NOT IN ('SUPERSEDED', 'SKIPPED') AND NOT removed
            AND size || ' ' || mtime_ns || ' ' || ctime_ns || coalesce(' ' || outline, '')
                = seen.value
        LIMIT 1
    ) IS NULL
"""


def news(db: Database, chain: str, kind: str, found: list[File]) -> list[File]:
    """Returns the files that are not in the ledger with their present size and times.

    This query is all that the ledger costs a scan that finds nothing new. The database makes the
    comparison and returns only the paths that differ, so little time is spent in Python.
    """
    paths = list(all_storable([file.location for file in found]))
    stamps = [f"{file.size} {file.mtime_ns} {file.ctime_ns}" for file in found]
    if found[0].is_folder:
        stamps = [" ".join(map(str, file.stamp)) for file in found]
    each = "json_each(:seen)" if db.is_sqlite else "json_each_text(CAST(:seen AS json))"
    query = text(_NEWS.format(each=each)).bindparams(
        seen=json.dumps(dict(zip(paths, stamps, strict=True))).decode(),
        chain=storable(chain),
        kind=storable(kind),
    )
    differing = [path for (path,) in db.rows(query)]
    by_path = dict(zip(paths, found, strict=True)) if differing else {}
    return [by_path[path] for path in differing]


def candidates(
    db: Database, chain: str, kind: str, settings: Chain, session: str, found: list[File]
) -> list[Candidate]:
    """Returns a candidate for each file, with the entries that the ledger has for its path.

    An entry whose kind is not in the chain's `settings` counts as an entry of `kind`, because its
    kind may have been renamed.
    """
    by_path, now = {file.location: file for file in found}, time.time()
    with db.read() as connection:
        at_paths = queries.among(connection, entries.c.path, by_path)
        known = entries.load(
            connection, entries.query.where(at_paths, entries.c.state != FileState.SUPERSEDED)
        )
        moved = _withdrawn_before_a_move(connection, chain, settings, found)
    acquired: dict[str, Entry] = {}
    withdrawn: dict[str, Entry] = {}
    others: dict[str, Entry] = {}
    by_state: dict[str, dict[str, Entry]] = {
        FileState.ACQUIRED: acquired,
        FileState.WITHDRAWN: withdrawn,
    }

    def fitness(pair: tuple[str, Entry]) -> tuple[bool, bool]:
        path, entry = pair
        return entry.kind == kind, entry.mtime_ns == by_path[path].mtime_ns

    # A path may have several entries in one state, and the last in this order is kept. So an entry
    # of this very kind wins, and after that one with the file's modification time.
    for path, entry in sorted([*moved, *((entry.path, entry) for entry in known)], key=fitness):
        if entry.chain == chain and (entry.kind == kind or entry.kind not in settings.files):
            by_state.get(entry.state, others)[path] = entry
    batch = []
    for path, file in by_path.items():
        entry = entries.new(
            chain=chain,
            kind=kind,
            root=file.root,
            path=path,
            size=file.size,
            mtime_ns=file.mtime_ns,
            ctime_ns=file.ctime_ns,
            seen_at=now,
            session=session,
            outline=file.outline if isinstance(file, Folder) else None,
        )
        batch.append(
            Candidate(file, entry, acquired.get(path), others.get(path), withdrawn.get(path))
        )
        _carry_over(batch[-1])
    return batch


def _withdrawn_before_a_move(
    connection: Connection, chain: str, settings: Chain, found: list[File]
) -> list[tuple[str, Entry]]:
    """Returns the WITHDRAWN entries of former scan paths, each with its file's present path.

    Without them, moving a site or a scan path would archive again what was rolled back. A file is
    taken to have moved if it has the entry's modification time and its place below the scan path.
    """
    paths = {(below(file.location, file.root), file.mtime_ns): file.location for file in found}
    query = entries.query.where(
        entries.c.chain == chain,
        entries.c.state == FileState.WITHDRAWN,
        queries.among(connection, entries.c.mtime_ns, {file.mtime_ns for file in found}),
    )
    return [
        (path, entry)
        for entry in entries.load(connection, query)
        if (path := paths.get((below(entry.path, entry.root), entry.mtime_ns)))
        and not any(is_within(entry.path, root) for root in settings.all_roots)
    ]


def _carry_over(candidate: Candidate) -> None:
    """Carries facts over to a candidate from the earlier entries of its path.

    A withdrawn or dismissed file that has not changed gets its verdict here.
    """
    entry, earlier = candidate.entry, candidate.earlier
    if candidate.withdrawn and candidate.withdrawn.stamp == entry.stamp:
        candidate.verdict = Verdict.STILL_WITHDRAWN
    if not earlier:
        return
    candidate.overwrites, entry.spent = _is_overwritten(earlier, entry), earlier.spent
    if candidate.overwrites:
        entry.spent = earlier.companions if earlier.state == FileState.INVALID else entry.spent
        return
    entry.id = earlier.id
    if (
        earlier.state == FileState.DISMISSED
        and earlier.stamp[:2] == entry.stamp[:2]
        and not entry.is_folder
    ):
        entry.session, entry.sample = earlier.session, earlier.sample
        candidate.conclude(FileState.DISMISSED, earlier.error)
    if earlier.stamp == entry.stamp:
        entry.seen_at, entry.attempts = min(earlier.seen_at, entry.seen_at), earlier.attempts
        if earlier.state in FAILED_FILE_STATES:
            entry.session = earlier.session


def _is_overwritten(old: Entry, new: Entry) -> bool:
    """Returns whether the content of `old`, which was never acquired, has been replaced.

    A folder that changes is still the same delivery, and so is a waiting file that grows.
    """
    if old.is_folder or old.stamp == new.stamp:
        return False
    has_failed = old.state in (*FAILED_FILE_STATES, FileState.DISMISSED)
    if has_failed and old.stamp[:2] != new.stamp[:2]:
        return not samples.is_only_touched(old, new.size)
    return samples.has_changed(old)


def record(run: Run, batch: list[Candidate]) -> list[Entry]:
    """Saves the verdicts, except for new files that are each a whole product.

    Returns the unsaved entries of those files. The caller saves them together with their products,
    which avoids writing each entry and then reading it back.
    """
    whole: list[Entry] = []
    others = []
    stand_alone = run.chain.has_one_file_per_product
    for candidate in batch:
        if (
            stand_alone
            and candidate.entry.state == FileState.VALID
            and not candidate.earlier
            and not candidate.acquired
            and not candidate.withdrawn
        ):
            whole.append(candidate.entry)
        else:
            others.append(candidate)
    if others:
        _save_verdicts(run, others)
    return whole


def _save_verdicts(run: Run, batch: list[Candidate]) -> None:
    recorded = [candidate for candidate in batch if candidate.verdict == Verdict.RECORD]
    with run.write() as connection:
        overwritten = [
            candidate.earlier for candidate in batch if candidate.earlier and candidate.overwrites
        ]
        write_off(run, connection, overwritten, OVERWRITTEN)
        save(connection, [candidate.entry for candidate in recorded])
        forget(
            connection,
            [candidate.entry for candidate in batch if candidate.verdict != Verdict.RECORD],
        )
        _refresh(
            run,
            connection,
            [candidate for candidate in batch if candidate.verdict == Verdict.SAME_BYTES],
        )
        _follow_the_withdrawn(connection, batch)
        _leave_former_products(connection, recorded)
        news = (
            candidate.entry
            for candidate in recorded
            if candidate.entry.state in FAILED_FILE_STATES and not _fails_as_before(candidate)
        )
        notices.of_files(
            connection,
            run.config,
            run.name,
            (Failure(entry.path, entry.state, entry.error or "") for entry in news),
        )
        notices.ask_for_receipts_of_files(
            connection, run.config, run.name, (candidate.entry for candidate in recorded)
        )
        # A failed file that is retried keeps its earlier session, and is not counted. Otherwise
        # every retry would create a session.
        if scanned := sum(
            candidate.entry.state != FileState.IN_PROGRESS
            and candidate.entry.session == run.session
            for candidate in recorded
        ):
            run.count(connection, scanned=scanned)
    sources = Sources(run.config, run.name, run.stop)
    for file in (candidate.file for candidate in batch if candidate.verdict == Verdict.SAME_BYTES):
        acknowledge.reinstate(run.chain, sources[file.root], file.location)
    run.tally.left_out_of_folders += sum(
        candidate.entry.found.left_out for candidate in recorded if candidate.entry.findings
    )
    for entry in (
        candidate.entry for candidate in recorded if candidate.entry.state in FAILED_FILE_STATES
    ):
        run.fail(entry.path, entry.state, entry.error or "")


def _fails_as_before(candidate: Candidate) -> bool:
    entry, earlier = candidate.entry, candidate.earlier
    return earlier is not None and (earlier.stamp, earlier.error) == (entry.stamp, entry.error)


def _refresh(run: Run, connection: Connection, unchanged: list[Candidate]) -> None:
    """Saves the new times of files that were touched, or delivered again with the same bytes."""
    pairs = [(candidate.acquired, candidate.entry) for candidate in unchanged if candidate.acquired]
    if not pairs:
        return
    chosen = queries.among(connection, products.c.name, [entry.product for entry, _ in pairs])
    with products.editing(connection, chosen) as found:
        by_name = {product.name: product for product in found}
        # A rollback may have taken an entry out of its product since the scan read it.
        still_in = _ids_in_state(connection, [entry for entry, _ in pairs], FileState.ACQUIRED)
        pairs = [(entry, seen) for entry, seen in pairs if entry.id in still_in]
        for entry, seen in pairs:
            product = by_name[entry.product or ""]
            is_new_delivery = entry.is_delivered_again_as(seen)
            if entry.is_restored and seen.mime_type:
                entry.mime_type, entry.width, entry.height = seen.mime_type, seen.width, seen.height
            if entry.stamp != seen.stamp or entry.removed:
                if lifecycle.see_again(product, is_new_delivery, entry.removed, time.time()):
                    entry.state = FileState.VALID
                if entry.removed:
                    product.run = run.number
            if entry.size != seen.size:
                entry.content_size = seen.content_size
            entry.size, entry.mtime_ns, entry.ctime_ns = seen.size, seen.mtime_ns, seen.ctime_ns
            entry.outline, entry.inventory = seen.outline, seen.inventory
            entry.findings = seen.findings or entry.findings
            entry.companions = seen.companions or entry.companions
            entry.kind, entry.root, entry.removed = seen.kind, seen.root, False
    save(connection, [entry for entry, _ in pairs])
    # Write the receipts again. The sender may have removed a receipt, or may have been sent a
    # rejection since.
    archived = [product for product in found if product.sip_state == SipState.INGESTED]
    notices.ask_for_receipts(connection, run.config, archived)


def _follow_the_withdrawn(connection: Connection, batch: list[Candidate]) -> None:
    """Updates the WITHDRAWN entries, which stand for files that a rollback took out of products.

    If the file is still the withdrawn one, its entry gets the file's present path and times. If
    the file has gone, or an accepted delivery has taken its place, the entry becomes SUPERSEDED.
    """
    pairs = [(candidate.withdrawn, candidate) for candidate in batch if candidate.withdrawn]
    still_out = _ids_in_state(connection, [old for old, _ in pairs], FileState.WITHDRAWN)
    pairs = [(old, candidate) for old, candidate in pairs if old.id in still_out]
    for old, candidate in pairs:
        seen = candidate.entry
        if candidate.verdict == Verdict.STILL_WITHDRAWN:
            old.root, old.path = seen.root, seen.path
            old.kind, old.outline = seen.kind, seen.outline
            old.size, old.mtime_ns, old.ctime_ns = seen.size, seen.mtime_ns, seen.ctime_ns
        elif candidate.verdict != Verdict.RECORD or seen.state == FileState.VALID:
            old.state, old.error = FileState.SUPERSEDED, None
    entries.save(connection, [old for old, _ in pairs])
    inventory.drop(connection, [old for old, _ in pairs if old.state == FileState.SUPERSEDED])


def _ids_in_state(connection: Connection, known: list[Entry], state: FileState) -> set[int]:
    if not known:
        return set()
    chosen = queries.among(connection, entries.c.id, [entry.id for entry in known])
    found = connection.execute(select(entries.c.id, entries.c.state).where(chosen))
    return {row.id for row in found if row.state == state}


def _leave_former_products(connection: Connection, recorded: list[Candidate]) -> None:
    """Supersedes the acquired entry of each path whose new content belongs to another product.

    That can happen after a change to the way in which the chain names its products.
    """
    former = []
    for candidate in recorded:
        acquired, entry = candidate.acquired, candidate.entry
        if acquired and entry.state == FileState.VALID and acquired.product != entry.product:
            acquired.state = FileState.SUPERSEDED
            former.append(acquired)
    entries.save(connection, former, "state")
    inventory.drop(connection, former)


def save(connection: Connection, changed: list[Entry]) -> None:
    """Inserts the new entries and updates the others, with any inventories that they hold."""
    entries.add(connection, [entry for entry in changed if entry.id is None])
    known = [entry for entry in changed if entry.id is not None]
    entries.save(connection, known)
    entries.save(connection, [entry for entry in known if entry.inventory], "inventory")


def write_off(run: Run, connection: Connection, lost: list[Entry], how: str) -> None:
    """Marks entries as SUPERSEDED because their content was lost before it was archived.

    `how` says how the content was lost. The entries stop counting as failures, but stay listed with
    their last state and error.
    """
    waiting = [entry for entry in lost if entry.state == FileState.IN_PROGRESS]
    for entry in lost:
        entry.error = f"{how}. It was {entry.state}: {entry.error}"
        entry.state, entry.due, entry.product = FileState.SUPERSEDED, None, None
        run.note_loss(entry)
    entries.save(connection, lost, "error", "state", "due", "product")
    inventory.drop(connection, lost)
    # Send notices only for the files that were waiting. A failed file has had its notice.
    unheard_of = (Failure(entry.path, entry.state, entry.error or "") for entry in waiting)
    notices.of_files(connection, run.config, run.name, unheard_of, lasts=False)


def forget(connection: Connection, unwanted: list[Entry]) -> None:
    """Deletes the entries from the ledger. An entry that was never saved is skipped."""
    if ids := [entry.id for entry in unwanted if entry.id is not None]:
        connection.execute(entries.delete().where(queries.among(connection, entries.c.id, ids)))

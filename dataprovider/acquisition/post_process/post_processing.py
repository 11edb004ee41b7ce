"""Runs a chain's `post_process` plugins on the products that are archived."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple

from sqlalchemy import select

from dataprovider import events
from dataprovider.acquisition.folders import removed
from dataprovider.acquisition.ledger.entry import READ_AGAIN, Entry, entries
from dataprovider.acquisition.post_process.remove import SourceGate
from dataprovider.acquisition.post_process.shared_files import OtherTakers
from dataprovider.acquisition.products import lifecycle, notices
from dataprovider.acquisition.products.product import (
    TrackedProduct,
    kept_for_others,
    products,
)
from dataprovider.acquisition.servers import spool_limit
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.states import SipState
from dataprovider.acquisition.submission.backlog import Backlog, Claimed
from dataprovider.batches import Stop
from dataprovider.content import checksums
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import Problem, Unavailable, cause
from dataprovider.formats import json
from dataprovider.oais.content import locations_of
from dataprovider.plugins.arguments import Product
from dataprovider.plugins.step import PluginFailure

_IS_OPEN = "a process has one of its files open for writing"


class _Outcome(NamedTuple):
    """The result of post-processing one product. With no field set, it has succeeded."""

    error: str | None = None
    wanted_by: str | None = None  # This chain still needs one of the source files.
    put_off_as: str | None = None  # This is the reason why post-processing is postponed.
    unseen_changes: Sequence[str] = ()  # These files have new bytes, but their old size and time.
    is_out_of_reach: bool = False  # This is True if the connection to a server has failed.


def run_plugins(batch: Claimed, stop: Stop) -> None:
    """Post-processes a batch of products, commits the outcomes, and frees their downloads."""
    if not batch.products:
        return
    backlog, outcomes, gone = batch.backlog, {}, list[Entry]()
    others = OtherTakers(backlog.db, backlog.config, batch.chain, stop)
    sources = Sources(backlog.config, batch.chain, stop)
    for product, members in batch.products:
        stop.check()
        view = backlog.view_of(product, backlog.contents_of(product, members))
        outcome = _run(backlog, others, sources, product, view)
        outcomes[product.name, product.request_id] = outcome
        gone += _gone(view, members, may_ask=not outcome.is_out_of_reach)
    _commit(batch, outcomes, [entry.id for entry in gone])
    if sources.servers:
        names = [product.name for product, _ in batch.products]
        spool_limit.release(backlog.db, backlog.config, backlog.archive, names)


def _gone(view: Product, members: list[Entry], may_ask: bool) -> Iterator[Entry]:
    """Yields the entries whose files have left their source, whichever plugin removed them.

    Without `may_ask`, the source is not asked, and only files already known to be gone count.
    """
    originals = {file._original.location: file._original for file in (*view.files, *view.folders)}
    for entry in members:
        original = originals[entry.path]
        with suppress(OSError):
            if original.is_gone or (may_ask and not original.exists()):
                yield entry


def make_waiting_due(db: Database, chain: str) -> int:
    """Makes post-processing due at once for products whose sources are kept for another chain.

    Returns the number of those products.
    """
    count, waiting = 0, kept_for_others(chain)
    for page in queries.pages(db, select(products.c.id).where(*waiting), products.c.id):
        with db.write(is_private=True) as connection:
            chosen = queries.among(connection, products.c.id, [row.id for row in page])
            with products.editing(connection, chosen, *waiting) as found:
                for product in found:
                    lifecycle.retry_post_processing(product)
        count += len(found)
    return count


def _run(
    backlog: Backlog, others: OtherTakers, sources: Sources, product: TrackedProduct, view: Product
) -> _Outcome:
    """Runs the plugins on one product, unless its files are changing or still wanted elsewhere."""
    chain = backlog.config.chain(product.chain)
    is_held, who_wants = _holdings(backlog, product), partial(others.who_wants, product.name)
    gate = SourceGate(set(chain.all_roots), sources, is_held, who_wants)
    try:
        still_there = [file for file in view.files if file._original.exists()]
        if product.is_redescribed and not still_there:
            return _Outcome()
        # The plugins have run before. Run them again only if they may have more to do.
        if product.wanted_by:
            wanted = [who_wants(file) for file in still_there]
            if (not still_there and not view.folders) or (still_there and all(wanted)):
                return _Outcome(wanted_by=next(iter(wanted), None))
        # A folder must be removed whole or not at all, so wait while it has unarchived changes.
        if any(folder.has_changed() for folder in view.folders):
            return _Outcome(put_off_as="its folder has changed")
        originals = [file._original for file in still_there]
        if any(original.source.has_a_writer(original.location) for original in originals):
            return _Outcome(put_off_as=_IS_OPEN)
        # This raises Problem if the archive has lost a file. Check before any plugin runs, because
        # an acknowledgement too may lead the sender to delete the file.
        for file in still_there:
            is_held(file.checksum)
        for file in view.files:
            file._gate = gate
        with _noting_removals(backlog, others, view):
            for step in chain.post_process:
                step(product=view)
            for folder in view.folders:
                if removed.removed_since(backlog.db, folder._original.location, 0):
                    gate.clear_shell(folder)
    except Unavailable:
        raise
    except (Problem, OSError) as problem:
        error = problem.__cause__ if isinstance(problem, PluginFailure) else problem
        if chain.remote_paths and isinstance(error, ConnectionError):
            return _Outcome(
                put_off_as=f"its server is out of reach: {cause(error)}", is_out_of_reach=True
            )
        return _Outcome(error=f"post-processing: {cause(problem)}")
    return _Outcome(
        wanted_by=gate.wanted_by,
        put_off_as=_IS_OPEN if gate.is_put_off else None,
        unseen_changes=gate.unseen_changes,
    )


@contextmanager
def _noting_removals(backlog: Backlog, others: OtherTakers, view: Product) -> Iterator[None]:
    """Records which files the block removes from folders that any chain takes whole."""

    def present() -> dict[str, set[str]]:
        """Returns the keys of the product's files that still exist, by enclosing folder."""
        found: dict[str, set[str]] = defaultdict(set)
        if not has_folders:
            return found
        for file in view.files:
            for folder, path in others.folders_around(file):
                is_there = file._original.exists()
                # The folder's chain may hash the file with another algorithm. If so, the key is
                # made from the path alone.
                is_alike = algorithms == {checksums.algorithm_of(file.checksum)}
                key = removed.key_of_member(path, file.checksum if is_alike else None)
                found[folder] |= {key} if is_there else set()
        return found

    algorithms = {chain.checksum for chain in backlog.config.chains.values()}
    has_folders = any(chain.has_folders for chain in backlog.config.chains.values())
    if not (before := present()):
        yield
        return
    removed.begin(backlog.db, view.name, before)
    try:
        yield
    finally:
        removed.end(backlog.db, view.name, present())


def _holdings(backlog: Backlog, product: TrackedProduct) -> Callable[[str], bool]:
    """Returns a function that tells, by checksum, whether the archive has a copy of a file.

    An external ingest, such as REGARDS, cannot be checked. It is trusted to hold each file that the
    SIP asked it to copy.
    """
    if backlog.archive:
        return backlog.archive.holdings(product.sip_id or "")
    sip = backlog.db.scalar(select(products.c.sip).where(products.c.id == product.id))
    contents = json.items(json.loads(sip or b"{}"), "properties", "contentInformations")
    copied = {
        data_object["checksum"].lower()
        for data_object in (entry["dataObject"] for entry in contents)
        if any(not location.get("storage") for location in locations_of(data_object))
    }
    return copied.__contains__


def _commit(
    batch: Claimed, outcomes: dict[tuple[str, str | None], _Outcome], gone: list[int | None]
) -> None:
    """Saves the outcomes, releases the claim, and marks the entries in `gone` as removed.

    Files that were open for writing, or that changed with no sign in their times, are marked to be
    read again by the next scan.
    """
    now = time.time()
    with batch.backlog.db.write() as connection:
        with products.editing(connection, products.c.claim == batch.token) as claimed:
            for product in claimed:
                product.claim, outcome = None, outcomes.get((product.name, product.request_id))
                if outcome and product.sip_state == SipState.INGESTED:
                    _conclude(product, outcome, now)
                if outcome and outcome.error:
                    events.warning("post_process.failed", outcome.error, **product.log_fields())
        failed = {name for (name, _), outcome in outcomes.items() if outcome.error}
        notices.of_failures(
            connection,
            batch.backlog.config,
            (product for product in claimed if product.name in failed),
        )
        if in_use := [
            name for (name, _), outcome in outcomes.items() if outcome.put_off_as == _IS_OPEN
        ]:
            own = entries.update().where(entries.c.product.in_(in_use), entries.c.outline.is_(None))
            connection.execute(own.values(ctime_ns=READ_AGAIN))
        for (name, _), outcome in (pair for pair in outcomes.items() if pair[1].unseen_changes):
            own = entries.update().where(entries.c.product == name)
            is_changed = entries.c.path.in_(outcome.unseen_changes) | entries.c.outline.is_not(None)
            connection.execute(own.where(is_changed).values(ctime_ns=READ_AGAIN))
        chosen = queries.among(connection, entries.c.id, gone)
        connection.execute(entries.update().where(chosen).values(removed=True))


def _conclude(product: TrackedProduct, outcome: _Outcome, now: float) -> None:
    if outcome.put_off_as:
        lifecycle.put_off_post_processing(product, outcome.put_off_as, now)
    elif outcome.wanted_by:
        lifecycle.keep_sources(product, outcome.wanted_by, now)
    else:
        lifecycle.finish_post_processing(product, outcome.error, now)

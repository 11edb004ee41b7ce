"""Moves the ledger's entries to the new path when a scan path has been renamed."""

import os
from contextlib import suppress

from sqlalchemy import delete
from sqlmodel import col, select

from dataprovider.acquisition.ledger.entry import READ_AGAIN, Entry, entries
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.run import Run
from dataprovider.acquisition.scan.since import SinceDate
from dataprovider.acquisition.states import FileState
from dataprovider.acquisition.validation import companions
from dataprovider.db import queries

_MOST_LOOKED_AT = 200


def follow(run: Run) -> None:
    """Detects the chain's renamed scan paths, and updates their entries.

    The old path must be gone from both chains.yaml and the disk, and the new path must have no
    since-date yet. There must also be evidence: a file or a companion at the new path must be the
    very one that was at the old path. A chain that archives by reference is left alone.
    """
    dates = run.db.find(select(SinceDate).where(SinceDate.chain == run.name))
    roots = set(run.chain.all_roots)
    unused = roots - {date.path for date in dates if date.since is not None}
    former = {date.path for date in dates} - roots if unused and not run.chain.reference else set()
    for old in (path for path in former if not os.path.isdir(path)):
        at_old = select(Entry).where(Entry.chain == run.name, Entry.root == old)
        latest = run.db.find(at_old.order_by(col(Entry.id).desc()).limit(_MOST_LOOKED_AT))
        for new in unused:
            if any(_is_at(run, entry, new + entry.path.removeprefix(old)) for entry in latest):
                _move(run, old, new)
                break


def _is_at(run: Run, entry: Entry, path: str) -> bool:
    """Returns whether the file at `path`, or its companions, have the stamps in the entry."""
    with suppress(OSError):
        status = os.stat(path)
        if (status.st_size, status.st_mtime_ns, status.st_ctime_ns) == entry.stamp:
            return True
    beside = companions.companions_of(path, companions.endings_of(run.chain, entry.kind))
    return bool(beside) and beside == entry.companions


def _move(run: Run, old: str, new: str) -> None:
    """Points the entries of the scan path `old` at `new`, and deletes the old since-dates."""
    at_old = (entries.c.chain == run.name, entries.c.root == old)
    for page in queries.pages(run.db, select(entries.c.id).where(*at_old), entries.c.id):
        with run.write() as connection:
            chosen = queries.among(connection, entries.c.id, [row.id for row in page])
            with entries.editing(connection, chosen) as found:
                own = queries.among(connection, products.c.name, [entry.product for entry in found])
                query = select(products.c.name).where(own, products.c.error.is_not(None))
                failed = set(connection.scalars(query))
                for entry in found:
                    if entry.path.startswith(f"{old}/"):
                        entry.path = new + entry.path.removeprefix(old)
                    entry.root = new
                    if entry.product in failed and entry.state == FileState.ACQUIRED:
                        # The failed product's SIP has the old path. Reading the file again has the
                        # product retried.
                        entry.ctime_ns = READ_AGAIN
    with run.write() as connection:
        connection.execute(
            delete(SinceDate).where(col(SinceDate.chain) == run.name, col(SinceDate.path) == old)
        )

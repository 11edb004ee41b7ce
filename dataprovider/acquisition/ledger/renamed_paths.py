"""A scan path that has been renamed takes its part of the ledger along."""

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
    """Only on evidence: a file or a marker that is the very one that was at the old path."""
    dates = run.db.find(select(SinceDate).where(SinceDate.chain == run.name))
    roots = set(run.chain.all_roots)
    unused = roots - {it.path for it in dates if it.since is not None}
    former = {it.path for it in dates} - roots if unused and not run.chain.reference else set()
    for old in (it for it in former if not os.path.isdir(it)):
        at_old = select(Entry).where(Entry.chain == run.name, Entry.root == old)
        latest = run.db.find(at_old.order_by(col(Entry.id).desc()).limit(_MOST_LOOKED_AT))
        for new in unused:
            if any(_is_at(run, entry, new + entry.path.removeprefix(old)) for entry in latest):
                _move(run, old, new)
                break


def _is_at(run: Run, entry: Entry, path: str) -> bool:
    with suppress(OSError):
        status = os.stat(path)
        if (status.st_size, status.st_mtime_ns, status.st_ctime_ns) == entry.stamp:
            return True
    beside = companions.companions_of(path, companions.endings_of(run.chain, entry.kind))
    return bool(beside) and beside == entry.companions


def _move(run: Run, old: str, new: str) -> None:
    at_old = (entries.c.chain == run.name, entries.c.root == old)
    for page in queries.pages(run.db, select(entries.c.id).where(*at_old), entries.c.id):
        with run.write() as connection:
            chosen = queries.among(connection, entries.c.id, [row.id for row in page])
            with entries.editing(connection, chosen) as found:
                own = queries.among(connection, products.c.name, [it.product for it in found])
                query = select(products.c.name).where(own, products.c.error.is_not(None))
                failed = set(connection.scalars(query))
                for entry in found:
                    if entry.path.startswith(f"{old}/"):
                        entry.path = new + entry.path.removeprefix(old)
                    entry.root = new
                    if entry.product in failed and entry.state == FileState.ACQUIRED:
                        entry.ctime_ns = READ_AGAIN  # its SIP has the old path
    with run.write() as connection:
        connection.execute(
            delete(SinceDate).where(col(SinceDate.chain) == run.name, col(SinceDate.path) == old)
        )

"""Lets go of the downloads that their server no longer has, once that loses nothing.

Such a copy goes only if the archive shows that it holds those bytes, or if an operator has given
the file up. A copy that the ledger knows nothing of stays, and the next scan finds it.
"""

import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

from dataprovider import batches
from dataprovider.acquisition.files import clearings
from dataprovider.acquisition.files.entry import Entry, entries
from dataprovider.acquisition.files.inventory import inventory_of
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.acquisition.workplace import OwnArchive
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import Problem, Unavailable
from dataprovider.names import below, folders_above
from dataprovider.sources.server import ServerSource

_GIVEN_UP = (FileState.DISMISSED, FileState.WITHDRAWN)


def release(db: Database, archive: OwnArchive | None, chain: str, source: ServerSource) -> None:
    for paths in batches.batched(source.spool.paths_of_only_copies()):
        by_entry = defaultdict(list)
        latest = _latest_entries(db, chain, source.root, paths)
        for path in paths:
            own = (f"{source.root}/{it}" for it in (path, *folders_above(path)))
            if location := next((it for it in own if it in latest), None):
                by_entry[location].append(path)
        for location, copies in by_entry.items():
            _release(db, archive, source, latest[location], copies)


def _latest_entries(db: Database, chain: str, root: str, paths: list[str]) -> dict[str, Entry]:
    """Returns the entry of each location. Of several, one that is not acquired yet comes first."""
    locations = {f"{root}/{it}" for path in paths for it in (path, *folders_above(path))}
    with db.read() as connection:
        at_paths = queries.among(connection, entries.c.path, locations)
        found = entries.load(connection, entries.query.where(at_paths).order_by(entries.c.id))
    own = [it for it in found if it.chain == chain and it.state != FileState.SUPERSEDED]
    own.sort(key=lambda entry: entry.state not in (FileState.ACQUIRED, *_GIVEN_UP))
    return {entry.path: entry for entry in own}


def _release(
    db: Database, archive: OwnArchive | None, source: ServerSource, entry: Entry, paths: list[str]
) -> None:
    may_go, members = _test_of_checksums(db, archive, entry), inventory_of(db, entry).members
    going, keys = [], []
    for path in paths:
        inner = below(location := f"{source.root}/{path}", entry.path) or ""
        read = members.get(inner) if entry.is_folder else entry
        size = entry.real_size if read is entry else read and read.size
        with suppress(FileNotFoundError):
            status = os.stat(source.spool.only_copy_of(location))
            is_as_read = read and (status.st_size, status.st_mtime_ns) == (size, read.mtime_ns)
            if read and is_as_read and may_go(read.checksum or ""):
                going.append(path)
                keys += [clearings.key_of_member(inner, read.checksum)] if entry.is_folder else []
    if keys:  # The next version of the folder must not take them for the sender's removals.
        with db.write() as connection:
            clearings.note(connection, entry.path, keys)
    source.spool.remove_only_copies(going)


def _test_of_checksums(
    db: Database, archive: OwnArchive | None, entry: Entry
) -> Callable[[str], bool]:
    """Returns a function that tells, by its checksum, whether a file of this entry may go."""
    if entry.state != FileState.ACQUIRED:
        return lambda checksum: entry.state in _GIVEN_UP
    with db.read() as connection:
        (product,) = products.load(
            connection, products.query.where(products.c.name == entry.product)
        )
    if product.sip_state in (SipState.DISMISSED, SipState.IGNORED):
        return lambda checksum: True
    if entry.key(is_reference=False) not in product.archived:
        return lambda checksum: False
    if archive is None:
        return lambda checksum: True  # Another ingest is taken at its word.
    holds = archive.holdings(product.sip_id or "")

    def is_held(checksum: str) -> bool:
        try:
            return holds(checksum)
        except Unavailable:
            raise
        except Problem:
            return False

    return is_held

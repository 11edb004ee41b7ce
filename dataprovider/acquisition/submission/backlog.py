"""Shares the products that have work due among any number of workers.

A worker claims a batch, in order to generate its SIPs or to post-process it. This module also
builds the view of a product that plugins receive, and tells when the next work is due.
"""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from dataprovider.acquisition.context import OwnArchive
from dataprovider.acquisition.folders.inventory import Inventory, inventory_of
from dataprovider.acquisition.ledger.entry import Entry, entries
from dataprovider.acquisition.products import contents
from dataprovider.acquisition.products.assembly import entries_of
from dataprovider.acquisition.products.membership import in_order
from dataprovider.acquisition.products.product import TrackedProduct, WithFiles, products
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.batches import BatchSize, current_stop
from dataprovider.config.settings import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.db import claims, queries
from dataprovider.db.database import Database
from dataprovider.db.due import DueColumn
from dataprovider.plugins import arguments
from dataprovider.sources.original import Original

_WITH_WORK = (SipState.SCHEDULED, SipState.SUBMITTED, SipState.INGESTED, SipState.NOT_SCHEDULED)
_CHAINS_WITH_WORK = queries.Distinct(products.c.chain, products.c.due.is_not(None))
_PRODUCTS_DUE = DueColumn(products.c.due, per=[products.c.chain, products.c.sip_state])
_CHAINS_WITH_FILES_DUE = queries.Distinct(entries.c.chain, entries.c.due.is_not(None))
_FILES_DUE = DueColumn(entries.c.due, per=[entries.c.chain])


@dataclass(frozen=True)
class Claimed:
    """A batch of a chain's products that one worker has taken, each with its files."""

    backlog: "Backlog"
    chain: str
    token: str
    products: list[WithFiles]
    # This has each product's id and `changed_at` at the time of the claim, to detect later changes.
    as_claimed: set[tuple[int | None, float]]


class Backlog:
    def __init__(self, db: Database, config: Config, archive: OwnArchive | None) -> None:
        self.db, self.config, self.archive = db, config, archive
        self._sizes: dict[tuple[str, str], BatchSize] = defaultdict(BatchSize)

    @contextmanager
    def claim(self, chain: str, state: SipState, shares: int) -> Iterator[Claimed]:
        """Claims a batch of the chain's due products in one state, until the block ends.

        `shares` is the number of workers that share the work. When few products are left, this
        takes only one worker's share of them.
        """
        db, batch_size = self.db, self._sizes[chain, state]
        due = (
            products.query.where(products.c.chain == chain, products.c.sip_state == state)
            .where(products.c.due <= time.time(), products.c.claim.is_(None))
            .order_by(products.c.due)
            .limit(batch_size.size * shares)
            .with_for_update(skip_locked=True)
        )
        with claims.holding(db, products.c.claim) as token:
            with db.write(is_private=state == SipState.SCHEDULED) as connection:
                taken = products.load(connection, due)
                del taken[math.ceil(len(taken) / shares) :]
                chosen = queries.among(connection, products.c.id, [product.id for product in taken])
                connection.execute(products.update().where(chosen).values(claim=token))
                own = entries_of(connection, chain, [product.name for product in taken])
            with batch_size.timing(len(taken)):
                batch = [(product, _members(own[product.name])) for product in taken]
                yield Claimed(
                    self,
                    chain,
                    token,
                    batch,
                    {(product.id, product.changed_at) for product in taken},
                )

    def contents_of(self, product: TrackedProduct, members: list[Entry]) -> contents.Contents:
        """Returns a product's files and folders, with remote ones as their copies in the spool."""
        chain = self.config.chain(product.chain)
        found = contents.of_members(members, chain, self._inventory_of)
        if chain.remote_paths:
            self._give_as_copies(product, found)
        return found

    def _inventory_of(self, entry: Entry) -> Inventory:
        """Returns a folder's inventory. In a dry run it is not saved, so only the entry has it."""
        return (
            Inventory.from_bytes(entry.inventory)
            if entry.inventory
            else inventory_of(self.db, entry)
        )

    def _give_as_copies(self, product: TrackedProduct, found: contents.Contents) -> None:
        """Points each remote file's `location` at the spool. Its `_origin` keeps its URL."""
        servers = Sources(self.config, product.chain, current_stop()).servers
        opener = (
            self.archive.opener(product.sip_id)
            if self.archive and product.archived and product.sip_id
            else None
        )
        for file in (*found.files, *found.folders):
            if source := servers.get(file.root):
                file._origin = Original(
                    source,
                    file.location,
                    file.size,
                    file.mtime_ns,
                    file.ctime_ns,
                    getattr(file, "checksum", ""),
                    opener,
                )
                if isinstance(file, arguments.ProductFolder):
                    file._paths_now = partial(contents.paths_in, source, file.location)
                file.location, file.root = source.local_path(file.location), source.spool.folder

    def view_of(self, product: TrackedProduct, found: contents.Contents) -> arguments.Product:
        """Returns the object that plugin hooks receive as their `product` argument."""
        if self.archive and product.sip_id:
            opener = self.archive.opener(product.sip_id)
            for file in found.files:
                file._open_archived = opener
        return arguments.Product(
            product.name,
            product.chain,
            product.session,
            product.state,
            found.files,
            product.sip_id,
            f"{work_dir_of(self.config, product.name)}/{product.digest}",
            found.folders,
        )


def next_due(db: Database) -> dict[tuple[str, str], float]:
    """Returns when the earliest work is due, for each chain and SIP state that has work to come."""
    found = {}
    with db.read() as connection:
        for chain in _CHAINS_WITH_WORK.values(connection):
            for state in map(str, _WITH_WORK):
                due = _PRODUCTS_DUE.earliest(connection, chain, state)
                if due is not None:
                    found[chain, state] = due
    return found


def next_files_due(db: Database) -> dict[str, float]:
    """Returns, for each chain with files to look at again, when the first of them is due."""
    with db.read() as connection:
        return {
            chain: _FILES_DUE.earliest(connection, chain) or 0
            for chain in _CHAINS_WITH_FILES_DUE.values(connection)
        }


def _members(own: list[Entry]) -> list[Entry]:
    return in_order([entry for entry in own if entry.state == FileState.ACQUIRED])


def work_dir_of(config: Config, product_name: str) -> str:
    return f"{config.work_dir}/products/{fingerprint(product_name)}"


def are_any_work_dirs(config: Config) -> bool:
    """Returns False if no product has ever had a work folder. Most plugins do not need one."""
    return (config.work_dir / "products").exists()

"""Products with work due, shared among any number of workers."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

from sqlalchemy import func, select

from dataprovider.acquisition.assembly import entries_of
from dataprovider.acquisition.records import PRODUCTS, Entry, Product
from dataprovider.acquisition.sips import in_order
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.acquisition.tables import files, products
from dataprovider.config.site import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.db import claims, rows
from dataprovider.db.database import Database
from dataprovider.plugins import arguments

# Opens the archive's copy of a file, given the id of its SIP and its checksum.
OpenArchived = Callable[[str, str], BinaryIO | None]

Claimed = list[tuple[Product, list[Entry]]]


def next_due(db: Database) -> dict[tuple[str, str], float]:
    """For each chain and SIP state with work to come, when the earliest falls due."""
    found = {}
    has_work = products.c.due.is_not(None)
    with db.read() as connection:
        for chain in rows.distinct(connection, products.c.chain, has_work):
            for state in (SipState.SCHEDULED, SipState.INGESTED, SipState.NOT_SCHEDULED):
                own = (products.c.chain == chain, products.c.sip_state == state, has_work)
                if (due := connection.scalar(select(func.min(products.c.due)).where(*own))) is None:
                    continue
                found[chain, str(state)] = due
    return found


def next_files_due(db: Database) -> dict[str, float]:
    has_work = files.c.due.is_not(None)
    with db.read() as connection:
        earliest = select(func.min(files.c.due)).where(has_work)
        return {
            chain: connection.scalar(earliest.where(files.c.chain == chain)) or 0
            for chain in rows.distinct(connection, files.c.chain, has_work)
        }


@contextmanager
def claim(db: Database, chain: str, state: SipState, most: int) -> Iterator[tuple[str, Claimed]]:
    """Takes products that are due, with their files. Leaving the block gives up the claim."""
    for dead in claims.abandoned(db, products.c.claim):
        with db.write() as connection:
            connection.execute(products.update().where(products.c.claim == dead).values(claim=None))
    due = (
        PRODUCTS.query.where(products.c.chain == chain, products.c.sip_state == state)
        .where(products.c.due <= time.time(), products.c.claim.is_(None))
        .order_by(products.c.due)
        .limit(most)
        .with_for_update(skip_locked=True)
    )
    with claims.new_claim(db) as token:
        with db.write() as connection:
            taken = PRODUCTS.load(connection, due)
            chosen = rows.among(connection, products.c.id, [product.id for product in taken])
            connection.execute(products.update().where(chosen).values(claim=token))
            entries = entries_of(connection, chain, [product.name for product in taken])
        yield token, [(product, _members(entries[product.name])) for product in taken]


def _members(entries: list[Entry]) -> list[Entry]:
    return in_order([entry for entry in entries if entry.state == FileState.ACQUIRED])


def work_dir_of(config: Config, product_name: str) -> Path:
    return config.work_dir / "products" / fingerprint(product_name)


@dataclass(frozen=True)
class Views:
    """Makes the `product` argument of hooks."""

    config: Config
    open_archived: OpenArchived | None

    def of(self, product: Product, members: list[Entry]) -> arguments.Product:
        chain = self.config.chain(product.chain)
        fallback = None
        if self.open_archived and product.sip_id:
            fallback = partial(self.open_archived, product.sip_id)
        views = [
            arguments.ProductFile(
                entry.path,
                entry.root,
                *entry.stamp,
                kind=entry.kind,
                data_type=chain.data_type_of(entry.kind) or entry.data_type or "",
                mime_type=entry.mime_type or "",
                checksum=entry.checksum or "",
                _open_archived=fallback,
            )
            for entry in members
        ]
        work_dir = work_dir_of(self.config, product.name) / fingerprint(product.contents)
        return arguments.Product(
            product.name,
            product.chain,
            product.session,
            product.state,
            views,
            product.sip_id,
            work_dir,
        )

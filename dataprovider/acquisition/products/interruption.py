"""What `stop` does to a chain's products, and how the next run undoes it."""

import time
from collections.abc import Callable

from sqlalchemy import select

from dataprovider.acquisition.products import lifecycle
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.states import SipState
from dataprovider.db import queries
from dataprovider.db.database import Database


def interrupt(db: Database, chain: str) -> None:
    """Products that wait for optional files or for an answer are not at work, and go on waiting."""
    is_due = (products.c.sip_state == SipState.SCHEDULED, products.c.due <= time.time())
    _move(db, [products.c.chain == chain, *is_due], lifecycle.interrupt)


def resume(db: Database, chain: str, *where: queries.Condition) -> None:
    was_stopped = products.c.sip_state == SipState.SCHEDULED_INTERRUPTED
    _move(db, [products.c.chain == chain, was_stopped, *where], lifecycle.resume)


def _move(
    db: Database,
    where: list[queries.Condition],
    transition: Callable[[TrackedProduct, float], None],
) -> None:
    for page in queries.pages(db, select(products.c.id).where(*where), products.c.id):
        with db.write() as connection:
            chosen = queries.among(connection, products.c.id, [row.id for row in page])
            with products.editing(connection, chosen, *where) as found:
                for product in found:
                    transition(product, time.time())

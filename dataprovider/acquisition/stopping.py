"""`stop`: ends a chain's run, and interrupts its products that are due for a SIP.

The next run resumes them.
"""

import time
from collections.abc import Callable

from sqlmodel import select

from dataprovider.acquisition.control import changing
from dataprovider.acquisition.products import lifecycle
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.states import SipState
from dataprovider.db import queries
from dataprovider.db.database import Database


def stop(db: Database, chain: str) -> None:
    """Stops a chain. The process that is running it sees the flag shortly, and ends its run."""
    with changing(db, chain) as state:
        state.stopped, state.stopped_at, state.requested = True, time.time(), None
    interrupt(db, chain)


def interrupt(db: Database, chain: str) -> None:
    """Interrupts the chain's products whose SIP is due.

    A product that waits for an optional file or for an answer is not being worked on, so it goes on
    waiting.
    """
    is_due = (products.c.sip_state == SipState.SCHEDULED, products.c.due <= time.time())
    _move(db, [products.c.chain == chain, *is_due], lifecycle.interrupt)


def resume(db: Database, chain: str, *where: queries.Condition) -> None:
    """Schedules again the chain's interrupted products that meet the conditions."""
    was_stopped = products.c.sip_state == SipState.SCHEDULED_INTERRUPTED
    _move(db, [products.c.chain == chain, was_stopped, *where], lifecycle.resume)


def _move(
    db: Database,
    where: list[queries.Condition],
    transition: Callable[[TrackedProduct, float], None],
) -> None:
    """Applies a `lifecycle` transition to the matching products, one page in each transaction."""
    for page in queries.pages(db, select(products.c.id).where(*where), products.c.id):
        with db.write() as connection:
            chosen = queries.among(connection, products.c.id, [row.id for row in page])
            with products.editing(connection, chosen, *where) as found:
                for product in found:
                    transition(product, time.time())

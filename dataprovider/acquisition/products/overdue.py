"""Flags the products that are still incomplete after `overdue_after`."""

import time

from sqlalchemy import select

from dataprovider import batches, events
from dataprovider.acquisition.products import lifecycle, notices
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.states import SipState
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.db.queries import among


def flag_overdue(db: Database, config: Config, chain: str) -> int:
    """Flags one batch of the chain's overdue products. Returns the number of products examined."""
    now, overdue = time.time(), []
    waiting = (products.c.chain == chain, products.c.sip_state == SipState.NOT_SCHEDULED)
    batch = select(products.c.id).where(*waiting, products.c.due <= now).limit(batches.MOST_ITEMS)
    with db.write() as connection:
        chosen = among(connection, products.c.id, connection.scalars(batch).all())
        with products.editing(connection, chosen) as found:
            for product in found:
                if product.is_overdue(now) and not product.is_flagged_overdue:
                    note = lifecycle.flag_overdue(product, now)
                    overdue.append(product)
                    events.warning("product.overdue", note, **product.log_fields())
        notices.of_overdue(connection, config, chain, overdue)
    return len(found)

"""Deals with requests that have had no final answer: lists them as failed, and sends them again.

Our own ingest recognises content that it has already archived, so a request to it is repeated
automatically. An external ingest takes a repeat for a new request, so only `restart-errors` sends
one.
"""

import time
from collections.abc import Collection

from sqlalchemy import Connection, select

from dataprovider import events
from dataprovider.acquisition.context import OwnArchive, Site
from dataprovider.acquisition.products import lifecycle, notices
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.states import SipState
from dataprovider.bus import mailbox
from dataprovider.db import queries

_NOT_TAKEN = (
    "Its request has waited in the outbox for an hour. See that the broker and the ingest are "
    "running, and that no queue is full."
)
_AT_OURS = "The ingest has not answered for an hour. The request is sent again until it does."
_AT_ANOTHER = (
    "The ingest has given no final answer for an hour. Look for the request there before "
    "`restart-errors` sends it again: it may be lost, slow, ignored or awaiting a decision."
)


def flag_overdue(site: Site, chain: str) -> int:
    """Follows up the chain's requests whose answer is overdue. Returns how many there were."""
    is_due = products.c.due <= time.time()
    return _follow_up(site, [products.c.chain == chain, is_due], is_restart=False)


def restart(site: Site, *where: queries.Condition) -> None:
    """Follows up requests for `restart-errors`: with an external ingest, only overdue ones."""
    is_overdue = products.c.sent_at <= time.time() - lifecycle.LONGEST_WAIT_FOR_ANSWER
    _follow_up(site, [*where, *([] if site.archive else [is_overdue])], is_restart=True)


def _follow_up(site: Site, where: list[queries.Condition], is_restart: bool) -> int:
    """Calls `_decide` on the SUBMITTED products that match. Returns how many there were."""
    where = [products.c.sip_state == SipState.SUBMITTED, *where]
    db, count, not_taken = site.db, 0, None
    for page in queries.pages(db, select(products.c.id).where(*where), products.c.id):
        with db.write() as connection:
            not_taken = mailbox.waiting_requests(connection) if not_taken is None else not_taken
            chosen = queries.among(connection, products.c.id, [row.id for row in page])
            with products.editing(connection, chosen, *where) as found:
                errors = {product.id: product.error for product in found}
                _decide(connection, site.archive, found, not_taken, is_restart)
            notices.of_failures(
                connection,
                site.config,
                (product for product in found if product.error != errors[product.id]),
            )
        count += len(page)
    return count


def _decide(
    connection: Connection,
    archive: OwnArchive | None,
    found: list[TrackedProduct],
    not_taken: Collection[str],
    is_restart: bool,
) -> None:
    """Decides, for each product, whether to keep waiting, list it as failed, or send it again.

    A request that our own ingest knows is only answered again. `not_taken` has the ids of the
    requests that are still in the outbox, and those are never repeated.
    """
    now, wait = time.time(), lifecycle.LONGEST_WAIT_FOR_ANSWER
    request_ids = [product.request_id or "" for product in found]
    known = archive.answer_again(connection, request_ids) if archive else ()
    for product in found:
        is_overdue = (product.sent_at or 0) + wait <= now
        lifecycle.keep_waiting(product, now)
        if product.request_id in known:
            continue
        is_here = product.request_id in not_taken
        if is_overdue:
            reason = _NOT_TAKEN if is_here else _AT_OURS if archive else _AT_ANOTHER
            if product.error != reason:
                events.warning("product.failed", reason, **product.log_fields())
            lifecycle.miss_answer(product, reason, now)
        if not is_here and (archive or is_restart):
            lifecycle.send_again(product, now, keeps_failing=archive is not None)

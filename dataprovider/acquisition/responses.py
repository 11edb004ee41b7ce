"""Applies the ingest's responses to products."""

import shutil
import time
from collections import Counter, defaultdict

from sqlalchemy import Connection, select

from dataprovider import events
from dataprovider.acquisition import lifecycle, queue
from dataprovider.acquisition.records import PRODUCTS, Product
from dataprovider.acquisition.states import SipState
from dataprovider.acquisition.tables import products, throughput
from dataprovider.bus import mailbox, messages
from dataprovider.bus.messages import Response
from dataprovider.config.site import Config
from dataprovider.db.rows import among
from dataprovider.errors import BadInput

_MINUTES_KEPT = 25 * 60


def handle_next(box: mailbox.Mailbox, config: Config, waiting: mailbox.Queue) -> int:
    """Handles one batch. Responses to requests that are not ours match no product."""
    with box.next_batch(waiting) as batch:
        if not batch:
            return 0
        by_request: dict[str, list[Response]] = defaultdict(list)
        unreadable = []
        for _, body in batch:
            try:
                response = messages.read_response(body)
            except BadInput as problem:
                events.warning("message.unreadable", str(problem))
                unreadable.append(body)
                continue
            if response.request_id.isprintable() and lifecycle.outcome_of(response):
                by_request[response.request_id].append(response)
        _clear_work_dirs(box, config, by_request)
        with box.db.write(is_private=not box.has_broker) as connection:
            _apply(connection, config, by_request)
            mailbox.remove(connection, batch)
            mailbox.send(connection, mailbox.Topic.DEAD, unreadable)
    return len(batch)


def _apply(connection: Connection, config: Config, by_request: dict[str, list[Response]]) -> None:
    now = time.time()
    ingested: Counter[str] = Counter()
    chosen = among(connection, products.c.request_id, by_request)
    with PRODUCTS.editing(connection, chosen) as answered:
        for product in answered:
            for response in by_request[product.request_id or ""]:
                if lifecycle.hear(product, response, config.chains.get(product.chain), now):
                    ingested[product.chain] += product.answer == SipState.INGESTED
                    _log(product, response)
    for chain, count in (+ingested).items():
        _add_to_throughput(connection, chain, int(now // 60), count)


def _log(product: Product, response: Response) -> None:
    if product.answer == SipState.INGESTION_FAILED:
        events.warning("product.failed", " ".join(response.errors), **product.log_fields())
    elif events.is_verbose():
        events.info("product.answered", f"{product.answer}", **product.log_fields())


def _add_to_throughput(connection: Connection, chain: str, minute: int, count: int) -> None:
    same = (throughput.c.minute == minute, throughput.c.chain == chain)
    added = throughput.update().where(*same).values(products=throughput.c.products + count)
    if not connection.execute(added).rowcount:
        connection.execute(throughput.insert().values(chain=chain, minute=minute, products=count))
        connection.execute(throughput.delete().where(throughput.c.minute < minute - _MINUTES_KEPT))


def _clear_work_dirs(
    box: mailbox.Mailbox, config: Config, by_request: dict[str, list[Response]]
) -> None:
    """Before the commit, which lets the next SIP of the same product start to write there."""
    chains = {name for name, chain in config.chains.items() if chain.sip and not chain.reference}
    if not chains:
        return
    finished = [
        request_id
        for request_id, responses in by_request.items()
        if lifecycle.outcome_of(responses[-1]) in (SipState.INGESTED, SipState.IGNORED)
    ]
    with box.db.read() as connection:
        chosen = among(connection, products.c.request_id, finished)
        query = select(products.c.name, products.c.chain, products.c.claim).where(chosen)
        found = connection.execute(query).all()
    for name, chain, claim in found:
        if chain in chains and claim is None:
            shutil.rmtree(queue.work_dir_of(config, name), ignore_errors=True)

"""Applies the ingest's responses to products."""

import itertools
import shutil
import time
from collections import defaultdict
from collections.abc import Iterator

from sqlalchemy import Connection, select
from sqlmodel import col

from dataprovider import events
from dataprovider.acquisition.causes import Failure
from dataprovider.acquisition.context import OwnArchive
from dataprovider.acquisition.control import ChainState
from dataprovider.acquisition.coverage import covered
from dataprovider.acquisition.ledger.entry import OVERWRITTEN, WENT_AWAY, entries
from dataprovider.acquisition.products import archived, lifecycle, notices, rollback
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.servers import spool_limit
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.acquisition.submission import backlog, large_sips, throughput
from dataprovider.bus import mailbox, messages
from dataprovider.bus.messages import Answer, Response
from dataprovider.config.recipient import NoticeType
from dataprovider.config.settings import Config
from dataprovider.db.queries import among
from dataprovider.errors import BadInput
from dataprovider.notices import outbox, packages
from dataprovider.oais import urn


def apply(
    box: mailbox.Mailbox, config: Config, archive: OwnArchive | None, batch: list[mailbox.Message]
) -> None:
    """Applies a batch of responses, and removes them from the mailbox in the same transaction.

    A response to another client's request matches no product, and is dropped.
    """
    if not batch:
        return
    by_request: dict[str, list[Response]] = defaultdict(list)
    unreadable, answered = [], set()
    for _, body in batch:
        try:
            response = messages.read_response(body)
        except BadInput as problem:
            events.warning("message.unreadable", str(problem))
            unreadable.append(body)
            continue
        answered.add(response.request_id)
        if response.request_id.isprintable() and lifecycle.outcome_of(response):
            by_request[response.request_id].append(response)
    _clear_work_dirs(box, config, by_request)
    with box.db.write(is_private=not box.has_broker) as connection:
        told = _tell_products(connection, config, by_request)
        if archive:
            _follow_the_archive(connection, config, archive, by_request, told)
        mailbox.remove(connection, batch)
        if box.has_broker:
            mailbox.drop_refused(connection, answered)
        mailbox.send(connection, mailbox.Topic.DEAD, unreadable)
    if any(chain.remote_paths for chain in config.chains.values()):
        spool_limit.release(box.db, config, archive, [product.name for product in told])


def _tell_products(
    connection: Connection, config: Config, by_request: dict[str, list[Response]]
) -> list[TrackedProduct]:
    """Applies the responses to their products. Returns every product that had a response."""
    now = time.time()
    # The products that change are grouped by their new answer.
    news: dict[str | None, list[TrackedProduct]] = defaultdict(list)
    chosen = among(connection, products.c.request_id, by_request)
    repeating = select(products.c.id).where(among(connection, products.c.repeats, by_request))
    if ids := connection.scalars(repeating).all():
        chosen |= among(connection, products.c.id, ids)
    with products.editing(connection, chosen) as answered:
        for product in answered:
            settings, is_ours = config.chains.get(product.chain), config.ingest.embedded
            had_failed = bool(product.error or product.dismissal)
            for response in _responses_for(product, by_request):
                if lifecycle.hear(product, response, settings, now, is_ours):
                    news[product.answer].append(product)
                    _log(product, response)
                    # Assign the product to the latest run, so that it reports the recovery.
                    if had_failed and not product.error:
                        product.run = _latest_run(connection, product.chain)
                    if not product.has_sent_its_files:
                        _note_the_displaced(connection, config, product)
    _keep_count(connection, news[SipState.INGESTED], now)
    if not config.ingest.embedded:  # With our own archive, `rollback.follow` sees to this.
        gone = [(product, covered.version_of(product.sip_id)) for product in news[SipState.DELETED]]
        covered.remove(connection, gone)
    notices.of_failures(connection, config, news[SipState.INGESTION_FAILED])
    notices.ask_for_receipts(connection, config, news[SipState.INGESTED] + news[SipState.IGNORED])
    if config.notify and not config.ingest.embedded:  # Our own ingest sends these notices itself.
        _tell_of_versions(connection, config, news[SipState.INGESTED], news[SipState.DELETED])
    return answered


def _follow_the_archive(
    connection: Connection,
    config: Config,
    archive: OwnArchive,
    by_request: dict[str, list[Response]],
    told: list[TrackedProduct],
) -> None:
    """Sets products to their latest version that is not deleted, with that version's files.

    Any response about a version may have changed which version that is. The one exception is a
    SUCCESS for the product's last request, unless it tells of an undeletion.
    """
    expected, uuids = {product.request_id for product in told}, set()
    for response in itertools.chain.from_iterable(by_request.values()):
        is_routine = response.request_id in expected and response.state == Answer.SUCCESS
        if (response.is_undeletion or not is_routine) and (
            parts := urn.parse(response.sip_id or "")
        ):
            uuids.add(parts[0])
    if uuids:
        chains = connection.scalars(select(col(ChainState.name)))
        owners = {name for own in chains for name in config.names_of(own)}
        for records in archive.versions(connection, uuids, owners):
            rollback.follow(connection, config, archived.by_product(records, config))


def _keep_count(connection: Connection, ingested: list[TrackedProduct], now: float) -> None:
    """Updates the throughput figures, and the times that the chains' products cover."""
    for chain in sorted({product.chain for product in ingested}):
        throughput.add(
            connection,
            chain,
            now,
            [product.observed_to for product in ingested if product.chain == chain],
        )
    covered.add(
        connection,
        (
            (
                product.chain,
                covered.of(
                    product.id, product.sip_id, covered.period_of(product), product.sent_at or now
                ),
            )
            for product in ingested
        ),
    )


def _tell_of_versions(
    connection: Connection,
    config: Config,
    ingested: list[TrackedProduct],
    deleted: list[TrackedProduct],
) -> None:
    """Queues the notices that products have been archived or deleted."""
    for kind, own in (
        (NoticeType.PRODUCT_ARCHIVED, ingested),
        (NoticeType.PRODUCT_DELETED, deleted),
    ):
        for product in (
            product for product in own if outbox.is_wanted(config, kind, product.chain)
        ):
            sent = connection.scalar(select(products.c.sip).where(products.c.id == product.id))
            sip = large_sips.whole(config, sent or b"{}")
            data = packages.names_of(product.chain, sip.get("id", product.name), product.sip_id)
            data |= packages.description_of(sip) if own is ingested else {}
            outbox.tell(connection, config, kind, product.chain, [data])


def _responses_for(
    product: TrackedProduct, by_request: dict[str, list[Response]]
) -> Iterator[Response]:
    """Yields the responses that apply to a product.

    If the product's request repeats an earlier one, only a late SUCCESS of the earlier one counts.
    """
    late = by_request.get(product.repeats or "", ())
    if late and late[-1].state == Answer.SUCCESS:
        yield late[-1]
    for response in by_request.get(product.request_id or "", ()):
        if product.request_id:  # An earlier response may have made the product forget its request.
            yield response


def _latest_run(connection: Connection, chain: str) -> int:
    return connection.scalar(select(col(ChainState.run)).where(col(ChainState.name) == chain)) or 0


def _note_the_displaced(connection: Connection, config: Config, product: TrackedProduct) -> None:
    """Marks the files that left the product while its request was in flight as archived or lost.

    They are archived if the request succeeded, and lost if it failed or was ignored.
    """
    own, has_left = entries.c.product == product.name, entries.c.state == FileState.SUPERSEDED
    taken_over = set(connection.scalars(select(entries.c.path).where(own, ~has_left)))
    is_unstored, lost = product.answer in (SipState.INGESTION_FAILED, SipState.IGNORED), []
    with entries.editing(connection, own, has_left) as older:
        for entry in older:
            keys = (entry.key(is_reference=False), entry.key(is_reference=True))
            if not set(keys).isdisjoint(product.archived):
                entry.error = None
            elif is_unstored and not entry.error and not set(keys).isdisjoint(product.sent):
                entry.error = OVERWRITTEN if entry.path in taken_over else WENT_AWAY
                lost.append(Failure(entry.path, entry.state, entry.error))
                events.warning("file.lost", entry.error, chain=entry.chain, path=entry.path)
    notices.of_files(connection, config, product.chain, lost, lasts=False)


def _log(product: TrackedProduct, response: Response) -> None:
    if product.answer == SipState.INGESTION_FAILED:
        events.warning("product.failed", " ".join(response.errors), **product.log_fields())
    elif events.is_verbose():
        events.info("product.answered", f"{product.answer}", **product.log_fields())


def _clear_work_dirs(
    box: mailbox.Mailbox, config: Config, by_request: dict[str, list[Response]]
) -> None:
    """Removes the work folders and large SIPs of the products whose requests have finished.

    Call this before the commit, because the commit lets the product's next SIP start writing there.
    """
    chains = {name for name, chain in config.chains.items() if chain.sip and not chain.reference}
    has_large_sips = large_sips.are_any_waiting(config)
    if not ((chains and backlog.are_any_work_dirs(config)) or has_large_sips):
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
        if has_large_sips and claim is None:
            large_sips.discard(config, name)
        if chain in chains and claim is None:
            shutil.rmtree(backlog.work_dir_of(config, name), ignore_errors=True)

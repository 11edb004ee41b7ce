"""Queues the notices and receipts about products and files.

Each one is written to the outbox in the transaction that causes it.
"""

from collections.abc import Iterable

from sqlalchemy import Connection

from dataprovider.acquisition import causes
from dataprovider.acquisition.causes import Failure
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.config.recipient import NoticeType
from dataprovider.config.settings import Config
from dataprovider.formats.json import Json
from dataprovider.names import as_text, percent_encoded
from dataprovider.notices import outbox

_REJECTED = (SipState.NOT_SCHEDULED_INVALID, SipState.GENERATION_ERROR, SipState.INGESTION_FAILED)
_LASTING = 5  # A file with a transient fault gets a receipt after this many attempts.


def ask_for_receipts(connection: Connection, config: Config, told: list[TrackedProduct]) -> None:
    for chain in {product.chain for product in told}:
        names = ({"product": product.name} for product in told if product.chain == chain)
        outbox.ask_for_receipts(connection, config, chain, names)


def ask_for_receipts_of_files(
    connection: Connection, config: Config, chain: str, judged: Iterable[Entry]
) -> None:
    """Asks for a receipt for each of the files that was rejected, and so has joined no product."""
    rejected = (
        entry
        for entry in judged
        if entry.state in (FileState.INVALID, FileState.SKIPPED)
        or (entry.state == FileState.ERROR and (entry.due is None or entry.attempts == _LASTING))
    )
    paths = ({"path": percent_encoded(entry.path)} for entry in rejected)
    outbox.ask_for_receipts(connection, config, chain, paths)


def of_failures(connection: Connection, config: Config, failed: Iterable[TrackedProduct]) -> None:
    """Queues a notice for each product that has an error, and a receipt if it was rejected."""
    own = [product for product in failed if product.error]
    # The sender is not told of a fault in post-processing, or of an ingest that is slow to answer.
    ask_for_receipts(
        connection, config, [product for product in own if product.sip_state in _REJECTED]
    )
    for chain in {product.chain for product in own}:
        items = (
            _of(product) | {"error": as_text(product.error or "")}
            for product in own
            if product.chain == chain
        )
        outbox.tell(
            connection,
            config,
            NoticeType.PRODUCT_FAILED,
            chain,
            items,
            lambda item: causes.key_of(item["error"], item["product"]),
        )


def of_overdue(
    connection: Connection, config: Config, chain: str, overdue: list[TrackedProduct]
) -> None:
    items = (_of(product) | {"missing": product.missing[:100]} for product in overdue)
    outbox.tell(
        connection, config, NoticeType.PRODUCT_OVERDUE, chain, items, lambda _: causes.OVERDUE
    )


def of_files(
    connection: Connection,
    config: Config,
    chain: str,
    failed: Iterable[Failure],
    lasts: bool = True,
) -> None:
    """Queues a notice for each failed file.

    Recipients are also told when a cause of failure ends. Pass `lasts=False` for a single event,
    such as a lost file, which has no end to report.
    """
    items = (
        {"chain": chain, "path": as_text(path), "state": state, "error": as_text(error)}
        for path, state, error in failed
    )
    outbox.tell(
        connection,
        config,
        NoticeType.FILE_FAILED,
        chain,
        items,
        lambda item: causes.key_of(item["error"], item["path"]) if lasts else None,
    )


def _of(product: TrackedProduct) -> Json:
    return {"chain": product.chain, "product": product.name, "state": product.sip_state}

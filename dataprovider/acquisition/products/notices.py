"""The notices about products and files. Each is written in the transaction that causes it."""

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
_LASTING = 5  # A fault that may pass is told to the sender once it has come this many times.


def ask_for_receipts(connection: Connection, config: Config, told: list[TrackedProduct]) -> None:
    for chain in {product.chain for product in told}:
        names = ({"product": product.name} for product in told if product.chain == chain)
        outbox.ask_for_receipts(connection, config, chain, names)


def ask_for_receipts_of_files(
    connection: Connection, config: Config, chain: str, judged: Iterable[Entry]
) -> None:
    """Asks for those that are rejected, and so have joined no product."""
    rejected = (
        entry
        for entry in judged
        if entry.state in (FileState.INVALID, FileState.SKIPPED)
        or (entry.state == FileState.ERROR and (entry.due is None or entry.attempts == _LASTING))
    )
    paths = ({"path": percent_encoded(entry.path)} for entry in rejected)
    outbox.ask_for_receipts(connection, config, chain, paths)


def of_failures(connection: Connection, config: Config, failed: Iterable[TrackedProduct]) -> None:
    """Those of them that have an error."""
    own = [product for product in failed if product.error]
    # A fault of post-processing, or an ingest that is slow to answer, is no news for the sender.
    ask_for_receipts(connection, config, [it for it in own if it.sip_state in _REJECTED])
    for chain in {it.chain for it in own}:
        items = (_of(it) | {"error": as_text(it.error or "")} for it in own if it.chain == chain)
        outbox.tell(
            connection,
            config,
            NoticeType.PRODUCT_FAILED,
            chain,
            items,
            lambda it: causes.key_of(it["error"], it["product"]),
        )


def of_overdue(
    connection: Connection, config: Config, chain: str, overdue: list[TrackedProduct]
) -> None:
    items = (_of(it) | {"missing": it.missing[:100]} for it in overdue)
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
    """A failure that does not last, such as a loss, has no end to tell of."""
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
        lambda it: causes.key_of(it["error"], it["path"]) if lasts else None,
    )


def _of(product: TrackedProduct) -> Json:
    return {"chain": product.chain, "product": product.name, "state": product.sip_state}

"""The notices about products and files. Each is written in the transaction that causes it."""

from collections.abc import Iterable

from sqlalchemy import Connection

from dataprovider.acquisition import causes
from dataprovider.acquisition.causes import Failure
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.config.recipient import NoticeType
from dataprovider.config.settings import Config
from dataprovider.formats.json import Json
from dataprovider.names import as_text
from dataprovider.notices import outbox


def of_failures(connection: Connection, config: Config, failed: Iterable[TrackedProduct]) -> None:
    """Those of them that have an error."""
    own = [it for it in failed if it.error] if config.notify else []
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

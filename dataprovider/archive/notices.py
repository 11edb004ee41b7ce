"""Queues the notices about versions. Each is written in the transaction that causes it."""

from collections.abc import Sequence

from sqlalchemy import Connection

from dataprovider.archive.record import Record
from dataprovider.config.recipient import NoticeType
from dataprovider.config.settings import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.formats.json import Json
from dataprovider.notices import outbox, packages


def archived(connection: Connection, config: Config, records: Sequence[Record]) -> None:
    """Queues a notice for each stored version. All the records must belong to one chain."""
    if records:
        items = (
            names_of(config, record) | packages.description_of(record.aip) for record in records
        )
        chain = chain_of(config, records[0])
        outbox.tell(connection, config, NoticeType.PRODUCT_ARCHIVED, chain, items)


def deleted(
    connection: Connection, config: Config, record: Record, replaced_by: int | None
) -> None:
    data: Json = names_of(config, record) | {"replacedBy": replaced_by}
    outbox.tell(connection, config, NoticeType.PRODUCT_DELETED, data["chain"], [data])


def of_a_copy(
    connection: Connection, config: Config, record: Record, facts: Json, is_damaged: bool
) -> None:
    """Queues a notice that a copy is damaged, or that it is intact again."""
    data = names_of(config, record) | facts
    kind = NoticeType.STORAGE_DAMAGED if is_damaged else NoticeType.STORAGE_REPAIRED
    outbox.tell(
        connection,
        config,
        kind,
        data["chain"],
        [data],
        lambda item: cause_in(item["storage"]) if is_damaged else None,
    )


def cause_in(storage: str) -> str:
    """Returns the key that all damage in a storage shares, so that people are told only once."""
    return fingerprint(f"damage in {storage}")


def chain_of(config: Config, record: Record) -> str:
    return config.name_now(record.metadata["sessionOwner"])


def names_of(config: Config, record: Record) -> Json:
    return packages.names_of(chain_of(config, record), record.provider_id, record.urn)

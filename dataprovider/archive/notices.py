"""Queues the notices about versions. Each is written in the transaction that causes it."""

from collections import defaultdict
from collections.abc import Sequence

from sqlalchemy import Connection

from dataprovider.archive.collections import chain_of
from dataprovider.archive.record import Record
from dataprovider.config.recipient import NoticeType
from dataprovider.config.settings import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.formats.json import Json
from dataprovider.notices import outbox, packages


def archived(
    connection: Connection, config: Config, records: Sequence[Record], tells_people: bool = True
) -> None:
    """Queues a notice for each stored version. Without `tells_people`, only webhooks get them."""
    if config.notify:
        for chain, own in _by_chain(config, records).items():
            items = (names_of(config, it) | packages.description_of(it.aip) for it in own)
            kind = NoticeType.PRODUCT_ARCHIVED
            outbox.tell(connection, config, kind, chain, items, tells_people=tells_people)


def deleted(
    connection: Connection,
    config: Config,
    versions: Sequence[tuple[Record, int | None]],
    tells_people: bool,
) -> None:
    """Queues a notice for each deleted version, given with the number of any that replaces it."""
    if config.notify:
        successors = {record.urn: replaced_by for record, replaced_by in versions}
        for chain, own in _by_chain(config, [record for record, _ in versions]).items():
            items = (names_of(config, it) | {"replacedBy": successors[it.urn]} for it in own)
            kind = NoticeType.PRODUCT_DELETED
            outbox.tell(connection, config, kind, chain, items, tells_people=tells_people)


def _by_chain(config: Config, records: Sequence[Record]) -> dict[str, list[Record]]:
    found = defaultdict(list)
    for record in records:
        found[chain_of(config, record)].append(record)
    return found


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


def names_of(config: Config, record: Record) -> Json:
    return packages.names_of(chain_of(config, record), record.provider_id, record.urn)

"""Keeps the notices that wait to be sent, and the state of each recipient's deliveries.

A notice has one row for each of its recipients. A receipt that waits to be written is a notice too.
"""

import secrets
import time
from collections.abc import Callable, Iterable

from sqlalchemy import Connection, Index, Text, func, select
from sqlmodel import Field

from dataprovider import clock
from dataprovider.config.recipient import NoticeType, Recipient
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import JsonList, Packed, TableModel, row_id, word
from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.formats.json import Json

KEPT_FOR = 7 * clock.DAY
GONE = 1e12
RECEIPT = "receipt"
CAUSE_ENDED = "cause.ended"  # This type of notice goes only to people who were told of the cause.


class Notice(TableModel, table=True):
    __tablename__ = "notices"
    __table_args__ = (Index("notices_in_turn", "recipient", "id"),)

    id: int | None = row_id()
    # This is a hash of the recipient's URL, as the URL may hold a secret. For a receipt, it comes
    # from `receipts_of`.
    recipient: str = word()
    token: str = word()  # The token is the same at each try, so a receiver can detect a repeat.
    type: str = word()
    chain: str
    # This is the key of a cause of failure. People are told of a cause only once while it lasts.
    cause: str | None = word()
    data: bytes = Field(sa_type=Packed)
    at: float
    due: float = 0
    tries: int = 0


class Delivery(TableModel, table=True):
    """The state of the deliveries to one recipient."""

    __tablename__ = "deliveries"

    recipient: str = Field(primary_key=True, sa_type=Text)
    label: str
    due: float = 0
    failures: int = 0  # This counts consecutive failures.
    dropped: int = 0
    error: str | None = None
    dropped_at: float | None = None
    # Each cause that the recipient has been told of is listed as its chain, key and description.
    told: tuple[list[str], ...] = Field(default=(), sa_type=JsonList)
    # The recipient has asked to be sent nothing until this time. It is `GONE` after a 410.
    not_before: float | None = None


notices = Rows(Notice)


class Rejected(Problem):
    """One notice was refused. Other notices for the same recipient may still be delivered."""


class Postponed(Problem):
    """The recipient wants no notice before a certain time."""

    def __init__(self, text: str, until: float) -> None:
        super().__init__(text)
        self.until = until


def receipts_of(chain: str) -> str:
    """Returns the recipient that stands for the place of a chain's receipts."""
    return f"receipts:{chain}"


def chains_with_receipts(config: Config) -> dict[str, str]:
    """Returns the name of each chain that writes receipts, by recipient.

    A chain also has a recipient for each former name, as receipts may still wait under that name.
    """
    return {
        receipts_of(any_name): name
        for name, chain in config.chains.items()
        for any_name in (name, *chain.formerly)
        if chain.receipts
    }


def ask_for_receipts(
    connection: Connection, config: Config, chain: str, subjects: Iterable[Json]
) -> None:
    """Queues a receipt for each subject, if the chain writes receipts.

    A subject names a product or a file. Call this in the transaction that makes the change which
    the receipt reports.
    """
    if chain in config.chains and config.chain(chain).receipts:
        now, recipient = time.time(), receipts_of(chain)
        rows = (
            (None, recipient, "", RECEIPT, chain, None, json.dumps(subject), now)
            for subject in subjects
        )
        notices.add(connection, notices.of(rows))


def is_wanted(config: Config, kind: str, chain: str) -> bool:
    return any(recipient.wants(kind, chain) for recipient in config.notify)


def tell(
    connection: Connection,
    config: Config,
    kind: str,
    chain: str,
    items: Iterable[Json],
    cause_of: Callable[[Json], str | None] = lambda _: None,
    tells_people: bool = True,
) -> None:
    """Queues a notice of each item, for every recipient that wants this type from this chain.

    Call it in the transaction that causes the notices. `items` is not iterated if there is no such
    recipient. Without `tells_people`, only webhooks get the notices.
    """
    if recipients := [
        recipient
        for recipient in config.notify
        if recipient.wants(kind, chain) and (tells_people or recipient.is_a_webhook)
    ]:
        add(connection, recipients, kind, chain, ((item, cause_of(item)) for item in items))


def tell_of_a_selection(
    connection: Connection, config: Config, summary: Json, instead_of: str | None
) -> None:
    """Queues one notice for all that a command has done to a selection.

    `summary` has the `chains` of the versions. A person who wants notices of the type `instead_of`
    gets this one in their place.
    """
    for recipient in config.notify:
        kinds: list[str] = [NoticeType.SELECTION_CHANGED]
        kinds += [instead_of] if instead_of and not recipient.is_a_webhook else []
        wanted = (
            it for it in summary["chains"] if any(recipient.wants(kind, it) for kind in kinds)
        )
        if chain := next(wanted, None):
            add(connection, [recipient], kinds[0], chain, [({"chain": chain} | summary, None)])


def add(
    connection: Connection,
    recipients: list[Recipient],
    kind: str,
    chain: str,
    items: Iterable[tuple[Json, str | None]],
) -> None:
    """Queues a notice of each item for each recipient. An item is its data and its cause."""
    now, rows = time.time(), []
    for data, cause in items:
        token, body = f"msg_{secrets.token_hex(16)}", json.dumps(data)
        rows += notices.of(
            (None, recipient.key, token, kind, chain, cause, body, now) for recipient in recipients
        )
    notices.add(connection, rows)


def deliveries(db: Database) -> dict[str, Delivery]:
    return {delivery.recipient: delivery for delivery in db.find(select(Delivery))}


def standing(db: Database, config: Config) -> list[Json]:
    """Returns the status of each recipient whose notices wait, or were dropped within a week."""
    by_recipient = select(notices.c.recipient, func.count()).group_by(notices.c.recipient)
    waiting, known, found = {key: count for key, count in db.rows(by_recipient)}, deliveries(db), []
    labels = {recipient.key: recipient.label for recipient in config.notify}
    labels |= {
        key: f"the receipts of {chain}" for key, chain in chains_with_receipts(config).items()
    }
    for key in dict.fromkeys([*labels, *waiting, *known]):
        own = known.get(key) or Delivery(recipient=key, label="a recipient")
        dropped = own.dropped if (own.dropped_at or 0) > time.time() - KEPT_FOR else 0
        error = own.error if key in labels else "it is no longer in chains.yaml"
        if waiting.get(key) or dropped:
            counts = {"waiting": waiting.get(key, 0), "dropped": dropped}
            found.append(
                {
                    "recipient": labels.get(key, own.label),
                    **counts,
                    "error": error if counts["waiting"] else None,
                }
            )
    return found

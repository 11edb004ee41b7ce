"""The notices that wait, one row for each recipient, and how each recipient's deliveries stand."""

import secrets
import time
from collections.abc import Callable, Iterable

from sqlalchemy import Connection, Index, Text, func, select
from sqlmodel import Field

from dataprovider import clock
from dataprovider.config.recipient import Recipient
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import JsonList, Packed, TableModel, row_id, word
from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.formats.json import Json

KEPT_FOR = 7 * clock.DAY
RECEIPT = "receipt"
CAUSE_ENDED = "cause.ended"  # only for people, who were told of that cause


class Notice(TableModel, table=True):
    __tablename__ = "notices"
    __table_args__ = (Index("notices_in_turn", "recipient", "id"),)

    id: int | None = row_id()
    recipient: str = word()  # a fingerprint of its URL, which may hold a secret
    token: str = word()  # the same at each try, so that a receiver can tell a repeat
    type: str = word()
    chain: str
    cause: str | None = word()  # people hear of each once, for as long as it lasts
    data: bytes = Field(sa_type=Packed)
    at: float
    due: float = 0
    tries: int = 0


class Delivery(TableModel, table=True):
    __tablename__ = "deliveries"

    recipient: str = Field(primary_key=True, sa_type=Text)
    label: str
    due: float = 0
    failures: int = 0  # in a row
    dropped: int = 0
    error: str | None = None
    dropped_at: float | None = None
    # For each cause that it has heard of: the chain, the cause's key, and the cause in words.
    told: tuple[list[str], ...] = Field(default=(), sa_type=JsonList)


notices = Rows(Notice)


class Rejected(Problem):
    """One notice cannot be delivered, which says nothing of the others."""


def receipts_of(chain: str) -> str:
    """Returns the recipient that stands for the place of a chain's receipts."""
    return f"receipts:{chain}"


def chains_with_receipts(config: Config) -> dict[str, str]:
    """Returns their names by recipient. Receipts may still wait under a chain's former name."""
    return {
        receipts_of(any_name): name
        for name, chain in config.chains.items()
        for any_name in config.names_of(name)
        if chain.receipts
    }


def ask_for_receipts(
    connection: Connection, config: Config, chain: str, subjects: Iterable[Json]
) -> None:
    """Is called in the transaction that makes the news. Each subject names a product or a file."""
    if chain in config.chains and config.chain(chain).receipts:
        now, recipient = time.time(), receipts_of(chain)
        rows = ((None, recipient, "", RECEIPT, chain, None, json.dumps(it), now) for it in subjects)
        notices.add(connection, notices.of(rows))


def is_wanted(config: Config, kind: str, chain: str) -> bool:
    return any(it.wants(kind, chain) for it in config.notify)


def tell(
    connection: Connection,
    config: Config,
    kind: str,
    chain: str,
    items: Iterable[Json],
    cause_of: Callable[[Json], str | None] = lambda _: None,
) -> None:
    """In the transaction that causes it. `items` is not gone through unless someone is to hear."""
    if recipients := [it for it in config.notify if it.wants(kind, chain)]:
        add(connection, recipients, kind, chain, ((it, cause_of(it)) for it in items))


def add(
    connection: Connection,
    recipients: list[Recipient],
    kind: str,
    chain: str,
    items: Iterable[tuple[Json, str | None]],
) -> None:
    now, rows = time.time(), []
    for data, cause in items:
        token, body = f"msg_{secrets.token_hex(16)}", json.dumps(data)
        rows += notices.of(
            (None, it.key, token, kind, chain, cause, body, now) for it in recipients
        )
    notices.add(connection, rows)


def deliveries(db: Database) -> dict[str, Delivery]:
    return {it.recipient: it for it in db.find(select(Delivery))}


def standing(db: Database, config: Config) -> list[Json]:
    """Of each recipient for which notices wait, or were dropped in the last week."""
    by_recipient = select(notices.c.recipient, func.count()).group_by(notices.c.recipient)
    waiting, known, found = {key: count for key, count in db.rows(by_recipient)}, deliveries(db), []
    labels = {it.key: it.label for it in config.notify}
    labels |= {key: f"the receipts of {it}" for key, it in chains_with_receipts(config).items()}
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

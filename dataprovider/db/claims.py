"""Rows that a worker has taken, and their release when that worker dies.

A worker marks rows with a token and holds the lock of that name while it works. A mark whose lock
is free was left by a dead worker. A worker commits only to rows that still bear its mark, so one
that was wrongly taken for dead changes nothing.
"""

import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dataprovider.db.database import Database
from dataprovider.db.queries import AnyColumn, distinct


def new_token() -> str:
    """It tells when it was made."""
    return time.strftime("%Y/%m/%d/%H%M%S-", time.gmtime()) + secrets.token_hex(6)


@contextmanager
def new_claim(db: Database) -> Iterator[str]:
    """A token that is alive within the block."""
    token = new_token()
    with db.try_lock(f"claim {token}"):
        yield token


def is_alive(db: Database, token: str) -> bool:
    return db.is_locked(f"claim {token}")


def abandoned(db: Database, column: AnyColumn) -> list[str]:
    with db.read() as connection:
        tokens = distinct(connection, column, column.is_not(None))
    return [token for token in tokens if not is_alive(db, token)]

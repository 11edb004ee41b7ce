"""Rows that a worker has taken, and their release when that worker dies.

A worker marks rows with a token and holds the lock of that name while it works. A mark whose lock
is free was left by a dead worker. A worker commits only to rows that still bear its mark, so one
that was wrongly taken for dead changes nothing.
"""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Connection, update
from sqlalchemy.sql.elements import KeyedColumnElement

from dataprovider.db.database import Database
from dataprovider.db.queries import distinct


def new_token() -> str:
    """Returns a unique token that starts with the time at which it was made."""
    return time.strftime("%Y/%m/%d/%H%M%S-", time.gmtime()) + secrets.token_hex(6)


@contextmanager
def holding(
    db: Database, column: KeyedColumnElement[Any], free: Callable[[str], object] | None = None
) -> Iterator[str]:
    """Frees the rows of dead workers, then gives a token that is alive until the block ends.

    The caller writes the token into `column`, on the rows that it takes. If `free` is given, it is
    called instead of `release` with the token of each dead worker.
    """
    for dead in abandoned(db, column):
        if free:
            free(dead)
        else:
            with db.write() as connection:
                release(connection, column, dead)
    token = new_token()
    with db.try_lock(f"claim {token}"):
        yield token


def release(connection: Connection, column: KeyedColumnElement[Any], token: str) -> int:
    """Takes a token off the rows that bear it. Returns how many there were."""
    cleared = update(column.table).where(column == token).values({column: None})
    return connection.execute(cleared).rowcount


def is_alive(db: Database, token: str) -> bool:
    return db.is_locked(f"claim {token}")


def abandoned(db: Database, column: KeyedColumnElement[Any]) -> list[str]:
    """Returns the tokens in a column whose workers have died."""
    with db.read() as connection:
        tokens = distinct(connection, column, column.is_not(None))
    return [token for token in tokens if not is_alive(db, token)]

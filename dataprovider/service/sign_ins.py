"""Keeps the sessions of the browsers that have signed in."""

import secrets
import time
from collections.abc import Collection

from sqlalchemy import Connection, Text
from sqlmodel import Field

from dataprovider import clock
from dataprovider.config.users import hash_of
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, word

_LONGEST = 30 * clock.DAY


class SignIn(TableModel, table=True):
    """Nothing in this row can be used to sign in, or to guess a token."""

    __tablename__ = "sign_ins"

    digest: str = Field(primary_key=True, sa_type=Text)  # This is the hash of the cookie.
    name: str
    credential: str = word()  # This is a hash of the cookie and the token's hash together.
    ends_at: float

    def was_made_with(self, token_hash: str, cookie: str) -> bool:
        return self.credential == hash_of(cookie + token_hash)


sign_ins = Rows(SignIn)


def begin(db: Database, name: str, token_hash: str) -> str:
    """Starts a session for the holder of a token, and returns its cookie."""
    cookie, now = secrets.token_urlsafe(32), time.time()
    with db.write() as connection:
        connection.execute(sign_ins.delete().where(sign_ins.c.ends_at < now))
        row = hash_of(cookie), name, hash_of(cookie + token_hash), now + _LONGEST
        sign_ins.add(connection, sign_ins.of([row]))
    return cookie


def find(db: Database, cookie: str) -> SignIn | None:
    is_current = sign_ins.c.digest == hash_of(cookie), sign_ins.c.ends_at > time.time()
    with db.read() as connection:
        return next(iter(sign_ins.load(connection, sign_ins.query.where(*is_current))), None)


def end(db: Database, cookie: str) -> None:
    with db.write() as connection:
        connection.execute(sign_ins.delete().where(sign_ins.c.digest == hash_of(cookie)))


def end_those_of(connection: Connection, names: Collection[str]) -> None:
    """Ends the sessions of users who were removed, so that they stay ended if a user comes back."""
    connection.execute(sign_ins.delete().where(sign_ins.c.name.in_(names)))

"""Finds out who is calling, from a token or from the cookie that a browser got for one.

A sign-in is tied to its user's name and to the hash of the token. It therefore ends as soon as
chains.yaml no longer has that pair, and it follows a change of role.
"""

import os
import secrets
import time
from collections.abc import Iterator
from pathlib import Path

from sqlalchemy import Text, select
from sqlmodel import Field

from dataprovider import clock
from dataprovider.config.settings import Config
from dataprovider.config.users import ALL_COLLECTIONS, Role, hash_of
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, word
from dataprovider.errors import BadInput
from dataprovider.service.callers import READ_TOKEN_VARIABLE, TOKEN_VARIABLE, Caller, read_token
from dataprovider.service.site import Site

OF_THE_TOKEN = Caller(TOKEN_VARIABLE, Role.CURATOR)
OF_THE_READ_TOKEN = Caller(READ_TOKEN_VARIABLE, Role.READER, (ALL_COLLECTIONS,))
_LONGEST_SIGN_IN = 30 * clock.DAY


class SignIn(TableModel, table=True):
    """A browser's session. Nothing in the row can be used to sign in."""

    __tablename__ = "sign_ins"

    digest: str = Field(primary_key=True, sa_type=Text)  # This is the hash of the cookie.
    credential: str = word()  # See `_credential`.
    ends_at: float


sign_ins = Rows(SignIn)


class Credentials:
    """Knows the two tokens of the environment. The users come from the site of the moment."""

    def __init__(self, state_dir: Path) -> None:
        self.token = os.environ.get(TOKEN_VARIABLE, "").strip() or _stored(state_dir / "token")
        if read_token() == self.token:
            raise BadInput(f"{READ_TOKEN_VARIABLE} must differ from the token of full access.")
        given = ((self.token, OF_THE_TOKEN), (read_token(), OF_THE_READ_TOKEN))
        self._own = [(hash_of(token), caller) for token, caller in given if token]
        # Browsers share cookies among the ports of a host, where other services may run.
        self.cookie_name = f"dataprovider-{hash_of(f'cookie {self.token}')[-8:]}"

    def _known(self, config: Config) -> Iterator[tuple[str, Caller]]:
        """Yields the hash of each valid token, with its holder."""
        yield from self._own
        for name, user in config.users.items():
            yield user.token, Caller(name, user.role, tuple(user.collections))

    def holder_of(self, token: str, config: Config) -> Caller | None:
        # Only hashes are compared, so the time that this takes tells nothing of a token.
        given = hash_of(token.strip())
        return next((caller for known, caller in self._known(config) if known == given), None)

    def sign_in(self, site: Site, token: str, caller: Caller) -> str:
        """Starts a session for the holder of a token, and returns its cookie."""
        cookie, now = secrets.token_urlsafe(32), time.time()
        credential = _credential(cookie, hash_of(token.strip()), caller)
        with site.db.write() as connection:
            connection.execute(sign_ins.delete().where(sign_ins.c.ends_at < now))
            row = hash_of(cookie), credential, now + _LONGEST_SIGN_IN
            sign_ins.add(connection, sign_ins.of([row]))
        return cookie

    def signed_in_with(self, cookie: str, site: Site) -> Caller | None:
        is_current = sign_ins.c.digest == hash_of(cookie), sign_ins.c.ends_at > time.time()
        if credential := site.db.scalar(select(sign_ins.c.credential).where(*is_current)):
            for token_hash, caller in self._known(site.config):
                if _credential(cookie, token_hash, caller) == credential:
                    return caller
        return None


def sign_out(site: Site, cookie: str) -> None:
    with site.db.write() as connection:
        connection.execute(sign_ins.delete().where(sign_ins.c.digest == hash_of(cookie)))


def _credential(cookie: str, token_hash: str, caller: Caller) -> str:
    """Returns the proof of whose session this is. Without the cookie, it tells nothing."""
    return hash_of(f"{cookie} {token_hash} {caller.name}")


def _stored(path: Path) -> str:
    """Returns the token in the file, after writing a new one if the file is missing or empty.

    A new token is written under another name and then linked into place, so that a process that
    starts at the same time never reads half of it.
    """
    if not path.exists() or not path.read_text().strip():
        draft = path.with_name(f"token-{secrets.token_hex(4)}")
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(secrets.token_urlsafe(32) + "\n")
        try:
            os.link(draft, path)
        except FileExistsError:
            if not path.read_text().strip():
                os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    return path.read_text().strip()

"""Finds out who is calling, from a token or from the cookie that a browser got for one.

A sign-in is tied to its user's name and to the hash of the token. It therefore ends as soon as
chains.yaml no longer has that pair, and it follows a change of role.
"""

import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from dataprovider.config.settings import Config
from dataprovider.config.users import ALL_COLLECTIONS, Role, hash_of
from dataprovider.errors import BadInput
from dataprovider.service import sign_ins
from dataprovider.service.callers import READ_TOKEN_VARIABLE, TOKEN_VARIABLE, Caller, read_token
from dataprovider.service.site import Site

OF_THE_TOKEN = Caller(TOKEN_VARIABLE, Role.CURATOR)
OF_THE_READ_TOKEN = Caller(READ_TOKEN_VARIABLE, Role.READER, (ALL_COLLECTIONS,))


class Credentials:
    """Knows the two tokens of the environment. The users come from the site of the moment."""

    def __init__(self, state_dir: Path) -> None:
        chosen, file = os.environ.get(TOKEN_VARIABLE, "").strip(), state_dir / "token"
        self.token = chosen or _stored(file)
        self.origin = TOKEN_VARIABLE if chosen else str(file)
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

    def signed_in_with(self, cookie: str, site: Site) -> Caller | None:
        if session := sign_ins.find(site.db, cookie):
            for token_hash, caller in self._known(site.config):
                if caller.name == session.name and session.was_made_with(token_hash, cookie):
                    return caller
        return None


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

"""Says who is asking for something, and what they may see and do."""

import os
from collections.abc import Iterator
from dataclasses import dataclass

from dataprovider.acquisition import control
from dataprovider.archive import collections, history
from dataprovider.archive.catalogue.sight import Sight
from dataprovider.archive.record import Placement
from dataprovider.config.settings import Config
from dataprovider.config.users import ALL_COLLECTIONS, Role
from dataprovider.db.database import Database
from dataprovider.errors import Forbidden, suggestion, without_passwords
from dataprovider.formats.faults import not_one_of
from dataprovider.service.site import Site

TOKEN_VARIABLE, READ_TOKEN_VARIABLE = "DATAPROVIDER_TOKEN", "DATAPROVIDER_READ_TOKEN"


@dataclass(frozen=True)
class Caller:
    name: str  # This is the actor, in `activity` and in the histories of AIPs.
    role: Role
    collections: tuple[str, ...] = ()  # A reader sees all that is in these, released or not.

    @property
    def is_staff(self) -> bool:
        """Returns whether the caller may know of chains, sources and storages."""
        return self.role.includes(Role.OPERATOR)

    @property
    def is_anonymous(self) -> bool:
        return self.role == Role.ANYBODY

    @property
    def sees_everything(self) -> bool:
        return self.is_staff or ALL_COLLECTIONS in self.collections

    def require(self, role: Role) -> None:
        if not self.role.includes(role):
            raise Forbidden(f"This needs the role {role}, and that of {self.name} is {self.role}.")

    def may_open(self, config: Config, collection: str) -> bool:
        """Returns whether the caller may know that a collection exists."""
        own = map(config.collection_now, self.collections)
        return self.sees_everything or config.collection(collection).is_public or collection in own

    def visible_collections(self, site: Site) -> dict[str, list[str]]:
        """Returns the placements of each collection in use that the caller may open, by name."""
        in_use = collections.in_use(site.db, site.config).items()
        return {name: keys for name, keys in in_use if self.may_open(site.config, name)}

    def sight(self, site: Site) -> Sight | None:
        """Returns what the caller may see, for a `Search`.

        Raises Behind if the database is from a backup. It might show what has been hidden since.
        """
        if self.sees_everything:
            return None
        site.ownership.require_current()
        return collections.sight(site.db, site.config, self.collections)


ANYBODY = Caller("anybody", Role.ANYBODY)


def of_the_command() -> Caller:
    """Returns the system's user. Whoever can run a command can change the site's files anyway."""
    return Caller(history.operator(), Role.CURATOR)


def read_token() -> str:
    """Returns the read token, or an empty text if there is none."""
    return os.environ.get(READ_TOKEN_VARIABLE, "").strip()


def warnings(db: Database, config: Config) -> Iterator[str]:
    """Yields a warning for each setting of access that may not do what was meant."""
    if not config.ingest.embedded:
        return
    has_embargoes = any(settings.embargo for settings in config.collections.values())
    if read_token() and (has_embargoes or collections.has_later_release_dates(db)):
        yield (
            f"{READ_TOKEN_VARIABLE} is set, and sees products under embargo. To keep them from its "
            "holders, make each a user with the role reader."
        )
    known, once_chains = collections.placements(db, config), control.states(db)
    for name in config.public_collections:
        if 60 <= (embargo := config.collection(name).embargo) < 3600:
            yield f"The embargo of {name} is {embargo / 60:g} minutes. For months, write days."
        for chain in {Placement.from_key(key).chain or "" for key in known[name]}:
            if chain in once_chains and not config.is_a_chain(chain):
                yield (
                    f"Chain {chain} has left chains.yaml, so what it first stored in {name} is "
                    "there, and public. Keep the chain with `active: false`, or name it in "
                    "`formerly`."
                )
    fed = [config.collection_fed_by(chain) or chain for chain in config.chains]
    for name in config.collections:
        # A collection may rightly be empty, so only a likely misspelling gets a warning.
        if not (name in fed or known[name]) and (advice := suggestion(name, fed)).endswith("?"):
            yield f"collections.{name}: no chain feeds this collection, and it is empty. {advice}"
    for name, user in config.users.items():
        for wanted in user.collections:
            if wanted != ALL_COLLECTIONS and config.collection_now(wanted) not in known:
                fault = not_one_of(wanted, known, "a collection")
                yield without_passwords(f"users.{name}.collections: {fault}")

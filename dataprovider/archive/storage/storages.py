"""The configured storages, opened, and known by their identity files to be mounted."""

from collections.abc import Callable
from importlib.util import find_spec

from sqlmodel import Field

from dataprovider.archive.errors import Code, Refusal, refusal_for
from dataprovider.archive.layout import Place
from dataprovider.archive.storage.identity import Identity
from dataprovider.archive.storage.local import LocalStorage
from dataprovider.archive.storage.protocol import Storage
from dataprovider.config.settings import Config, StorageSettings
from dataprovider.db.database import Database
from dataprovider.db.rows import Rows
from dataprovider.db.schema import TableModel, word
from dataprovider.errors import Offline, Problem, cause, missing_extra
from dataprovider.own_files import STORAGE_IDENTITY


class KnownStorage(TableModel, table=True):
    """One that this database has used, and how far it has got with it."""

    __tablename__ = "storages"

    name: str = Field(primary_key=True)
    marker_id: str | None = word()  # This is the `id` in its identity file.
    serial: int = 0
    retired_at: float | None = None  # since when no record names it


_known = Rows(KnownStorage)


def _open(settings: StorageSettings) -> Storage:
    if settings.path:
        return LocalStorage(settings.path)
    from dataprovider.archive.storage.s3 import S3Storage  # boto3 is slow to import

    return S3Storage(settings.url or "", settings.endpoint)


class Storages:
    def __init__(self, db: Database, config: Config) -> None:
        self._db, self._config = db, config
        self._opened: dict[str, Storage] = {}
        self.names = list(config.storages)
        self.remote = {name for name, settings in config.storages.items() if settings.url}
        if self.remote and config.ingest.embedded and not find_spec("boto3"):
            raise missing_extra("S3 storage", "s3")

    def __getitem__(self, name: str) -> Storage:
        if name not in self._opened:
            if name not in self.names:
                raise Refusal(Code.UNKNOWN_STORAGE.says(f'"{name}" is not in chains.yaml.'))
            self._opened[name] = _open(self._config.storages[name])
        return self._opened[name]

    def close(self) -> None:
        """Drops their connections, which a forked process must not share."""
        self._opened.clear()

    def known(self) -> dict[str, KnownStorage]:
        with self._db.read() as connection:  # each deposit asks a dozen times
            return {it.name: it for it in _known.load(connection, _known.query)}

    def retired(self) -> set[str]:
        return {name for name, it in self.known().items() if it.retired_at}

    def closed(self) -> set[str]:
        """Returns the retired ones that nothing may be written to, as their disks may be wiped.

        The operator opens one again by naming it under a chain's `storages`. A configuration from
        before the retirement does not count, since a long run may still be using one.
        """
        chains = self._config.chains.values()
        named = {choice.name for chain in chains for choice in chain.storages}
        return {
            name
            for name, known in self.known().items()
            if known.retired_at and not (name in named and known.retired_at < self._config.read_at)
        }

    def not_closed(self) -> list[str]:
        """Returns the others of those in chains.yaml."""
        closed = self.closed()
        return [name for name in self.names if name not in closed]

    def default(self) -> str:
        """Returns the storage for a record whose request names none that takes records."""
        return (self.not_closed() or self.names)[0]

    def in_use(self) -> list[str]:
        """Those that the database knows, and that are not retired."""
        return [name for name, it in self.known().items() if not it.retired_at]

    def identity(self, name: str) -> Identity | None:
        """Raises Refusal if it cannot be read, or is not this storage's."""
        try:
            identity = Identity.from_bytes(b"".join(self[name].read(STORAGE_IDENTITY)))
        except FileNotFoundError:
            return None
        except Offline as thaw:
            raise self.unavailable(name, f"its identity file is in cold storage. {thaw}") from None
        except OSError as error:
            raise self.unavailable(name, cause(error)) from None
        except ValueError as error:
            raise self.unavailable(name, str(error)) from None
        if (identity.storage, identity.tenant) != (name, self._config.tenant):
            raise self.unavailable(
                name, f"it is the storage {identity.storage} of tenant {identity.tenant}"
            )
        return identity

    def check(self, name: str) -> Identity | None:
        """Raises Refusal if the storage cannot be read. Returns None if it was never used."""
        is_known = (
            name in self.known()
        )  # asked first: an identity file is written before it is known
        if (identity := self.identity(name)) is None and is_known:
            raise self.unavailable(
                name,
                f"its identity file {STORAGE_IDENTITY} has gone. Is its disk mounted? If this is a new "
                f"disk, run `dataprovider verify --repair --new-storage {name}`",
            )
        return identity

    def readable(self) -> "CheckedStorages":
        return CheckedStorages(self, self.check)

    def remark_on_removal(self, name: str) -> str | None:
        if why := self[name].why_removed_bytes_stay():
            return (
                f"Storage {self.label(name)} may keep the bytes of what is deleted or replaced, "
                f"as {why}. Remove old object versions there, or let a lifecycle rule do it."
            )
        return None

    def label(self, name: str) -> str:
        settings = self._config.storages.get(name)
        return f"{name} ({settings.path or settings.url if settings else 'not in chains.yaml'})"

    def unavailable(self, name: str, reason: str) -> Refusal:
        return Refusal(Code.STORAGE_UNAVAILABLE.says(f"{self.label(name)}: {reason}."))


class CheckedStorages:
    """The storages as one batch finds them: each is checked once, and dropped if it fails."""

    def __init__(self, storages: Storages, check: Callable[[str], object]) -> None:
        self._storages, self._check = storages, check
        self._trouble: dict[str, Refusal | None] = {}
        self.faults: dict[Place, Problem] = {}  # of copies that were read, until they are listed

    def __getitem__(self, name: str) -> Storage:
        if name not in self._trouble:
            try:
                self._check(name)
                self._trouble[name] = None
            except Refusal as refusal:
                self._trouble[name] = refusal
        if trouble := self._trouble[name]:
            raise Refusal(*trouble.errors)
        return self._storages[name]

    def give_up_if_unreachable(self, name: str, error: OSError) -> None:
        """So that the rest of the batch does not wait for it again."""
        if isinstance(error, ConnectionError) and not self._trouble.get(name):
            self._trouble[name] = refusal_for(name, "", error)

    def check_again(self, name: str) -> None:
        """Raises Refusal if the storage has failed since it was checked."""
        if not self._trouble.get(name):
            self._trouble.pop(name, None)
        self[name]

"""Opens the configured storages, and reads their identity files to check that they are mounted."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable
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
    """A storage that this database has used, with the last serial number that it gave it."""

    __tablename__ = "storages"

    name: str = Field(primary_key=True)
    marker_id: str | None = word()  # This is the `id` in its identity file.
    serial: int = 0
    retired_at: float | None = None  # No record names the storage from this time on.


_known = Rows(KnownStorage)
_UNCHECKED = Refusal()  # This stands for a storage that a batch has not used yet.


def _open(settings: StorageSettings) -> Storage:
    if settings.path:
        return LocalStorage(settings.path)
    from dataprovider.archive.storage.s3 import S3Storage  # boto3 is slow to import.

    return S3Storage(settings.url or "", settings.endpoint, settings.connections)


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
            # If two threads open it at once, both must use the one that is kept.
            self._opened.setdefault(name, _open(self._config.storages[name]))
        return self._opened[name]

    def connections(self, names: Iterable[str]) -> int:
        """Returns how many requests are worth having under way, or 0 if no storage is remote."""
        remote = self.remote.intersection(names)
        return max((self._config.storages[name].connections for name in remote), default=0)

    def close(self) -> None:
        """Drops the storages' connections, which a forked process must not share."""
        self._opened.clear()

    def known(self) -> dict[str, KnownStorage]:
        """Returns the storages that the database has used, by name. Retired ones are included."""
        # This avoids the cost of an ORM session, because each deposit calls it a dozen times.
        with self._db.read() as connection:
            return {row.name: row for row in _known.load(connection, _known.query)}

    def retired(self) -> set[str]:
        return {name for name, known in self.known().items() if known.retired_at}

    def closed(self) -> set[str]:
        """Returns the retired storages that must not be written to, as their disks may be wiped.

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
        """Returns the storages in chains.yaml that `closed` does not return."""
        closed = self.closed()
        return [name for name in self.names if name not in closed]

    def default(self) -> str:
        """Returns the storage for a record whose request names none that takes records."""
        return (self.not_closed() or self.names)[0]

    def in_use(self) -> list[str]:
        """Returns the storages that the database knows, and that are not retired."""
        return [name for name, known in self.known().items() if not known.retired_at]

    def identity(self, name: str) -> Identity | None:
        """Returns a storage's identity file, or None if it has none.

        Raises Refusal if the file cannot be read, or belongs to another storage or tenant.
        """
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
        """Returns a storage's identity file, or None if the storage was never used.

        Raises Refusal if the storage cannot be read, or has been used and has no identity file.
        """
        # Ask the database first. A new storage gets its identity file before its row, so in the
        # other order another worker's first write could make the file seem to have gone.
        is_known = name in self.known()
        if (identity := self.identity(name)) is None and is_known:
            raise self.unavailable(
                name,
                f"its identity file {STORAGE_IDENTITY} has gone. Is its disk mounted? If this is a "
                f"new disk, run `dataprovider verify --repair --new-storage {name}`",
            )
        return identity

    def readable(self) -> "CheckedStorages":
        """Returns the storages for one batch of reads. Each is checked at its first use."""
        return CheckedStorages(self, self.check)

    def remark_on_removal(self, name: str) -> str | None:
        """Returns a warning if the storage may keep the bytes of removed files, or else None."""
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
    """The storages as one batch uses them.

    Each storage is checked once, at its first use. If it fails, every later use raises the same
    Refusal.
    """

    def __init__(self, storages: Storages, check: Callable[[str], object]) -> None:
        self._storages, self._check = storages, check
        self._trouble: dict[str, Refusal | None] = {}
        self._guards: dict[str, threading.Lock] = defaultdict(threading.Lock)
        # The faults of copies that were read wait here until `damage.note_what_was_met` lists them.
        self.faults: dict[Place, Problem] = {}

    def __getitem__(self, name: str) -> Storage:
        if (trouble := self._trouble.get(name, _UNCHECKED)) is _UNCHECKED:
            trouble = self._check_once(name)
        if trouble:
            raise Refusal(*trouble.errors)
        return self._storages[name]

    def _check_once(self, name: str) -> Refusal | None:
        with self._guards[name]:  # Of many threads, one checks and the others wait for it.
            if name not in self._trouble:
                try:
                    self._check(name)
                    self._trouble[name] = None
                except Refusal as refusal:
                    self._trouble[name] = refusal
            return self._trouble[name]

    def give_up_if_unreachable(self, name: str, error: OSError) -> None:
        """Marks a storage as failed after a ConnectionError, so the batch does not wait again."""
        if isinstance(error, ConnectionError) and not self._trouble.get(name):
            self._trouble[name] = refusal_for(name, "", error)

    def check_again(self, name: str) -> None:
        """Raises Refusal if the storage has failed since it was checked."""
        with self._guards[name]:
            if not self._trouble.get(name):
                self._trouble.pop(name, None)
        self[name]

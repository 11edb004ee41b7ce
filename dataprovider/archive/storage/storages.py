"""The configured storages, and the marker that shows each to be the right one, and mounted."""

from contextlib import suppress
from importlib.util import find_spec

from sqlmodel import Field, select

from dataprovider.archive.layout import FORMAT, MARKER, is_record
from dataprovider.archive.refusal import Code, Refusal
from dataprovider.archive.storage.local import LocalStorage
from dataprovider.archive.storage.protocol import Storage
from dataprovider.config.settings import Config, StorageSettings
from dataprovider.db.database import Database
from dataprovider.db.schema import TableModel
from dataprovider.errors import cause, missing_extra
from dataprovider.formats import json


class KnownStorage(TableModel, table=True):
    """One that this catalogue has used."""

    __tablename__ = "storages"

    name: str = Field(primary_key=True)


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

    def is_known(self, name: str) -> bool:
        """Whether this catalogue has ever used the storage."""
        return bool(self._db.find(select(KnownStorage).where(KnownStorage.name == name)))

    def check(self, name: str) -> bool:
        """Raises Refusal if the storage must not be used. Returns False if it is still unused."""
        is_known, is_marked = self.is_known(name), self.is_marked(name)
        if is_known and not is_marked:
            raise self._unavailable(
                name,
                f"its marker {MARKER} has gone. Is its disk mounted? If this is a new disk, run "
                f"`dataprovider verify --repair --new-storage {name}`",
            )
        # Asked again last, since another worker may have just begun to use the storage.
        if is_marked and not is_known and self._holds_records(name) and not self.is_known(name):
            raise self._unavailable(
                name, "it holds an archive that the catalogue lacks. Run `dataprovider rebuild`"
            )
        return is_known

    def prepare(self, name: str) -> None:
        """Checks a storage before a write, and marks it if it is new."""
        if not self.check(name):
            with self._db.try_lock(f"storage {name}", patience=30):
                if not self.check(name):
                    self.write_marker(name)
                    self.remember(name)

    def write_marker(self, name: str) -> None:
        marker = {"format": FORMAT, "storage": name, "tenant": self._config.tenant}
        try:
            if not self.is_marked(name):
                self[name].replace(MARKER, [json.dumps(marker) + b"\n"])
        except OSError as error:
            raise self._unavailable(name, cause(error)) from None

    def remember(self, name: str) -> None:
        """From now on, this storage without its marker is a disk that is not mounted."""
        with self._db.session("storages") as session:
            session.merge(KnownStorage(name=name))

    def is_marked(self, name: str) -> bool:
        """Raises Refusal if there is a marker, and it is not this storage's."""
        try:
            data = b"".join(self[name].read(MARKER))
        except FileNotFoundError:
            return False
        except OSError as error:
            raise self._unavailable(name, cause(error)) from None
        marker = None
        with suppress(ValueError):
            marker = json.loads(data)
        version, *owner = (json.member(marker, key) for key in ("format", "storage", "tenant"))
        if not isinstance(version, int):
            raise self._unavailable(name, f"its marker {MARKER} is damaged. Remove it")
        if version > FORMAT:
            raise self._unavailable(name, f"its format {version} is newer than this program")
        if owner != [name, self._config.tenant]:
            raise self._unavailable(name, f"it is the storage {owner[0]} of tenant {owner[1]}")
        return True

    def _holds_records(self, name: str) -> bool:
        try:
            return any(map(is_record, self[name].keys()))
        except OSError as error:
            raise self._unavailable(name, cause(error)) from None

    def _unavailable(self, name: str, reason: str) -> Refusal:
        settings = self._config.storages[name]
        where = settings.path or settings.url
        return Refusal(Code.STORAGE_UNAVAILABLE.says(f"{name} ({where}): {reason}."))


class CheckedStorages:
    """The storages as one batch finds them: each is checked once, and dropped if it fails."""

    def __init__(self, storages: Storages, for_writing: bool) -> None:
        self._storages, self._for_writing = storages, for_writing
        self._trouble: dict[str, Refusal | None] = {}

    def __getitem__(self, name: str) -> Storage:
        if name not in self._trouble:
            try:
                (self._storages.prepare if self._for_writing else self._storages.check)(name)
                self._trouble[name] = None
            except Refusal as refusal:
                self._trouble[name] = refusal
        if trouble := self._trouble[name]:
            raise Refusal(*trouble.errors)
        return self._storages[name]

    def give_up_if_unreachable(self, name: str, error: OSError) -> None:
        """So that the rest of the batch does not wait for it again."""
        if isinstance(error, ConnectionError):
            self._trouble[name] = Refusal(Code.STORAGE_UNAVAILABLE.says(f"{name}: {cause(error)}"))

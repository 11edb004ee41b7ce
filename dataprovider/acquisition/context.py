"""What acquisition is given to work with, by the service or by a worker process."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import BinaryIO, NamedTuple, Protocol, TypeVar

from sqlalchemy import Connection

from dataprovider.acquisition.sources import Sources
from dataprovider.batches import Stop
from dataprovider.config.chain import Chain
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.formats.json import Json

T = TypeVar("T")


class ArchivedVersion(NamedTuple):
    """What the archive's record says of one version."""

    request_id: str
    metadata: Json
    aip: Json  # A deleted version keeps only its names.
    sources: list[tuple[str, int, str]]  # Each copied file has a URL, a size and a checksum.
    changed_at: float  # This is when it was stored, or deleted.
    is_deleted: bool
    replaced_by: int | None


class OwnArchive(Protocol):
    """What acquisition may ask of this site's archive. A SIP id names a version."""

    def opener(self, sip_id: str) -> Callable[[str], BinaryIO | None]:
        """Opens a file by its checksum."""

    def is_described_by(self, sip_id: str, sip: Json, chain: Chain) -> bool:
        """Whether storing this SIP would say nothing new."""

    def holdings(self, sip_id: str) -> Callable[[str], bool]:
        """Tells whether a file has an intact copy now. It raises Problem if that has been lost."""

    def versions(
        self, connection: Connection, uuids: Collection[str], owners: Collection[str]
    ) -> Iterator[list[ArchivedVersion]]:
        """Yields every version under the UUIDs to which one of the owners has submitted.

        They come in batches, the oldest first, and those of one UUID are in the same batch.
        """

    def answer_again(self, connection: Connection, request_ids: list[str]) -> set[str]:
        """Has the ingest repeat its answers. Returns those of the requests that have reached it."""


class Workers(Protocol):
    @property
    def size(self) -> int: ...

    def run_all(
        self,
        jobs: Sequence[Callable[["Site", Stop], T]],
        name: str,
        chain: str,
        stop: Stop,
        is_hashing: bool = False,
    ) -> list[T]:
        """In other processes. A job may be begun again, if a call in it crashes or hangs."""


class Site(Protocol):
    db: Database
    config: Config
    archive: OwnArchive | None

    @property
    def workers(self) -> Workers: ...


class ChainContext(NamedTuple):
    """All that examining a chain's files needs. Nothing is written from here."""

    db: Database
    config: Config
    archive: OwnArchive | None
    chain: Chain
    sources: Sources
    stop: Stop

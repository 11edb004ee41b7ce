"""The interfaces that the service, or a worker process, provides to acquisition.

Acquisition may not import the archive or the service, so it knows them only by these protocols.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import BinaryIO, NamedTuple, Protocol, TypeVar

from sqlalchemy import Connection

from dataprovider.acquisition.sources import Sources
from dataprovider.batches import Stop
from dataprovider.config.chain import Chain
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.formats.json import Json
from dataprovider.oais.observed import Period

T = TypeVar("T")


class ArchivedVersion(NamedTuple):
    """One version of a product, as the archive's record describes it."""

    request_id: str
    metadata: Json
    aip: Json  # For a deleted version, this has only the identifiers.
    sources: list[tuple[str, int, str]]  # Each copied file has a URL, a size and a checksum.
    changed_at: float  # This is when the version was stored, or when it was deleted.
    is_deleted: bool
    # If REPLACE deleted this version, this is the number of the version that replaced it.
    replaced_by: int | None
    is_edited: bool
    expired: Period | None  # If retention deleted this version, this is the time that it covered.


class OwnArchive(Protocol):
    """The questions that acquisition may ask this site's archive. A SIP id names one version."""

    def opener(self, sip_id: str) -> Callable[[str], BinaryIO | None]:
        """Returns a function that opens a file of the version, given the file's checksum.

        That function returns None if the version has no such file.
        """

    def is_described_by(self, sip_id: str, sip: Json, chain: Chain) -> bool:
        """Returns True if storing this SIP would not change the version's description."""

    def require_latest(self, sip_id: str) -> None:
        """Raises Problem if a client has submitted a later version, such as a correction."""

    def share_out(self, split_chain: str) -> None:
        """Gives the versions of a chain that has been split to its heirs."""

    def holdings(self, sip_id: str) -> Callable[[str], bool]:
        """Returns a function that tells whether the version has an intact file with a checksum.

        That function returns False if the version does not list the file. It raises Problem if the
        file is listed but has no intact copy.
        """

    def versions(
        self, connection: Connection, uuids: Collection[str], owners: Collection[str]
    ) -> Iterator[list[ArchivedVersion]]:
        """Yields all versions of each UUID that has at least one version from one of the owners.

        The versions come in batches, the oldest first. All versions of a UUID are in the same
        batch.
        """

    def answer_again(self, connection: Connection, request_ids: list[str]) -> set[str]:
        """Makes the ingest repeat its answers. Returns the ids of the requests that it knows."""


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
        """Runs the jobs in worker processes, and returns their results in order.

        A job may be started again if a plugin call in it crashes or hangs. `is_hashing` says that
        the jobs only read large files.
        """


class Site(Protocol):
    """One installation: its database, configuration, archive and worker processes.

    `archive` is None if the site sends its requests to an external ingest.
    """

    db: Database
    config: Config

    @property
    def archive(self) -> OwnArchive | None: ...

    @property
    def workers(self) -> Workers: ...


class ChainContext(NamedTuple):
    """Everything that is needed to examine a chain's files. Its users write nothing through it."""

    db: Database
    config: Config
    archive: OwnArchive | None
    chain: Chain
    sources: Sources
    stop: Stop

"""One granted request on its way into the archive."""

from dataclasses import dataclass, field

from dataprovider.archive.catalogue.catalogue import Lineage
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record, StoredFile
from dataprovider.formats.json import Json
from dataprovider.ingest.request import Request
from dataprovider.ingest.request_states import RequestState
from dataprovider.oais.metadata import Metadata
from dataprovider.oais.vocabulary import VersioningMode

MOST_ERRORS = 200


@dataclass(slots=True)
class Transfer:
    """One file to store. `file.copies` grows as they are made or reused."""

    file: StoredFile
    paths: list[str]  # real paths to read it from
    earlier: list[Place]  # the previous version's copies of the same file
    wanted: dict[tuple[str, str], Place] = field(default_factory=dict)  # by storage and folder


@dataclass(slots=True)
class Job:
    request: Request
    lineage: Lineage
    sip: Json
    raw_metadata: Json
    metadata: Metadata
    transfers: list[Transfer] = field(default_factory=list)
    transfer_of: dict[int, Transfer] = field(default_factory=dict)  # by content information
    references_of: dict[int, list[Json]] = field(default_factory=dict)  # the same
    older: list[Record] = field(default_factory=list)  # the live versions, under REPLACE
    submitted_later: set[int] = field(default_factory=set)  # the numbers of some of those
    written: list[Place] = field(default_factory=list)
    record: Record | None = None
    record_bytes: bytes = b""
    outcome: RequestState | None = None
    errors: list[str] = field(default_factory=list)

    @property
    def provider_id(self) -> str:
        return self.request.provider_id or ""

    @property
    def mode(self) -> str:
        return self.request.decision or self.metadata.versioning_mode or VersioningMode.INC_VERSION

    def end(self, outcome: RequestState, *errors: str) -> None:
        self.outcome = outcome
        self.errors = list(dict.fromkeys([*self.errors, *errors]))[:MOST_ERRORS]
        self.record = None

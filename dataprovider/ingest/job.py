"""Holds the working state of a granted request while a worker stores it."""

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
    """One file to store. Each copy is added to `file.copies` once it is made or reused."""

    file: StoredFile
    paths: list[str]  # The file can be read from these paths, whose links are resolved.
    earlier: list[Place]  # These are the previous version's copies of the same file.
    # These are the places for new copies, by storage and store path.
    wanted: dict[tuple[str, str], Place] = field(default_factory=dict)


@dataclass(slots=True)
class Job:
    """A granted request, and all that is worked out while it is stored."""

    request: Request
    lineage: Lineage
    sip: Json
    raw_metadata: Json
    metadata: Metadata
    transfers: list[Transfer] = field(default_factory=list)
    # Both of these are keyed by the index of a file in the SIP's `contentInformations`.
    transfer_of: dict[int, Transfer] = field(default_factory=dict)
    references_of: dict[int, list[Json]] = field(default_factory=dict)
    # These are the live versions of the provider id. They are loaded only in REPLACE mode.
    older: list[Record] = field(default_factory=list)
    # These are the numbers of the versions in `older` whose requests came after this one.
    submitted_later: set[int] = field(default_factory=set)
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
        """Gives the job an outcome in which it stores no new version."""
        self.outcome = outcome
        self.errors = list(dict.fromkeys([*self.errors, *errors]))[:MOST_ERRORS]
        self.record = None

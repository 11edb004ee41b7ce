"""One granted request on its way into the archive."""

from dataclasses import dataclass, field

from dataprovider.formats.json import Json
from dataprovider.ingest.layout import Place, Record, StoredFile
from dataprovider.ingest.refusal import Code
from dataprovider.ingest.requests import Request
from dataprovider.ingest.tables import RequestState
from dataprovider.oais.metadata import Metadata
from dataprovider.oais.vocabulary import VersioningMode


@dataclass(slots=True)
class Lineage:
    """What the catalogue has under one provider id."""

    highest: int = 0  # of all versions, deleted ones too
    versions: list[int] = field(default_factory=list)
    latest: Record | None = None
    latest_id: int | None = None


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
    references_of: dict[int, list[Json]] = field(default_factory=dict)  # of those same files
    written: list[Place] = field(default_factory=list)
    record: Record | None = None
    record_bytes: bytes = b""
    outcome: RequestState | None = None
    errors: list[str] = field(default_factory=list)

    @property
    def mode(self) -> str:
        return self.request.decision or self.metadata.versioning_mode or VersioningMode.INC_VERSION

    def end(self, outcome: RequestState, *errors: str) -> None:
        self.outcome = outcome
        self.errors += [error for error in errors if error not in self.errors]
        self.record = None


def versioning(mode: str, versions: list[int]) -> tuple[RequestState, str] | None:
    """The end that a request comes to without being stored. A first version always goes on."""
    if versions and mode == VersioningMode.IGNORE:
        reason = f"V{max(versions)} is archived, and the versioning mode is IGNORE."
        return RequestState.IGNORED, Code.IGNORED.says(reason)
    if versions and mode == VersioningMode.MANUAL:
        reason = f"V{max(versions)} is archived, so an operator must decide."
        return RequestState.WAITING_VERSIONING_MODE, Code.WAITING_VERSIONING_MODE.says(reason)
    return None

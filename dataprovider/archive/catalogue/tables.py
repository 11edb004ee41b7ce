"""The catalogue's tables: a row for each version, and the indexes that searches and audits use."""

from enum import StrEnum

from sqlalchemy import INTEGER, Index, case, func, text
from sqlmodel import Field

from dataprovider import clock
from dataprovider.db.rows import Rows
from dataprovider.db.schema import Packed, TableModel, row_id, sparse_index, word
from dataprovider.formats.json import Json
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.names import as_text

NEVER = 1e12  # This moment is later than any date.


class Standing(StrEnum):
    LATEST = "LATEST"
    OLDER = "OLDER"
    DELETED = "DELETED"  # The row stays, so that its version number is never used again.
    # A storage has a damaged record under this number, so the number cannot be used.
    RESERVED = "RESERVED"


class Version(TableModel, table=True):
    __tablename__ = "aips"
    __table_args__ = (
        Index("aips_by_provider", "provider_id", "version", unique=True),
        Index("aips_by_uuid", "uuid"),
        sparse_index("aips_kept", "kept_until", where_set="kept_until"),
        Index("aips_by_date", "stored_at", "standing"),
        Index("aips_by_owner", "owner", "stored_at", "standing"),
        Index("aips_by_placement", "placement", "standing", "stored_at"),
        sparse_index("aips_held", "held_since", where_set="held_since"),
        sparse_index("aips_edited", "edited_at", where_set="edited_at"),
        sparse_index("aips_by_release", "released_at", where_set="released_at"),
        # The later columns let a listing pass over hidden versions without reading their rows.
        Index(
            "aips_by_time",
            text("coalesce(observed_from, stored_at)"),
            *("provider_id", "standing", "placement", "released_at", "observed_to", "stored_at"),
        ),
        Index("aips_by_session", "session", "stored_at", "standing"),
        sparse_index(
            "aips_by_place", "cell", "south", "north", "west", "east", "id", where_set="cell"
        ),
        sparse_index(
            "aips_by_period", "slot", "observed_from", "observed_to", "id", where_set="slot"
        ),
    )

    id: int | None = row_id(counts_up=False)
    provider_id: str  # This is the UUID instead, if only a reserved number is known.
    version: int = Field(sa_type=INTEGER)
    uuid: str = word()
    standing: str = word()
    ip_type: str | None = None
    # This is the session owner. If that was a chain which has been split, it is the heir.
    owner: str | None = None
    session: str | None = None
    request_id: str | None = None
    stored_at: float | None = None
    storages: str | None = None  # This has the storages' names, each between two line ends.
    west: float | None = None
    south: float | None = None
    east: float | None = None
    north: float | None = None
    # Only a database from before the `holdings` table has this. It gives a holding's first
    # `seen_at`.
    checked_at: float | None = None
    record: bytes | None = Field(default=None, sa_type=Packed)
    # A deleted version has the record of its deletion here, and no `record`.
    deletion: bytes | None = Field(default=None, sa_type=Packed)
    brief: bytes | None = None  # A large record has a shortened form here, for pages to show.
    # `cell` is the key of the box, and `slot` is the key of the period. See `range_keys.py`.
    cell: int | None = None
    slot: int | None = None
    observed_from: float | None = None
    observed_to: float | None = None
    kept_until: float | None = None  # A deleted version's files are kept until this time.
    kept_size: int | None = None
    # A kept version stays in the search index. This is the brief record that it is indexed by.
    kept_brief: bytes | None = Field(default=None, sa_type=Packed)
    placement: str | None = None  # This is `Placement.key`, which decides the collection.
    size: int | None = None  # Each file counts once, however many copies it has.
    held_since: float | None = None
    edited_at: float | None = None
    deleted_at: float | None = None
    # This is the AIP's own release date. One that cannot be read counts as `NEVER`.
    released_at: float | None = None


class VersionLabel(TableModel, table=True):
    __tablename__ = "labels"
    __table_args__ = ({"sqlite_with_rowid": False},)

    # A label starts with tag:, category: or origin:, or with loose: for a tag in lower case and
    # without accents.
    label: str = Field(primary_key=True)
    # The date is in the primary key so that a search streams in date order.
    stored_at: float = Field(primary_key=True)
    aip: int = Field(primary_key=True)


class VersionTerm(TableModel, table=True):
    """One descriptive value of a version, as `terms.py` encodes it."""

    __tablename__ = "terms"
    __table_args__ = ({"sqlite_with_rowid": False},)

    term: bytes = Field(primary_key=True)
    aip: int = Field(primary_key=True)


class VersionNames(TableModel, table=True):
    """A version's names, kept apart from its record so that a search by name reads little."""

    __tablename__ = "names"

    id: int | None = row_id(counts_up=False)  # This is the id of the version's row.
    # This has the provider id and the files' names, one on each line, in lower case and without
    # accents.
    text: str


class Holding(TableModel, table=True):
    """The part of a live version that one storage has, and when it was checked."""

    __tablename__ = "holdings"
    __table_args__ = (
        Index("holdings_in_turn", "storage", "seen_at"),
        sparse_index("holdings_claimed", "claim", where_set="claim"),
        {"sqlite_with_rowid": False},
    )

    aip: int = Field(primary_key=True)
    storage: str = Field(primary_key=True)
    owner: str
    size: int
    is_whole: bool  # This is True if the storage has the record and every file.
    seen_at: float  # This is when the copies were written, or last checked.
    intact_at: float | None = None  # This is when they last passed a check.
    is_offline: bool = False
    claim: str | None = word()  # This is the token of the worker that is auditing them.


class Damage(TableModel, table=True):
    """A copy that a check has found damaged. `care/damage.py` keeps this list."""

    __tablename__ = "damages"
    __table_args__ = (Index("damages_of_aip", "aip"),)

    id: int | None = row_id()
    aip: int
    urn: str
    owner: str
    storage: str
    key: str
    problem: str = word()
    detail: str
    found_at: float
    retry_at: float = 0  # The audit checks the copy again at this time.

    def to_json(self) -> Json:
        return {
            "aip": self.urn,
            "storage": self.storage,
            "file": as_text(self.key),
            "problem": self.problem,
            "detail": self.detail,
            "found": clock.iso(self.found_at),
        }


class UnindexedVersion(TableModel, table=True):
    """A version that a migration has left for `index.catch_up` to index again."""

    __tablename__ = "unindexed"

    id: int | None = row_id(counts_up=False)


aips, damages = Rows(Version), Rows(Damage)
# Readers date a version by the start of its observation, or else by when it was stored.
TIME = func.coalesce(aips.c.observed_from, aips.c.stored_at)
# A small record has no brief, and is used whole.
BRIEF = func.coalesce(aips.c.brief, aips.c.record, type_=Packed)
terms, names, unindexed = Rows(VersionTerm), Rows(VersionNames), Rows(UnindexedVersion)
labels, holdings = Rows(VersionLabel), Rows(Holding)

_SHRINKS_BY = 6  # Compression makes a record about this many times smaller.
# This estimates the bytes in a row's record, so that batches can be limited by size.
WEIGHT = case(
    (aips.c.brief.is_not(None), LARGEST_DOCUMENT),
    else_=_SHRINKS_BY
    * func.coalesce(*map(func.length, aips.c["record", "kept_brief", "deletion"]), 0),
)

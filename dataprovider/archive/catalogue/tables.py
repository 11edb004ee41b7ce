"""The catalogue's tables: a row for each version, and what it can be found by."""

from enum import StrEnum

from sqlalchemy import INTEGER, Index, case, func, text
from sqlmodel import Field

from dataprovider.db.rows import Rows
from dataprovider.db.schema import Packed, TableModel, row_id, sparse_index, word
from dataprovider.formats.text import LARGEST_DOCUMENT


class Standing(StrEnum):
    LATEST = "LATEST"
    OLDER = "OLDER"
    DELETED = "DELETED"  # the row stays, so that its version number is never used again
    RESERVED = "RESERVED"  # a storage has something under this number, which cannot be used


class Version(TableModel, table=True):
    __tablename__ = "aips"
    __table_args__ = (
        Index("aips_by_provider", "provider_id", "version", unique=True),
        Index("aips_by_uuid", "uuid"),
        sparse_index("aips_kept", "kept_until", where_set="kept_until"),
        Index("aips_by_date", "stored_at", "standing"),
        Index("aips_by_owner", "owner", "stored_at", "standing"),
        Index(
            "aips_by_time",
            text("coalesce(observed_from, stored_at)"),
            "provider_id",
            "standing",
            "owner",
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
    provider_id: str  # the UUID, if a reserved number is all that is known
    version: int = Field(sa_type=INTEGER)
    uuid: str = word()
    standing: str = word()
    ip_type: str | None = None
    owner: str | None = None
    session: str | None = None
    request_id: str | None = None
    stored_at: float | None = None
    storages: str | None = None  # their names, each between two line ends
    west: float | None = None
    south: float | None = None
    east: float | None = None
    north: float | None = None
    checked_at: float | None = None  # before `holdings`, which start from it
    record: bytes | None = Field(default=None, sa_type=Packed)
    deletion: bytes | None = Field(default=None, sa_type=Packed)  # in place of the record
    brief: bytes | None = None  # of a large record, for pages
    cell: int | None = None  # see `range_keys`, for the next too
    slot: int | None = None
    observed_from: float | None = None
    observed_to: float | None = None
    kept_until: float | None = None  # of a deleted one, whose files are still there
    kept_size: int | None = None


class VersionLabel(TableModel, table=True):
    __tablename__ = "labels"
    __table_args__ = ({"sqlite_with_rowid": False},)

    # It starts with tag:, category: or origin:, or with loose: for a folded tag.
    label: str = Field(primary_key=True)
    stored_at: float = Field(primary_key=True)  # so that a search streams in date order
    aip: int = Field(primary_key=True)


class VersionTerm(TableModel, table=True):
    __tablename__ = "terms"
    __table_args__ = ({"sqlite_with_rowid": False},)

    term: bytes = Field(primary_key=True)
    aip: int = Field(primary_key=True)


class VersionNames(TableModel, table=True):
    """Apart from the records, so that a search for part of a name reads little."""

    __tablename__ = "names"

    id: int | None = row_id(counts_up=False)  # that of the version
    text: str  # the provider id and the files' names, folded, one on each line


class Holding(TableModel, table=True):
    """What one storage has of a live version, and when that was checked."""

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
    is_whole: bool  # it has the record, and every file
    seen_at: float  # when it was written, or last checked
    intact_at: float | None = None  # the last check that it passed
    is_offline: bool = False
    claim: str | None = word()


class UnindexedVersion(TableModel, table=True):
    """One that a migration has left to be indexed again."""

    __tablename__ = "unindexed"

    id: int | None = row_id(counts_up=False)


aips = Rows(Version)
TIME = func.coalesce(aips.c.observed_from, aips.c.stored_at)  # by which readers know a version
BRIEF = func.coalesce(aips.c.brief, aips.c.record, type_=Packed)  # a small record's is all of it
terms, names, unindexed = Rows(VersionTerm), Rows(VersionNames), Rows(UnindexedVersion)
labels, holdings = Rows(VersionLabel), Rows(Holding)

_SHRINKS_BY = 6  # when it is packed
WEIGHT = case(  # about how many bytes a row's record has, to cut batches by
    (aips.c.brief.is_not(None), LARGEST_DOCUMENT),
    else_=_SHRINKS_BY * func.coalesce(func.length(aips.c.record), func.length(aips.c.deletion), 0),
)

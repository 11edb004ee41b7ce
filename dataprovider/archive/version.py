"""The catalogue's tables: a row for each version, and the labels that it can be found by."""

from enum import StrEnum

from sqlalchemy import INTEGER, Index
from sqlmodel import Field

from dataprovider.db.rows import Rows
from dataprovider.db.schema import Packed, TableModel, row_id, sparse_index, word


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
        Index("aips_by_date", "stored_at", "standing"),
        Index("aips_by_owner", "owner", "stored_at", "standing"),
        Index("aips_by_session", "session", "stored_at", "standing"),
        sparse_index("aips_by_extent", "south", "north", "west", "east", where_set="south"),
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
    checked_at: float | None = None
    record: bytes | None = Field(default=None, sa_type=Packed)
    deletion: bytes | None = Field(
        default=None, sa_type=Packed
    )  # its record, in place of the other
    brief: bytes | None = None  # of a large record, for pages


class VersionLabel(TableModel, table=True):
    __tablename__ = "labels"
    __table_args__ = ({"sqlite_with_rowid": False},)

    label: str = Field(primary_key=True)  # after tag:, category: or origin:
    stored_at: float = Field(primary_key=True)  # so that a search streams in date order
    aip: int = Field(primary_key=True)


aips = Rows(Version)
labels = Rows(VersionLabel)

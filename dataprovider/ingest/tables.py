"""Ingest's tables."""

from enum import StrEnum

from sqlalchemy import BigInteger, Boolean, Column, Double, Index, Integer, LargeBinary, Table, Text

from dataprovider.db.schema import AnyText, RowId, metadata, sparse_index


class RequestState(StrEnum):
    GRANTED = "GRANTED"
    DENIED = "DENIED"
    WAITING_VERSIONING_MODE = "WAITING_VERSIONING_MODE"
    IGNORED = "IGNORED"
    ERROR = "ERROR"
    SUCCESS = "SUCCESS"
    DELETED = "DELETED"


class Standing(StrEnum):
    LATEST = "LATEST"
    OLDER = "OLDER"
    DELETED = "DELETED"  # the row stays, so that its version number is never used again


requests = Table(
    "requests",
    metadata,
    Column("id", RowId, primary_key=True, autoincrement=False),
    Column("request_id", AnyText, nullable=False, unique=True),
    Column("digest", Text, nullable=False),
    Column("provider_id", AnyText),
    Column("owner", AnyText, nullable=False),
    Column("session", AnyText, nullable=False),
    Column("state", Text, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("changed_at", Double, nullable=False),
    Column("errors", LargeBinary),
    Column("sip_id", Text),
    Column("size", BigInteger, nullable=False),
    Column("trusted", Boolean, nullable=False),
    Column("decision", Text),
    Column("replaced", Boolean, nullable=False),
    Column("claim", Text),
    Index("requests_in_turn", "state", "replaced", "owner", "id"),
    Index("requests_of_provider", "provider_id"),
    sparse_index("requests_claimed", "claim", where_set="claim"),
)

# Of the requests that may still be run. Apart, so that the space is used again once they have been.
bodies = Table(
    "bodies",
    metadata,
    Column("id", RowId, primary_key=True, autoincrement=False),  # that of the request
    Column("body", LargeBinary, nullable=False),
)

requests_with_bodies = requests.join(bodies, bodies.c.id == requests.c.id)

aips = Table(
    "aips",
    metadata,
    Column("id", RowId, primary_key=True, autoincrement=False),
    Column("provider_id", AnyText, nullable=False),
    Column("version", Integer, nullable=False),
    Column("uuid", Text, nullable=False),
    Column("standing", Text, nullable=False),
    Column("ip_type", AnyText),
    Column("owner", AnyText),
    Column("session", AnyText),
    Column("request_id", AnyText),
    Column("stored_at", Double),
    Column("storages", AnyText),  # their names, each between two line ends
    Column("west", Double),
    Column("south", Double),
    Column("east", Double),
    Column("north", Double),
    Column("checked_at", Double),
    Column("record", LargeBinary),
    Index("aips_by_provider", "provider_id", "version", unique=True),
    Index("aips_by_uuid", "uuid"),
    Index("aips_by_date", "stored_at", "standing"),
    Index("aips_by_owner", "owner", "stored_at", "standing"),
    Index("aips_by_session", "session", "stored_at", "standing"),
    sparse_index("aips_by_extent", "south", "north", "west", "east", where_set="south"),
)

labels = Table(
    "labels",
    metadata,
    Column("label", AnyText, primary_key=True),  # after tag:, category: or origin:
    Column("stored_at", Double, primary_key=True),  # so that a search streams in date order
    Column("aip", BigInteger, primary_key=True),
    sqlite_with_rowid=False,
)

removals = Table(
    "removals",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("storage", AnyText, nullable=False),
    Column("key", AnyText, nullable=False),  # a whole folder, if it ends with a slash
    Column("tombstone", LargeBinary),  # to be written at the key instead
    Column("due", Double, nullable=False),
    sqlite_autoincrement=True,
)

known_storages = Table(
    "storages",
    metadata,
    Column("name", AnyText, primary_key=True),
)

"""Acquisition's tables. `records` says what the columns of files and products mean."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    Table,
    Text,
)

from dataprovider.db.schema import AnyText, RowId, metadata, sparse_index

chains = Table(
    "chains",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("name", AnyText, nullable=False, unique=True),
    Column("paused", Boolean, nullable=False, default=False),
    Column("stopped", Boolean, nullable=False, default=False),  # until the next full run starts
    Column("scanning", Boolean, nullable=False, default=False),  # still true after a crash
    Column("run", BigInteger, nullable=False, default=0),  # counts up
    Column("requested", Text),  # what a service is asked to do next
    Column("requested_session", AnyText),
    Column("next_tick", Double),
    Column("last_run", Double),
    Column("problems", LargeBinary),  # of the last scan, in JSON
    Column("shape", Text),  # a fingerprint of what makes a product complete
)

scan_paths = Table(
    "scan_paths",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("chain", AnyText, nullable=False),
    Column("kind", AnyText, nullable=False),
    Column("path", AnyText, nullable=False),
    Column("configured", Double),
    Column("floor", Double),
    Column("since", Double),
    Index("scan_paths_of_chain", "chain"),
)

sessions = Table(
    "sessions",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("chain", AnyText, nullable=False),
    Column("name", AnyText, nullable=False),
    Column("started", Double, nullable=False),
    Column("scanned", BigInteger, nullable=False),
    Column("acquired", BigInteger, nullable=False),
    Index("sessions_by_name", "chain", "name", unique=True),
    Index("sessions_in_order", "chain", "id"),
)

files = Table(
    "files",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("chain", AnyText, nullable=False),
    Column("kind", AnyText, nullable=False),
    Column("root", AnyText, nullable=False),
    Column("path", AnyText, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("mtime_ns", BigInteger, nullable=False),
    Column("ctime_ns", BigInteger, nullable=False),
    Column("seen_at", Double, nullable=False),
    Column("session", AnyText, nullable=False),
    Column("state", Text, nullable=False),
    Column("error", AnyText),
    Column("due", Double),
    Column("attempts", Integer, nullable=False),
    Column("product", AnyText),
    Column("checksum", Text),
    Column("data_type", Text),
    Column("mime_type", AnyText),
    Column("width", BigInteger),
    Column("height", BigInteger),
    Column("removed", Boolean, nullable=False),
    Index("files_by_path", "path", postgresql_using="hash"),  # a B-tree limits a path's length
    Index("files_of_product", "product"),
    Index("files_by_state", "chain", "state", "id"),
    sparse_index("files_due", "chain", "due", where_set="due"),
)

products = Table(
    "products",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("name", AnyText, nullable=False, unique=True),
    Column("chain", AnyText, nullable=False),
    Column("session", AnyText, nullable=False),
    Column("run", BigInteger, nullable=False),
    Column("state", Text, nullable=False),
    Column("sip_state", Text, nullable=False),
    Column("changed_at", Double, nullable=False),
    Column("history", AnyText, nullable=False),
    Column("error", AnyText),
    Column("missing", AnyText),
    Column("contents", Text, nullable=False),
    Column("sent", Text, nullable=False),
    Column("archived", Text, nullable=False),
    Column("is_update", Boolean, nullable=False),
    Column("request_id", Text),
    Column("sent_at", Double),
    Column("answer", Text),
    Column("sip_id", AnyText),
    Column("held_until", Double),
    Column("due", Double),
    Column("claim", Text),
    Column("sip", LargeBinary),
    Index("products_by_state", "chain", "sip_state", "state"),
    Index("products_of_session", "chain", "session"),
    Index("products_of_run", "chain", "run"),
    sparse_index("products_by_request", "request_id", where_set="request_id"),
    sparse_index("products_due", "chain", "sip_state", "due", where_set="due"),
    sparse_index("products_claimed", "claim", where_set="claim"),
    sparse_index("products_failed", "chain", "id", where_set="error"),
)

throughput = Table(
    "throughput",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("chain", AnyText, nullable=False),
    Column("minute", BigInteger, nullable=False),
    Column("products", BigInteger, nullable=False),
    Index("throughput_by_minute", "minute"),
)

"""The first tables."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def _where_set(column: str) -> dict[str, Any]:
    condition = sa.text(f"{column} IS NOT NULL")
    return {"sqlite_where": condition, "postgresql_where": condition}


def upgrade() -> None:
    op.create_table(
        "aips",
        sa.Column("id", ROW_ID, autoincrement=False, nullable=False),
        sa.Column("provider_id", sa.Text(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("uuid", sa.Text(), nullable=False),
        sa.Column("standing", sa.Text(), nullable=False),
        sa.Column("ip_type", sa.Text()),
        sa.Column("owner", sa.Text()),
        sa.Column("session", sa.Text()),
        sa.Column("request_id", sa.Text()),
        sa.Column("stored_at", sa.Double()),
        sa.Column("storages", sa.Text()),
        sa.Column("west", sa.Double()),
        sa.Column("south", sa.Double()),
        sa.Column("east", sa.Double()),
        sa.Column("north", sa.Double()),
        sa.Column("checked_at", sa.Double()),
        sa.Column("record", sa.LargeBinary()),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("aips_by_date", "aips", ["stored_at", "standing"])
    op.create_index(
        "aips_by_extent", "aips", ["south", "north", "west", "east"], **_where_set("south")
    )
    op.create_index("aips_by_owner", "aips", ["owner", "stored_at", "standing"])
    op.create_index("aips_by_provider", "aips", ["provider_id", "version"], unique=True)
    op.create_index("aips_by_session", "aips", ["session", "stored_at", "standing"])
    op.create_index("aips_by_uuid", "aips", ["uuid"])
    op.create_table(
        "bodies",
        sa.Column("id", ROW_ID, autoincrement=False, nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "chains",
        sa.Column("id", ROW_ID, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("paused", sa.Boolean(), nullable=False),
        sa.Column("stopped", sa.Boolean(), nullable=False),
        sa.Column("scanning", sa.Boolean(), nullable=False),
        sa.Column("run", sa.BigInteger(), nullable=False),
        sa.Column("requested", sa.Text()),
        sa.Column("requested_session", sa.Text()),
        sa.Column("next_tick", sa.Double()),
        sa.Column("last_run", sa.Double()),
        sa.Column("problems", sa.LargeBinary()),
        sa.Column("shape", sa.Text()),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("name"),
    )
    op.create_table(
        "files",
        sa.Column("id", ROW_ID, nullable=False),
        sa.Column("chain", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("root", sa.Text(), nullable=False),
        sa.Column("path", sa.Text(), nullable=False),
        sa.Column("size", sa.BigInteger(), nullable=False),
        sa.Column("mtime_ns", sa.BigInteger(), nullable=False),
        sa.Column("ctime_ns", sa.BigInteger(), nullable=False),
        sa.Column("seen_at", sa.Double(), nullable=False),
        sa.Column("session", sa.Text(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("error", sa.Text()),
        sa.Column("due", sa.Double()),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("product", sa.Text()),
        sa.Column("checksum", sa.Text()),
        sa.Column("data_type", sa.Text()),
        sa.Column("mime_type", sa.Text()),
        sa.Column("width", sa.BigInteger()),
        sa.Column("height", sa.BigInteger()),
        sa.Column("removed", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("files_by_path", "files", ["path"], postgresql_using="hash")
    op.create_index("files_by_state", "files", ["chain", "state", "id"])
    op.create_index("files_due", "files", ["chain", "due"], **_where_set("due"))
    op.create_index("files_of_product", "files", ["product"])
    op.create_table(
        "labels",
        sa.Column("label", sa.Text(), nullable=False),
        sa.Column("stored_at", sa.Double(), nullable=False),
        sa.Column("aip", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("label", "stored_at", "aip"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "messages",
        sa.Column("id", ROW_ID, nullable=False),
        sa.Column("topic", sa.Text(), nullable=False),
        sa.Column("received", sa.Boolean(), nullable=False),
        sa.Column("lane", sa.Text(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        sqlite_autoincrement=True,
    )
    op.create_index("messages_in_turn", "messages", ["topic", "received", "lane", "id"])
    op.create_table(
        "products",
        sa.Column("id", ROW_ID, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("chain", sa.Text(), nullable=False),
        sa.Column("session", sa.Text(), nullable=False),
        sa.Column("run", sa.BigInteger(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("sip_state", sa.Text(), nullable=False),
        sa.Column("changed_at", sa.Double(), nullable=False),
        sa.Column("history", sa.Text(), nullable=False),
        sa.Column("error", sa.Text()),
        sa.Column("missing", sa.Text()),
        sa.Column("contents", sa.Text(), nullable=False),
        sa.Column("sent", sa.Text(), nullable=False),
        sa.Column("archived", sa.Text(), nullable=False),
        sa.Column("is_update", sa.Boolean(), nullable=False),
        sa.Column("request_id", sa.Text()),
        sa.Column("sent_at", sa.Double()),
        sa.Column("answer", sa.Text()),
        sa.Column("sip_id", sa.Text()),
        sa.Column("held_until", sa.Double()),
        sa.Column("due", sa.Double()),
        sa.Column("claim", sa.Text()),
        sa.Column("sip", sa.LargeBinary()),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("name"),
    )
    op.create_index("products_by_request", "products", ["request_id"], **_where_set("request_id"))
    op.create_index("products_by_state", "products", ["chain", "sip_state", "state"])
    op.create_index("products_claimed", "products", ["claim"], **_where_set("claim"))
    op.create_index("products_due", "products", ["chain", "sip_state", "due"], **_where_set("due"))
    op.create_index("products_failed", "products", ["chain", "id"], **_where_set("error"))
    op.create_index("products_of_run", "products", ["chain", "run"])
    op.create_index("products_of_session", "products", ["chain", "session"])
    op.create_table(
        "removals",
        sa.Column("id", ROW_ID, nullable=False),
        sa.Column("storage", sa.Text(), nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("tombstone", sa.LargeBinary()),
        sa.Column("due", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "requests",
        sa.Column("id", ROW_ID, autoincrement=False, nullable=False),
        sa.Column("request_id", sa.Text(), nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("provider_id", sa.Text()),
        sa.Column("owner", sa.Text(), nullable=False),
        sa.Column("session", sa.Text(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("changed_at", sa.Double(), nullable=False),
        sa.Column("errors", sa.LargeBinary()),
        sa.Column("sip_id", sa.Text()),
        sa.Column("size", sa.BigInteger(), nullable=False),
        sa.Column("trusted", sa.Boolean(), nullable=False),
        sa.Column("decision", sa.Text()),
        sa.Column("replaced", sa.Boolean(), nullable=False),
        sa.Column("claim", sa.Text()),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("request_id"),
    )
    op.create_index("requests_claimed", "requests", ["claim"], **_where_set("claim"))
    op.create_index("requests_in_turn", "requests", ["state", "replaced", "owner", "id"])
    op.create_index("requests_of_provider", "requests", ["provider_id"])
    op.create_table(
        "scan_paths",
        sa.Column("id", ROW_ID, nullable=False),
        sa.Column("chain", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("path", sa.Text(), nullable=False),
        sa.Column("configured", sa.Double()),
        sa.Column("floor", sa.Double()),
        sa.Column("since", sa.Double()),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("scan_paths_of_chain", "scan_paths", ["chain"])
    op.create_table(
        "services",
        sa.Column("token", sa.Text(), nullable=False),
        sa.Column("host", sa.Text(), nullable=False),
        sa.Column("pid", sa.BigInteger(), nullable=False),
        sa.Column("roles", sa.Text(), nullable=False),
        sa.Column("started", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("token"),
    )
    op.create_table(
        "sessions",
        sa.Column("id", ROW_ID, nullable=False),
        sa.Column("chain", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("started", sa.Double(), nullable=False),
        sa.Column("scanned", sa.BigInteger(), nullable=False),
        sa.Column("acquired", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("sessions_by_name", "sessions", ["chain", "name"], unique=True)
    op.create_index("sessions_in_order", "sessions", ["chain", "id"])
    op.create_table(
        "storages", sa.Column("name", sa.Text(), nullable=False), sa.PrimaryKeyConstraint("name")
    )
    op.create_table(
        "throughput",
        sa.Column("id", ROW_ID, nullable=False),
        sa.Column("chain", sa.Text(), nullable=False),
        sa.Column("minute", sa.BigInteger(), nullable=False),
        sa.Column("products", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("throughput_by_minute", "throughput", ["minute"])

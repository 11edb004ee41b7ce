"""What each storage holds, damage, histories, and deletions that can be undone."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def _sparse_index(name: str, table: str, column: str) -> None:
    is_set = sa.text(f"{column} IS NOT NULL")
    op.create_index(name, table, [column], sqlite_where=is_set, postgresql_where=is_set)


def upgrade() -> None:
    for table, column in (
        ("aips", sa.Column("kept_until", sa.Double())),
        ("aips", sa.Column("kept_size", sa.BigInteger())),
        ("storages", sa.Column("retired_at", sa.Double())),
    ):
        op.add_column(table, column)
    _sparse_index("aips_kept", "aips", "kept_until")
    op.create_table(
        "holdings",
        sa.Column("aip", sa.BigInteger(), primary_key=True),
        sa.Column("storage", sa.Text(), primary_key=True),
        sa.Column("owner", sa.Text(), nullable=False),
        sa.Column("size", sa.BigInteger(), nullable=False),
        sa.Column("is_whole", sa.Boolean(), nullable=False),
        sa.Column("seen_at", sa.Double(), nullable=False),
        sa.Column("intact_at", sa.Double()),
        sa.Column("is_offline", sa.Boolean(), nullable=False),
        sa.Column("claim", sa.Text()),
        sqlite_with_rowid=False,
    )
    op.create_index("holdings_in_turn", "holdings", ["storage", "seen_at"])
    _sparse_index("holdings_claimed", "holdings", "claim")
    op.create_table(
        "damages",
        sa.Column("id", ROW_ID, primary_key=True),
        sa.Column("aip", sa.BigInteger(), nullable=False),
        *(
            sa.Column(it, sa.Text(), nullable=False)
            for it in ("urn", "owner", "storage", "key", "problem", "detail")
        ),
        sa.Column("found_at", sa.Double(), nullable=False),
        sa.Column("retry_at", sa.Double(), nullable=False),
    )
    op.create_index("damages_of_aip", "damages", ["aip"])
    op.create_table(
        "history",
        sa.Column("id", ROW_ID, primary_key=True),
        sa.Column("uuid", sa.Text(), nullable=False),
        sa.Column("version", sa.BigInteger(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        *(
            sa.Column(it, sa.Text(), nullable=False)
            for it in ("event", "outcome", "actor", "detail")
        ),
        *(sa.Column(it, sa.Text()) for it in ("storage", "key", "problem", "unwritten")),
    )
    op.create_index("history_of_version", "history", ["uuid", "version"])
    _sparse_index("history_unwritten", "history", "unwritten")
    op.create_table(
        "rewrites",
        sa.Column("id", ROW_ID, primary_key=True),
        sa.Column("uuid", sa.Text(), nullable=False),
        sa.Column("version", sa.BigInteger(), nullable=False),
        sa.Column("storage", sa.Text(), nullable=False),
    )
    op.create_index("rewrites_of_storage", "rewrites", ["storage", "id"])
    op.create_table(
        "upkeep",
        sa.Column("storage", sa.Text(), primary_key=True),
        sa.Column("audit_from", sa.Double(), nullable=False),
        sa.Column("write_from", sa.Double(), nullable=False),
        sa.Column("trouble", sa.Text()),
    )
    for table in ("labels", "terms", "names", "unindexed"):  # the program fills them, and holdings
        op.execute(f"DELETE FROM {table}")
    op.execute("INSERT INTO unindexed SELECT id FROM aips WHERE standing IN ('LATEST', 'OLDER')")

"""Companions that have vouched, files left out, dismissals, and requests that are tried again."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    for table, column in (
        ("files", sa.Column("companions", sa.Text())),
        ("files", sa.Column("spent", sa.Text())),
        ("files", sa.Column("sample", sa.Text())),
        ("chains", sa.Column("left_out", sa.BigInteger(), nullable=False, server_default="0")),
        ("products", sa.Column("dismissal", sa.Text())),
        ("requests", sa.Column("failures", sa.BigInteger())),
        ("requests", sa.Column("retry_at", sa.Double())),
    ):
        op.add_column(table, column)
    is_set = sa.text("retry_at IS NOT NULL")
    op.create_index(
        "requests_due", "requests", ["retry_at"], sqlite_where=is_set, postgresql_where=is_set
    )

"""Sign-ins, counts of downloads, changes of configuration, and webhooks that ask for a rest."""

import sqlalchemy as sa
from alembic import op

revision = "0017"
down_revision = "0016"


def upgrade() -> None:
    op.add_column("activity", sa.Column("outcome", sa.Text()))
    op.add_column("activity", sa.Column("log_at", sa.Double()))
    is_set = sa.text("log_at IS NOT NULL")
    op.create_index(
        "activity_to_log", "activity", ["log_at"], sqlite_where=is_set, postgresql_where=is_set
    )
    op.add_column("deliveries", sa.Column("not_before", sa.Double()))
    op.create_table(
        "configurations",
        sa.Column("path", sa.Text(), primary_key=True),
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("digest", "parts")),
    )
    op.create_table(
        "downloads",
        sa.Column("collection", sa.Text(), primary_key=True),
        sa.Column("quarter", sa.BigInteger(), primary_key=True),
        *(sa.Column(name, sa.BigInteger(), nullable=False) for name in ("count", "size")),
    )
    op.create_table(
        "sign_ins",
        sa.Column("digest", sa.Text(), primary_key=True),
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("name", "credential")),
        sa.Column("ends_at", sa.Double(), nullable=False),
    )

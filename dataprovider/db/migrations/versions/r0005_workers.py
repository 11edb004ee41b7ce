"""Long plugin calls, the tracebacks of failed ones, and when a chain was stopped."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.add_column("chains", sa.Column("stopped_at", sa.Double()))
    op.create_table(
        "long_calls",
        sa.Column("token", sa.Text(), primary_key=True),
        sa.Column("chain", sa.Text()),
        sa.Column("plugin", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("started", sa.Double(), nullable=False),
    )
    op.create_table(
        "tracebacks",
        sa.Column("id", ROW_ID, primary_key=True),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("text", sa.Text(), nullable=False),
    )

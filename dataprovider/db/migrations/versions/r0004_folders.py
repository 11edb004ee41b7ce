"""Folders in the ledger, what has been removed from them, and briefs of large records."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.add_column("files", sa.Column("outline", sa.Text()))
    op.add_column("files", sa.Column("findings", sa.LargeBinary()))
    op.add_column("files", sa.Column("inventory", sa.LargeBinary()))
    op.add_column("aips", sa.Column("brief", sa.LargeBinary()))
    op.create_table(
        "clearings",
        sa.Column("id", ROW_ID, primary_key=True),
        sa.Column("folder", sa.Text(), nullable=False),
        sa.Column("product", sa.Text()),
        sa.Column("members", sa.LargeBinary(), nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_index("clearings_of_folder", "clearings", ["folder"])

"""The size of a file as it was read, where its server lists another."""

import sqlalchemy as sa
from alembic import op

revision = "0014"
down_revision = "0013"


def upgrade() -> None:
    op.add_column("files", sa.Column("content_size", sa.BigInteger(), nullable=True))

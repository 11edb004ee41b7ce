"""Each chain's longest observation, which bounds a search for the products of a day."""

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    op.add_column(
        "chains", sa.Column("longest_cover", sa.Double(), nullable=False, server_default="0")
    )
    op.execute(
        "UPDATE chains SET longest_cover = "
        '(SELECT coalesce(max("end" - start), 0) FROM coverage WHERE coverage.chain = chains.id)'
    )

"""Why a product has no time of observation."""

import sqlalchemy as sa
from alembic import op

revision = "0018"
down_revision = "0017"


def upgrade() -> None:
    op.add_column("products", sa.Column("undated", sa.Text()))
    is_set, columns = sa.text("undated IS NOT NULL"), ["chain", "sip_state", "run"]
    op.create_index(
        "products_undated", "products", columns, sqlite_where=is_set, postgresql_where=is_set
    )

"""A request that has no answer falls due an hour after it was sent, and may be repeated."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.add_column("products", sa.Column("repeats", sa.Text()))
    is_set = sa.text("repeats IS NOT NULL")
    op.create_index(
        "products_repeating", "products", ["repeats"], sqlite_where=is_set, postgresql_where=is_set
    )
    op.execute("UPDATE products SET due = sent_at + 3600 WHERE sip_state = 'SUBMITTED'")

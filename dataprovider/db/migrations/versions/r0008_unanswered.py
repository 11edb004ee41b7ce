"""A request that has no answer falls due an hour after it was sent."""

from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.execute("UPDATE products SET due = sent_at + 3600 WHERE sip_state = 'SUBMITTED'")

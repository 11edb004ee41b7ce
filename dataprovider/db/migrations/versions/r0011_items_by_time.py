"""The index along which the STAC API pages."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    time = sa.text("coalesce(observed_from, stored_at)")
    op.create_index("aips_by_time", "aips", [time, "provider_id", "standing", "owner"])

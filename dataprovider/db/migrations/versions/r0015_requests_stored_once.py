"""A granted request keeps its row in `messages`, so the table `bodies` goes."""

import sqlalchemy as sa
from alembic import op

revision = "0015"
down_revision = "0014"


def upgrade() -> None:
    op.add_column("requests", sa.Column("message_id", sa.BigInteger(), nullable=True))
    # For a moment, each moved body has the id of its request as its lane.
    op.execute(
        "INSERT INTO messages (topic, received, lane, body) "
        "SELECT 'granted', TRUE, CAST(id AS TEXT), body FROM bodies"
    )
    op.execute(
        "UPDATE requests SET message_id = (SELECT id FROM messages WHERE topic = 'granted' "
        "AND received = TRUE AND lane = CAST(requests.id AS TEXT)) "
        "WHERE id IN (SELECT id FROM bodies)"
    )
    op.execute("UPDATE messages SET lane = '' WHERE topic = 'granted'")
    op.drop_table("bodies")

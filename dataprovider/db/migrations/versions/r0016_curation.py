"""Collections, holds, edits and release dates; confirmed retention; and what people have done."""

import sqlalchemy as sa
from alembic import op

revision = "0016"
down_revision = "0015"

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def _sparse_index(name: str, table: str, column: str) -> None:
    is_set = sa.text(f"{column} IS NOT NULL")
    op.create_index(name, table, [column], sqlite_where=is_set, postgresql_where=is_set)


def upgrade() -> None:
    op.add_column("aips", sa.Column("kept_brief", sa.LargeBinary()))
    op.add_column("aips", sa.Column("placement", sa.Text()))
    op.add_column("aips", sa.Column("size", sa.BigInteger()))
    for name in ("held_since", "edited_at", "deleted_at", "released_at"):
        op.add_column("aips", sa.Column(name, sa.Double()))
    op.create_index("aips_by_placement", "aips", ["placement", "standing", "stored_at"])
    _sparse_index("aips_held", "aips", "held_since")
    _sparse_index("aips_edited", "aips", "edited_at")
    op.drop_index("aips_by_time", "aips")
    time = sa.text("coalesce(observed_from, stored_at)")
    rest = ["provider_id", "standing", "placement", "released_at", "observed_to", "stored_at"]
    op.create_index("aips_by_time", "aips", [time, *rest])
    _sparse_index("aips_by_release", "aips", "released_at")
    # The new columns are filled from each record when the site is opened.
    op.execute(
        "INSERT INTO unindexed SELECT id FROM aips WHERE id NOT IN (SELECT id FROM unindexed)"
    )

    op.create_table(
        "confirmations",
        sa.Column("id", ROW_ID, primary_key=True),
        sa.Column("collection", sa.Text(), nullable=False, unique=True),
        sa.Column("keep", sa.Double()),
        sa.Column("versions", sa.BigInteger()),
        sa.Column("placements", sa.Text(), nullable=False),
        *(
            sa.Column(name, sa.Double(), nullable=False)
            for name in ("confirmed_at", "applied_at", "due")
        ),
        sa.Column("waits_since", sa.Double()),
        sa.Column("waits_for", sa.Text()),
    )
    op.create_table(
        "activity",
        sa.Column("id", ROW_ID, primary_key=True),
        sa.Column("at", sa.Double(), nullable=False),
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("actor", "action", "target")),
        sa.Column("count", sa.BigInteger()),
        sa.Column("reason", sa.Text()),
        sa.Column("work", sa.Text()),
    )
    op.create_index("activity_by_time", "activity", ["at"])
    _sparse_index("activity_unfinished", "activity", "work")
    op.create_table(
        "selected",
        sa.Column("id", ROW_ID, primary_key=True),
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("work", "uuid")),
        sa.Column("version", sa.BigInteger(), nullable=False),
        sa.Column("owner", sa.Text()),
        *(sa.Column(name, sa.Boolean(), nullable=False) for name in ("was_live", "is_done")),
    )
    op.create_index("selected_for", "selected", ["work", "id"])

"""Search by observation time, place, value and name. The program indexes the AIPs afterwards."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.add_column(
        "products",
        sa.Column("is_redescribed", sa.Boolean(), nullable=False, server_default=sa.false()),
    )
    op.add_column("chains", sa.Column("redescribing", sa.Text()))
    for name in ("cell", "slot"):
        op.add_column("aips", sa.Column(name, sa.BigInteger()))
    for name in ("observed_from", "observed_to"):
        op.add_column("aips", sa.Column(name, sa.Double()))
    op.drop_index("aips_by_extent", "aips")
    for name, columns in (
        ("aips_by_place", ["cell", "south", "north", "west", "east", "id"]),
        ("aips_by_period", ["slot", "observed_from", "observed_to", "id"]),
    ):
        is_set = sa.text(f"{columns[0]} IS NOT NULL")
        op.create_index(name, "aips", columns, sqlite_where=is_set, postgresql_where=is_set)
    op.create_table(
        "terms",
        sa.Column("term", sa.LargeBinary(), primary_key=True),
        sa.Column("aip", sa.BigInteger(), primary_key=True),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "names",
        sa.Column("id", ROW_ID, primary_key=True, autoincrement=False),
        sa.Column("text", sa.Text(), nullable=False),
    )
    op.create_table("unindexed", sa.Column("id", ROW_ID, primary_key=True, autoincrement=False))
    op.execute("DELETE FROM labels")
    op.execute("INSERT INTO unindexed SELECT id FROM aips WHERE standing IN ('LATEST', 'OLDER')")

"""When products were observed, the gaps between them, and notices on their way."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def _required(kind: sa.types.TypeEngine[Any], *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def upgrade() -> None:
    added: tuple[tuple[str, sa.Column[Any]], ...] = (
        *(("products", sa.Column(it, sa.Double())) for it in ("observed_from", "observed_to")),
        *(("chains", sa.Column(it, sa.Text())) for it in ("requested_scope", "expected")),
        *(
            ("chains", sa.Column(it, sa.Double()))
            for it in ("reviewed_from", "reviewed_until", "stale_from", "stale_to")
        ),
        ("chains", sa.Column("stale_marks", sa.BigInteger(), nullable=False, server_default="0")),
        (
            "chains",
            sa.Column("is_unhealthy", sa.Boolean(), nullable=False, server_default=sa.false()),
        ),
        # The program notes the products that are archived already.
        (
            "chains",
            sa.Column("lacks_coverage", sa.Boolean(), nullable=False, server_default=sa.true()),
        ),
        ("throughput", sa.Column("observed", sa.BigInteger(), nullable=False, server_default="0")),
        *(
            ("throughput", sa.Column(it, sa.Double(), nullable=False, server_default="0"))
            for it in ("delay", "longest_delay")
        ),
    )
    for table, column in added:
        op.add_column(table, column)
    op.create_table(
        "coverage",
        sa.Column("product", sa.BigInteger(), primary_key=True),
        sa.Column("version", sa.BigInteger(), primary_key=True),
        *_required(sa.BigInteger(), "chain"),
        *_required(sa.Double(), "start", "end"),
        sqlite_with_rowid=False,
    )
    op.create_index("coverage_by_end", "coverage", ["chain", "end", "start"])
    op.create_table(
        "gaps",
        sa.Column("id", ROW_ID, primary_key=True),
        *_required(sa.BigInteger(), "chain"),
        *_required(sa.Double(), "start", "end"),
        *_required(sa.Text(), "sort"),
        sa.Column("reason", sa.Text()),
    )
    op.create_index("gaps_by_end", "gaps", ["chain", "sort", "end"])
    op.create_table(
        "notices",
        sa.Column("id", ROW_ID, primary_key=True),
        *_required(sa.Text(), "recipient", "token", "type", "chain"),
        sa.Column("cause", sa.Text()),
        *_required(sa.LargeBinary(), "data"),
        *_required(sa.Double(), "at", "due"),
        *_required(sa.BigInteger(), "tries"),
    )
    op.create_index("notices_in_turn", "notices", ["recipient", "id"])
    op.create_table(
        "deliveries",
        sa.Column("recipient", sa.Text(), primary_key=True),
        *_required(sa.Text(), "label"),
        *_required(sa.Double(), "due"),
        *_required(sa.BigInteger(), "failures", "dropped"),
        sa.Column("error", sa.Text()),
        sa.Column("dropped_at", sa.Double()),
        sa.Column("told", sa.Text(), nullable=False),
    )

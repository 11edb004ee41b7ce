"""What storage format 2 needs: serial numbers, records of deletions, and unsettled deposits."""

import json
import re

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")

# Format 1 recorded a deletion only for the highest version, and only its number.
_DELETED_AND_HIGHEST = """
    SELECT id, provider_id, version FROM aips WHERE standing = 'DELETED' AND NOT EXISTS (
        SELECT 1 FROM aips AS other
        WHERE other.provider_id = aips.provider_id AND other.version > aips.version
    )
"""
_DOOMED_FOLDER = re.compile(r"(.*)(\d{4}/\d\d/\d\d/\d{6}-[0-9a-f]{12})/", re.DOTALL)


def upgrade() -> None:
    for table, column in (
        ("storages", sa.Column("marker_id", sa.Text())),
        ("storages", sa.Column("serial", sa.BigInteger(), nullable=False, server_default="0")),
        ("aips", sa.Column("deletion", sa.LargeBinary())),
        ("removals", sa.Column("uuid", sa.Text())),
        ("removals", sa.Column("replaced_by", sa.BigInteger())),
        ("removals", sa.Column("reason", sa.Text())),
        ("products", sa.Column("origin", sa.Text())),
        ("products", sa.Column("wanted_by", sa.Text())),
    ):
        op.add_column(table, column)
    unsettled = op.create_table(
        "unsettled",
        sa.Column("id", ROW_ID, primary_key=True),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("homes", sa.Text(), nullable=False),
        sa.Column("provider_ids", sa.Text(), nullable=False),
        sa.Column("blocked", sa.Text(), nullable=False),
        sa.Column("is_void", sa.Boolean(), nullable=False),
        sa.Column("due", sa.Double(), nullable=False),
    )
    op.execute("UPDATE products SET origin = '' WHERE request_id IS NOT NULL")
    _keep_deletions()
    _spare_doomed_folders(unsettled)


def _keep_deletions() -> None:
    connection = op.get_bind()
    for row_id, provider_id, version in connection.execute(sa.text(_DELETED_AND_HIGHEST)).all():
        deletion = json.dumps({"providerId": _restored(provider_id), "version": version}).encode()
        update = sa.text("UPDATE aips SET deletion = :deletion WHERE id = :id")
        connection.execute(update, {"deletion": deletion, "id": row_id})


def _spare_doomed_folders(unsettled: sa.Table) -> None:
    """They were to go on the database's word. Now the storages will be asked."""
    connection = op.get_bind()
    homes: dict[str, list[tuple[str, str]]] = {}
    for storage, key in connection.execute(sa.text("SELECT storage, key FROM removals")):
        if found := _DOOMED_FOLDER.fullmatch(_restored(key)):
            homes.setdefault(found[2], []).append((_restored(storage), found[1]))
    rest = {"provider_ids": "[]", "blocked": "[]", "is_void": False, "due": 0}
    for name, own in homes.items():
        connection.execute(unsettled.insert().values(name=name, homes=json.dumps(own), **rest))
    op.execute("DELETE FROM removals WHERE key LIKE '%/'")


def _restored(stored: str) -> str:
    return re.sub("\uffff(....)", lambda found: chr(int(found[1], 16)), stored)

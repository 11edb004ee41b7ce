"""A product's history, missing kinds and sets of files become JSON arrays."""

import json
import re
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_KEPT = 100
_PAGE = """
    SELECT id, history, missing, contents, sent, archived FROM products
    WHERE id > :last ORDER BY id LIMIT 2000
"""
_UPDATE = """
    UPDATE products SET history = :history, dropped_transitions = :dropped, missing = :missing,
        contents = :contents, sent = :sent, archived = :archived
    WHERE id = :id
"""


def upgrade() -> None:
    count = sa.Column("dropped_transitions", sa.BigInteger(), nullable=False, server_default="0")
    op.add_column("products", count)
    connection, last = op.get_bind(), 0
    while page := connection.execute(sa.text(_PAGE), {"last": last}).all():
        connection.execute(sa.text(_UPDATE), [_structured(row) for row in page])
        last = page[-1].id


def _structured(row: Any) -> dict[str, Any]:
    lines = [line.split("\t", 3) for line in _lines(row.history)]
    return {
        "id": row.id,
        "history": _array([[float(at), *rest] for at, *rest in lines[-_KEPT:]]),
        "dropped": len(lines[:-_KEPT]),
        "missing": _array(_lines(row.missing)),
        **{it: _array(getattr(row, it).split()) for it in ("contents", "sent", "archived")},
    }


def _lines(stored: str | None) -> list[str]:
    text = re.sub("\uffff(....)", lambda found: chr(int(found[1], 16)), stored or "")
    return [line for line in text.split("\n") if line]


def _array(items: list[Any]) -> str:
    return json.dumps(items, separators=(",", ":"))

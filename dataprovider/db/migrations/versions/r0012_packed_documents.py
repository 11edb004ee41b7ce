"""From here on, documents are packed in a way that earlier programs cannot read."""

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    """No table changes, and the documents that are there stay as they are."""

"""Folder names for exports."""

import re

from dataprovider.archive.record import Record
from dataprovider.content.checksums import fingerprint

_LONGEST = 150


def safe_name(text: str) -> str:
    """The text itself where any file system takes it, else its safe part and a fingerprint."""
    safe = re.sub(r"^[.-]|[^A-Za-z0-9._-]", "_", text)[:_LONGEST]
    return text if safe == text else f"{safe}-{fingerprint(text)[:12]}"


def name_of(record: Record) -> str:
    return f"{safe_name(record.provider_id)}-V{record.version}"

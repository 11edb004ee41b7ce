"""Makes names for exports that are safe on any file system."""

import re

from dataprovider.archive.record import Record
from dataprovider.content.checksums import fingerprint

_LONGEST = 150


def safe_name(text: str) -> str:
    """Returns the text itself if any file system accepts it as a name.

    Otherwise it replaces each unsafe character with `_`, limits the length, and adds a hash of the
    text.
    """
    safe = re.sub(r"^[.-]|[^A-Za-z0-9._-]", "_", text)[:_LONGEST]
    return text if safe == text else f"{safe}-{fingerprint(text)[:12]}"


def name_of(record: Record) -> str:
    return f"{safe_name(record.provider_id)}-V{record.version}"

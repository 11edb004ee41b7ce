"""The checksum that a record carries: its last member, the SHA-256 of all the bytes before it."""

import hashlib

from dataprovider.archive.layout import FORMAT
from dataprovider.formats import json
from dataprovider.formats.json import Json

_LENGTH = len(b',"sha256":""}') + 64


def sealed(document: Json) -> bytes:
    return _with_checksum(json.dumps({"format": FORMAT, **document})[:-1])


def is_sound(data: bytes) -> bool:
    """False too for format 1, which has no checksum to show it."""
    return data == _with_checksum(data[:-_LENGTH])


def opened(data: bytes) -> Json:
    """A document from a storage. Raises ValueError if it is damaged."""
    document = json.loads(data)
    if not isinstance(document, dict):
        raise ValueError("it is not a JSON object")
    if (document.get("format", 1) != 1 or "sha256" in document) and not is_sound(data):
        raise ValueError("it does not match its own checksum")
    if document.get("format", 1) > FORMAT:
        raise ValueError("its format is newer than this program")
    return document


def _with_checksum(start: bytes) -> bytes:
    return b'%b,"sha256":"%b"}' % (start, hashlib.sha256(start).hexdigest().encode())

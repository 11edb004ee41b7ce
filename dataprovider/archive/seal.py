"""Adds and checks the *seal*: the checksum that a JSON document in a storage has of itself.

The seal is the document's last member, `sha256`. It is the SHA-256 of all the bytes before it.
"""

import hashlib
from io import SEEK_END, BytesIO

from dataprovider.archive.layout import FORMAT
from dataprovider.formats import json, long_lists
from dataprovider.formats.json import Json

_LENGTH = len(b',"sha256":""}') + 64


def sealed(document: Json) -> bytes:
    """Returns the document as bytes, with the format number first and the seal last."""
    json.dump({"format": FORMAT, **document}, stream := BytesIO())
    stream.truncate(stream.seek(-1, SEEK_END))
    stream.write(_ending(stream.getbuffer()))
    return stream.getvalue()


def is_sound(data: bytes) -> bool:
    """Returns True if the seal matches. Format 1 has no seal, so it always gives False."""
    return data[-_LENGTH:] == _ending(memoryview(data)[:-_LENGTH])


def opened(data: bytes) -> Json:
    """Parses a document from a storage. Raises ValueError if it is damaged or too new."""
    document = long_lists.loads(data)
    if not isinstance(document, dict):
        raise ValueError("it is not a JSON object")
    if (document.get("format", 1) != 1 or "sha256" in document) and not is_sound(data):
        raise ValueError("it does not match its own checksum")
    if document.get("format", 1) > FORMAT:
        raise ValueError("its format is newer than this program")
    return document


def _ending(start: memoryview) -> bytes:
    return b',"sha256":"%b"}' % hashlib.sha256(start).hexdigest().encode()

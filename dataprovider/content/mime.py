"""MIME types from content, with libmagic."""

import threading
from importlib import import_module
from typing import Any

UNKNOWN = "application/octet-stream"

_SYNONYMS = {"text/xml": "application/xml", "image/jpg": "image/jpeg"}
_ALSO_TEXT = ("application/json", "application/xml")
_this_thread = threading.local()  # a libmagic handle serves one thread


def _new_detector() -> Any:
    try:
        magic = import_module("magic")
    except ImportError:
        import_module("pylibmagic")  # it patches ctypes, so only where the system has no libmagic
        magic = import_module("magic")
    return magic.Magic(mime=True)


def detect(descriptor: int) -> str:
    """The type of an open file, read from its current position."""
    if not hasattr(_this_thread, "detector"):
        _this_thread.detector = _new_detector()
    try:
        found = str(_this_thread.detector.from_descriptor(descriptor))
    except import_module("magic").MagicException:
        return UNKNOWN
    return UNKNOWN if found.startswith("inode/") or "/" not in found else found


def satisfies(found: str, declared: str) -> bool:
    """Whether content detected as one type may be of the declared one.

    Detection is coarser than declarations: it sees JSON in GeoJSON, and plain text in some CSV.
    """
    found, declared = _usual_name(found), _usual_name(declared)
    return (
        declared in (found, UNKNOWN, found.partition("/")[0] + "/*")
        or declared.endswith("+" + found.partition("/")[2])
        or (declared == "text/plain" and (found.startswith("text/") or found in _ALSO_TEXT))
        or (found == "text/plain" and declared.startswith("text/"))
    )


def _usual_name(mime_type: str) -> str:
    name = mime_type.partition(";")[0].strip().lower().replace("/x-", "/")
    return _SYNONYMS.get(name, name)

"""Detects the MIME type of a file from its content, with libmagic."""

import os
import re
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from dataprovider.errors import Problem

UNKNOWN = "application/octet-stream"

_SYNONYMS = {"text/xml": "application/xml", "image/jpg": "image/jpeg"}
_ALSO_TEXT = ("application/json", "application/xml")

_this_thread = threading.local()


def detect(descriptor: int) -> str:
    """Returns the type of a file that is open at its start, or UNKNOWN.

    Raises Problem if libmagic has no rules.
    """
    try:
        found = str(_detector().from_descriptor(descriptor))
    except _magic().MagicException:
        return UNKNOWN
    return UNKNOWN if found.startswith("inode/") or "/" not in found else found


def check_rules() -> None:
    """Raises Problem if libmagic has no rules, and so can detect no type."""
    _detector()


def satisfies(found: str, declared: str) -> bool:
    """Tells whether content that was detected as `found` may be of the `declared` type.

    Detection is coarser than declarations: it reports GeoJSON as JSON, and some CSV as plain text.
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


@cache
def _magic() -> Any:
    """Imports python-magic, on the system's libmagic if there is one."""
    try:
        return import_module("magic")
    except ImportError:
        # pylibmagic brings a libmagic of its own. It patches ctypes, so it is the last resort.
        import_module("pylibmagic")
        return import_module("magic")


def _detector() -> Any:
    """Returns this thread's libmagic handle. Threads that shared one would wait for each other."""
    if not hasattr(_this_thread, "detector"):
        _this_thread.detector = _new_detector()
    return _this_thread.detector


def _new_detector() -> Any:
    own_rules = os.environ.get("MAGIC")
    # libmagic accepts a file with no rule in it, and would then call everything text or bytes.
    if not own_rules or any(map(_has_rules, own_rules.split(":"))):
        with suppress(_magic().MagicException):
            return _magic().Magic(mime=True)
    advice = f"MAGIC is set to {own_rules!r}: correct that"
    raise Problem(
        f"libmagic cannot load its rules. {'Install it anew' if own_rules is None else advice}"
    )


def _has_rules(path: str) -> bool:
    """Tells whether a path in MAGIC leads to any rules.

    They may be a compiled file, a folder that is not empty, or a line that is not a comment.
    """
    path = path.removesuffix(".mgc")
    with suppress(OSError):
        if os.path.exists(f"{path}.mgc"):
            return True
        if os.path.isdir(path):
            return bool(os.listdir(path))
        return bool(re.search(rb"(?m)^ *[^#\s]", Path(path).read_bytes()))
    return False

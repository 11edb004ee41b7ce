"""MIME types from content, with libmagic."""

import ctypes
import os
import re
import threading
from contextlib import suppress
from functools import cache, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

from dataprovider.content import magic_rules
from dataprovider.errors import Problem

UNKNOWN = "application/octet-stream"

_SYNONYMS = {"text/xml": "application/xml", "image/jpg": "image/jpeg"}
_ALSO_TEXT = ("application/json", "application/xml")
_MANY = 200  # files, after which it pays to cut the rules down


class _Detectors(threading.local):
    """A libmagic handle serves one thread."""

    def __init__(self) -> None:
        self._with = lru_cache(maxsize=8)(_new_detector)
        self.with_all_rules = cache(_new_detector)
        self._files = 0

    def type_of(self, descriptor: int) -> str:
        self._files += 1
        if self._files > _MANY and (rules := _rules()):
            with suppress(OSError, _magic().MagicException):
                numbers = rules.called_for_by(os.pread(descriptor, magic_rules.HEAD, 0))
                found = str(self._with(rules, numbers).from_descriptor(descriptor))
                if magic_rules.NEEDS_ALL not in found:
                    return found
        return str(self.with_all_rules().from_descriptor(descriptor))


@cache
def _magic() -> Any:
    try:
        return import_module("magic")
    except ImportError:
        import_module("pylibmagic")  # it patches ctypes, so only where the system has no libmagic
        return import_module("magic")


@cache
def _rules() -> magic_rules.Rules | None:
    """None if the system has rules of its own too, or a table that we cannot read."""
    with suppress(OSError, ValueError):
        if (used := _paths_with_rules()) and len(used) == 1:
            return magic_rules.Rules(Path(f"{used[0]}.mgc").read_bytes())
    return None


def _paths_with_rules() -> list[str] | None:
    """Of those that libmagic looks at. None if that cannot be told."""
    find = ctypes.CFUNCTYPE(ctypes.c_char_p, ctypes.c_char_p, ctypes.c_int)
    with suppress(OSError, AttributeError):
        listed = os.fsdecode(find(("magic_getpath", _magic().libmagic))(None, 0))
        return list(filter(_has_rules, (it.removesuffix(".mgc") for it in listed.split(":") if it)))
    return None


def _has_rules(path: str) -> bool:
    """Compiled ones, a folder of them, or a line that is no comment."""
    if os.path.exists(f"{path}.mgc"):
        return True
    if os.path.isdir(path):
        return bool(os.listdir(path))
    return os.path.exists(path) and bool(re.search(rb"(?m)^ *[^#\s]", Path(path).read_bytes()))


def _new_detector(rules: magic_rules.Rules | None = None, numbers: tuple[int, ...] = ()) -> Any:
    detector, named = None, os.environ.get("MAGIC")
    with suppress(_magic().MagicException):
        detector = _magic().Magic(mime=True)
    if detector is None or (named and _paths_with_rules() == []):  # it accepts an empty file
        advice = "Install it anew" if named is None else f"MAGIC is set to {named!r}: correct that"
        raise Problem(f"libmagic cannot load its rules. {advice}")
    if rules:
        detector.tables = tables = rules.table_with(numbers), rules.subroutines  # it copies neither
        starts, sizes = (ctypes.c_char_p * 2)(*tables), (ctypes.c_size_t * 2)(*map(len, tables))
        load = _magic().libmagic.magic_load_buffers
        if load(ctypes.c_void_p(detector.cookie), starts, sizes, ctypes.c_size_t(2)):
            raise _magic().MagicException("the rules were not loaded")
    return detector


_detectors = _Detectors()


def check_rules() -> None:
    """Raises a Problem if no type can be detected."""
    _detectors.with_all_rules()


def detect(descriptor: int) -> str:
    """The type of a file that is open at its start. Raises a Problem if there are no rules."""
    try:
        found = _detectors.type_of(descriptor)
    except _magic().MagicException:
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

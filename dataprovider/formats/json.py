"""JSON documents that fit in memory."""

import math
import re
from typing import Any

from pydantic_core import from_json, to_json

from dataprovider.errors import BadInput
from dataprovider.formats.text import DEEPEST, LARGEST_DOCUMENT, MIB, decode, too_deep

Json = dict[str, Any]

_STRING_OR_COMMENT = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_HUGE_NUMBER = re.compile(rb"[eE]\+?\d{3,}\s*[,\]}]")


def dumps(value: object) -> bytes:
    return to_json(value)


def loads(data: bytes) -> Any:
    """Reads what this program wrote or has already checked."""
    return from_json(data)


def parse(data: bytes, name: str) -> Any:
    """Reads a document from outside, in any Unicode encoding, within the limits."""
    if len(data) > LARGEST_DOCUMENT:
        raise BadInput(f"{name}: larger than the limit of {LARGEST_DOCUMENT // MIB} MiB.")
    if not (data.startswith(b'{"') and data.isascii()):
        data = decode(data, name).encode()
    try:
        value = from_json(data, allow_inf_nan=False)
    except ValueError as error:
        if "recursion limit" in str(error):
            raise too_deep(name) from None
        raise BadInput(f"{name}: not valid JSON: {error}.") from None
    if data.count(b"{") + data.count(b"[") > DEEPEST or _HUGE_NUMBER.search(data):
        _check_values(value, name)
    return value


def _check_values(value: object, name: str, depth: int = 1) -> None:
    if isinstance(value, dict | list):
        if depth > DEEPEST:
            raise too_deep(name)
        for inner in value.values() if isinstance(value, dict) else value:
            _check_values(inner, name, depth + 1)
    elif isinstance(value, float) and math.isinf(value):
        raise BadInput(f"{name}: a number is too large to be kept.")


def without_comments(text: str) -> str:
    """Blanks out `//` and `/* */` comments, so that lines and columns stay where they were."""
    return _STRING_OR_COMMENT.sub(
        lambda found: found[0] if found[0][0] == '"' else re.sub(r"[^\n]", " ", found[0]), text
    )


def member(value: object, *path: str) -> Any:
    """A nested member, or None wherever the document is not shaped as expected."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def items(value: object, *path: str) -> list[Any]:
    """A nested list, or an empty one wherever the document is not shaped as expected."""
    found = member(value, *path)
    return found if isinstance(found, list) else []

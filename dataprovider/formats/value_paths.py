"""Finds a value in a document by a path such as `a.b.0`, `a/b/@unit` or `a/b[@name='x']/c`."""

import re
from typing import Any

from dataprovider.formats import json, xml

_FILTER = re.compile(r"""\[\s*([^=\]]+?)\s*=\s*(?:'([^']*)'|"([^"]*)"|([^\]]*?))\s*\]""")


def find(document: Any, path: str) -> Any:
    """Returns the value at a path, or None if there is none.

    A top-level key that equals the whole path is tried first. Otherwise the path is split at its
    slashes, or at its dots if it has no slash outside a filter.
    """
    if path in document:
        return _text_or_whole(document[path])
    separator = "/" if "/" in _FILTER.sub("", path) else "."
    for step in re.finditer(rf"(?:{_FILTER.pattern}|[^{separator}])+", path):
        document = _step(document, step[0])
    return _text_or_whole(document)


def _step(document: Any, step: str) -> Any:
    """Follows one step of a path: an index, a key, or a key with filters such as `[@name=x]`.

    Returns None if nothing matches, and a list if several elements pass the filters.
    """
    if isinstance(document, list) and step.isdecimal() and int(step) < len(document):
        return document[int(step)]
    if json.member(document, step) is not None or not (filters := _FILTER.findall(step)):
        return json.member(document, step)
    found = [
        element
        for element in xml.each(json.member(document, _FILTER.sub("", step)))
        if all(
            str(_text_or_whole(json.member(element, key))) == "".join(values)
            for key, *values in filters
        )
    ]
    return list(map(_text_or_whole, found)) if len(found) > 1 else next(iter(found), None)


def _text_or_whole(value: Any) -> Any:
    """Returns the text of an XML element that was parsed as a mapping, or else the value itself."""
    return value.get("#text", value) if isinstance(value, dict) else value

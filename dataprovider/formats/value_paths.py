"""Paths to a value in a document: `a.b.0`, `a/b/@unit`, or `a/b[@name='x']/c`."""

import re
from typing import Any

from dataprovider.formats import json, xml

_FILTER = re.compile(r"""\[\s*([^=\]]+?)\s*=\s*(?:'([^']*)'|"([^"]*)"|([^\]]*?))\s*\]""")


def find(document: Any, path: str) -> Any:
    """None if there is nothing there."""
    if path in document:
        return _text_or_whole(document[path])
    separator = "/" if "/" in _FILTER.sub("", path) else "."
    for step in re.finditer(rf"(?:{_FILTER.pattern}|[^{separator}])+", path):
        document = _step(document, step[0])
    return _text_or_whole(document)


def _step(document: Any, step: str) -> Any:
    if isinstance(document, list) and step.isdecimal() and int(step) < len(document):
        return document[int(step)]
    if json.member(document, step) is not None or not (filters := _FILTER.findall(step)):
        return json.member(document, step)
    found = [
        it
        for it in xml.each(json.member(document, _FILTER.sub("", step)))
        if all(
            str(_text_or_whole(json.member(it, key))) == "".join(values) for key, *values in filters
        )
    ]
    return list(map(_text_or_whole, found)) if len(found) > 1 else next(iter(found), None)


def _text_or_whole(value: Any) -> Any:
    return value.get("#text", value) if isinstance(value, dict) else value

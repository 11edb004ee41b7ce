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
    for step in _steps(path):
        document = _step(document, step)
    return _text_or_whole(document)


def repetition_on(document: Any, path: str) -> str | None:
    """Returns advice if a path meets several elements of one name, and chooses none of them."""
    separator, steps = _separator_of(path), _steps(path)
    for number, step in enumerate(steps):
        document = _step(document, step)
        is_chosen = "".join(steps[number + 1 : number + 2]).isdecimal()
        if isinstance(document, list) and len(document) > 1 and not is_chosen:
            name, first = separator.join(steps[: number + 1]), document[0]
            members = first.items() if isinstance(first, dict) else ()
            plain = (f"[{key}='{own}']" for key, own in members if isinstance(own, str) and own)
            filters = [f"{name}{own}" for own in plain if "#text" not in own and len(own) < 60]
            ways = " or ".join([f"{name}{separator}0", *filters[:1]])
            return f"{name} is there {len(document):,} times. Choose one, as with {ways}"
    return None


def _separator_of(path: str) -> str:
    return "/" if "/" in _FILTER.sub("", path) else "."


def _steps(path: str) -> list[str]:
    return [
        step[0] for step in re.finditer(rf"(?:{_FILTER.pattern}|[^{_separator_of(path)}])+", path)
    ]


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

"""Parses XML into plain dicts, lists and text, and finds elements in the result."""

import re
from collections.abc import Iterator
from contextlib import suppress
from json import detect_encoding
from typing import Any
from xml.etree.ElementTree import Element, ParseError
from xml.parsers import expat

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from dataprovider.errors import BadInput
from dataprovider.formats.text import DEEPEST, decode, too_deep

_NIL = "{http://www.w3.org/2001/XMLSchema-instance}nil"
_ENTITY = re.compile(
    r"<!--.*?-->|<!\[CDATA\[.*?]]>|<\?.*?\?>|(&(?!#|(?:amp|lt|gt|quot|apos);)[\w.:-]+;)", re.DOTALL
)


def parse(data: bytes, name: str) -> Any:
    """Returns the content of the root element, as text or as a dict of its children.

    Namespaces are dropped, and the name of an attribute starts with `@`. An element that is
    `xsi:nil` is left out, or is None where other elements have the same name.
    """
    # The parser is given text, because it cannot decode UTF-32 or code pages such as Shift JIS.
    text = decode(data, name, _declared_code_page(data, name)).lstrip()
    try:
        root = fromstring(text)
        _refuse_undefined_entities(text)
        return _plain(root, name, 1)
    except ParseError as error:
        raise BadInput(f"{name}: not valid XML: {error}.") from None
    except DefusedXmlException:
        raise BadInput(f"{name}: XML entity declarations are not accepted.") from None


def _declared_code_page(data: bytes, name: str) -> str | None:
    """Asks the parser which encoding the declaration names. None means a Unicode encoding."""
    if detect_encoding(data) != "utf-8":
        return None
    declared: list[str | None] = []
    parser = expat.ParserCreate()
    parser.XmlDeclHandler = lambda version, encoding, standalone: declared.append(encoding)
    with suppress(expat.ExpatError):
        parser.Parse(data[: data.find(b">") + 1].lstrip().decode("latin-1"))
    if not (encoding := declared[0] if declared else None):
        return None
    try:
        # Some programs declare UTF-16 but write UTF-8. The declaration was readable as single
        # bytes, so it is wrong if it names an encoding with wider characters.
        return None if b"\0" in "<".encode(encoding) else encoding
    except LookupError:
        raise BadInput(f"{name}: unknown encoding {encoding}.") from None


def _refuse_undefined_entities(text: str) -> None:
    """Raises ParseError for an undefined entity.

    If the document has a DTD, the parser silently drops such an entity from an attribute.
    """
    if "<!DOCTYPE" in text:
        for entity in filter(None, _ENTITY.findall(text)):
            raise ParseError(f"undefined entity {entity}")


def _plain(element: Element, name: str, depth: int) -> Any:
    if depth > DEEPEST:
        raise too_deep(name)
    if element.get(_NIL, "").strip() in ("true", "1"):
        return None
    pieces = [(element.text or "").strip()]  # An element may have text around its children.
    found: dict[str, list[Any]] = {
        "@" + key.rpartition("}")[2]: [value] for key, value in element.attrib.items()
    }
    for child in element:
        found.setdefault(child.tag.rpartition("}")[2], []).append(_plain(child, name, depth + 1))
        pieces.append((child.tail or "").strip())
    text = " ".join(filter(None, pieces))
    if not found:
        return text
    if text:
        found["#text"] = [text]
    return {
        key: values[0] if len(values) == 1 else values
        for key, values in found.items()
        if values != [None]
    }


def each(value: Any) -> list[Any]:
    """Returns a list of the non-empty occurrences of an element that may be absent or repeated."""
    return [it for it in (value if isinstance(value, list) else [value]) if it]


def children(element: Any, *path: str) -> list[Any]:
    """Returns every non-empty element that a path of names leads to from this one."""
    found = [element]
    for key in path:
        found = [
            inner for parent in found if isinstance(parent, dict) for inner in each(parent.get(key))
        ]
    return found


def descendants(element: Any, name: str) -> Iterator[Any]:
    """Yields the elements with this name at any depth, without looking inside those it finds."""
    if not isinstance(element, dict):
        return
    for key, value in element.items():
        for inner in each(value):
            yield from [inner] if key == name else descendants(inner, name)


def text_of(element: Any, *path: str) -> str | None:
    """Returns the text of the first element at the path, or None if it has none."""
    first = next(iter(children(element, *path)), None)
    text = first.get("#text") if isinstance(first, dict) else first
    return str(text) if text else None

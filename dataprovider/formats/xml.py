"""XML as plain values."""

import codecs
import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import XML, Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from dataprovider.errors import BadInput
from dataprovider.formats.text import DEEPEST, decode, encoding_of, too_deep

_NIL = "{http://www.w3.org/2001/XMLSchema-instance}nil"
_ENTITY = re.compile(
    r"<!--.*?-->|<!\[CDATA\[.*?]]>|<\?.*?\?>|(&(?!#|(?:amp|lt|gt|quot|apos);)[\w.:-]+;)", re.DOTALL
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")


def parse(data: bytes, name: str) -> Any:
    """The content of the root element. Namespaces are dropped, and attributes start with `@`.

    An element that is `xsi:nil` is left out, or is None where it has namesakes.
    """
    text = decode(data, name, _declared_encoding(data, name))
    try:
        # The safe parser is the slower, and only a document type can declare an entity.
        root = (_with_a_document_type if "<!DOCTYPE" in text else XML)(text.lstrip())
        return _plain(root, name, 1)
    except ParseError as error:
        raise BadInput(f"{name}: not valid XML: {error}.") from None
    except DefusedXmlException:
        raise BadInput(f"{name}: XML entity declarations are not accepted.") from None


def _with_a_document_type(text: str) -> Element:
    root: Element = fromstring(text)
    # In an attribute, the parser drops an entity that an external DTD may have.
    for entity in filter(None, _ENTITY.findall(text)):
        raise ParseError(f"undefined entity {entity}")
    return root


def _declared_encoding(data: bytes, name: str) -> str | None:
    declared = _DECLARED.match(data)
    if not declared or encoding_of(data) != "utf-8":
        return None
    try:
        encoding = codecs.lookup(declared[1].decode()).name
        "".encode(encoding)  # refuses codecs that are not for text
    except LookupError:
        raise BadInput(f"{name}: unknown encoding {declared[1].decode()}.") from None
    return None if encoding.startswith(("utf-16", "utf-32")) else encoding


def _plain(element: Element, name: str, depth: int) -> Any:
    if depth > DEEPEST:
        raise too_deep(name)
    if element.get(_NIL, "").strip() in ("true", "1"):
        return None
    pieces = [(element.text or "").strip()]  # of its own text, around its children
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
    """An element that may be absent or repeated, as a list."""
    return [it for it in (value if isinstance(value, list) else [value]) if it]


def children(element: Any, *path: str) -> list[Any]:
    found = [element]
    for key in path:
        found = [inner for it in found if isinstance(it, dict) for inner in each(it.get(key))]
    return found


def descendants(element: Any, name: str) -> Iterator[Any]:
    for key, value in element.items() if isinstance(element, dict) else ():
        for inner in each(value):
            yield from [inner] if key == name else descendants(inner, name)


def text_of(element: Any, *path: str) -> str | None:
    """That of the first element at the path, unless it is empty."""
    first = next(iter(children(element, *path)), None)
    text = first.get("#text") if isinstance(first, dict) else first
    return str(text) if text else None

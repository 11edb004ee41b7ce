"""XML as plain values."""

import codecs
import re
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from dataprovider.errors import BadInput
from dataprovider.formats.text import DEEPEST, decode, encoding_of, too_deep

_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")


def parse(data: bytes, name: str) -> Any:
    """The content of the root element. Namespaces are dropped, and attributes start with `@`."""
    text = decode(data, name, _declared_encoding(data, name))
    try:
        return _plain(fromstring(text.lstrip()), name, 1)
    except ParseError as error:
        raise BadInput(f"{name}: not valid XML: {error}.") from None
    except DefusedXmlException:
        raise BadInput(f"{name}: XML entity declarations are not accepted.") from None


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
    text = (element.text or "").strip()
    found: dict[str, list[Any]] = {
        "@" + key.rpartition("}")[2]: [value] for key, value in element.attrib.items()
    }
    for child in element:
        found.setdefault(child.tag.rpartition("}")[2], []).append(_plain(child, name, depth + 1))
    if not found:
        return text
    if text:
        found["#text"] = [text]
    return {key: values[0] if len(values) == 1 else values for key, values in found.items()}

"""Holds JSON documents that list very many files in little memory.

A long list is kept as a `LongList`, which holds each item as JSON text and parses it on demand. It
is written as ordinary JSON with one item per line, and this module recognises it by that layout.
Pages read only a brief of such a record.
"""

import secrets
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import Any

from dataprovider.formats import json
from dataprovider.formats.json import Json, LongList

LONG = 1000  # A list with at least this many items is long.
_SHORTEST = 8 * LONG  # A document of fewer bytes than this cannot hold a long list.


def compact(items: Iterable[Json]) -> Sequence[Json]:
    """Returns the items as a list, or as a `LongList` if there are many."""
    rest = iter(items)
    if len(first := list(islice(rest, LONG))) < LONG:
        return first
    # Each line is copied to save memory: the encoder's result keeps all the space it had reserved.
    return LongList([bytes(memoryview(json.dumps(item))) for item in chain(first, rest)])


def loads(data: bytes) -> Any:
    """Parses as `json.loads` does, but a list written from a `LongList` becomes one again."""
    rest, found = _split(data)
    return _filled(json.loads(rest), found) if found else json.loads(data)


def parse(data: bytes, name: str) -> Any:
    """Parses as `json.parse` does, but a list written from a `LongList` becomes one again.

    The limit on size applies separately to each item of a long list, and to the rest of the
    document.
    """
    rest, found = _split(data)
    for long_list in found.values():
        for line in long_list.lines:
            json.parse(line, name)
    return _filled(json.parse(rest, name), found) if found else json.parse(data, name)


def _split(data: bytes) -> tuple[bytes, dict[str, LongList]]:
    """Returns the document with a random token in place of each long list, and the lists by token.

    If the document is not laid out as we write long lists, it is returned whole, with no lists.
    """
    if len(data) < _SHORTEST or not (data.startswith(b'{"') and LongList.START in data):
        return data, {}
    found: dict[str, LongList] = {}
    rest, at = [], 0
    while (start := data.find(LongList.START, at)) >= 0:
        if not (lines := _lines(data, start + len(LongList.START))):
            return data, {}  # Another program has laid out this document.
        found[token := secrets.token_hex()] = LongList(lines)
        rest += [data[at:start], json.dumps(token)]
        at = data.index(LongList.END, start) + len(LongList.END)
    return b"".join([*rest, data[at:]]), found


def _lines(data: bytes, at: int) -> list[bytes] | None:
    """Returns the text of each item of the list whose first item starts at offset `at`.

    Returns None if the list is not long, or does not have exactly one object on each line.
    """
    lines: list[bytes] = []
    while data.startswith(b'{"', at) and (end := data.find(b"\n", at)) >= 0:
        if data.startswith(b"}" + LongList.END, end - 1):
            return [*lines, data[at:end]] if len(lines) + 1 >= LONG else None
        if not data.startswith(b"}" + LongList.BETWEEN, end - 2):
            break
        lines.append(data[at : end - 1])
        at = end + 1
    return None


def _filled(value: Any, found: dict[str, LongList]) -> Any:
    """Returns the parsed document with each token replaced by its long list."""
    if isinstance(value, dict):
        return {key: _filled(inner, found) for key, inner in value.items()}
    if isinstance(value, list):
        return [_filled(inner, found) for inner in value]
    return found.get(value, value) if isinstance(value, str) else value

"""Documents that list very many files, held in little memory. They are ordinary JSON."""

import secrets
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import Any

from dataprovider.formats import json
from dataprovider.formats.json import Json, LongList

LONG = 1000  # items
_SHORTEST = 8 * LONG  # bytes that such a list takes


def compact(items: Iterable[Json]) -> Sequence[Json]:
    """A list, or a `LongList` if there are many."""
    rest = iter(items)
    if len(first := list(islice(rest, LONG))) < LONG:
        return first
    # The copy is for size: the encoder's result keeps all the room that it had reserved.
    return LongList([bytes(memoryview(json.dumps(it))) for it in chain(first, rest)])


def loads(data: bytes) -> Any:
    """As `json.loads`, but what was written from a `LongList` becomes one again."""
    rest, found = _split(data)
    return _filled(json.loads(rest), found) if found else json.loads(data)


def parse(data: bytes, name: str) -> Any:
    """As `json.parse`. Its limit on size holds for each item of a long list, and for the rest."""
    rest, found = _split(data)
    for line in (line for it in found.values() for line in it.lines):
        json.parse(line, name)
    return _filled(json.parse(rest, name), found) if found else json.parse(data, name)


def _split(data: bytes) -> tuple[bytes, dict[str, LongList]]:
    """The document with a token in place of each long list, and the lists by their tokens."""
    if len(data) < _SHORTEST or not (data.startswith(b'{"') and LongList.START in data):
        return data, {}
    found: dict[str, LongList] = {}
    rest, at = [], 0
    while (start := data.find(LongList.START, at)) >= 0:
        if not (lines := _lines(data, start + len(LongList.START))):
            return data, {}  # another program's layout
        found[token := secrets.token_hex()] = LongList(lines)
        rest += [data[at:start], json.dumps(token)]
        at = data.index(LongList.END, start) + len(LongList.END)
    return b"".join([*rest, data[at:]]), found


def _lines(data: bytes, at: int) -> list[bytes] | None:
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
    if isinstance(value, dict):
        return {key: _filled(inner, found) for key, inner in value.items()}
    if isinstance(value, list):
        return [_filled(inner, found) for inner in value]
    return found.get(value, value) if isinstance(value, str) else value

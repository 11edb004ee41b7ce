"""Encodes descriptive values as *terms*: byte strings that sort as the values do.

One index then serves every key and every type. A term is a hash of the key, a letter for the type
(`n` for a number, `d` for a date, `t` for text), and the value. Terms are stored, so a change here
needs a migration that indexes every AIP again.
"""

import hashlib
import math
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import NamedTuple, Self

from dataprovider import clock
from dataprovider.errors import BadInput
from dataprovider.formats.json import Json
from dataprovider.names import folded

MOST_VALUES = 1000  # At most this many values of one AIP are indexed.
_LONGEST = 64  # A longer text is cut to this many bytes, and a hash of all of it is added.
_NUMBER = re.compile(r"[-+]?(\d{1,15}(\.\d*)?|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d(-\d\d|\Z)", re.ASCII)
_COMPARISON = re.compile(r"\s*(.+?)\s*(<=|>=|==?|<|>|!=)\s*(.*?)\s*", re.DOTALL)
# This matches the first of several conditions, with the comma or the `and` that follows it.
_FIRST_OF_SEVERAL = re.compile(
    r"""\s*(?P<key>[^<>=!,;]+?)\s*(?P<sign><=|>=|==?|<|>)\s*"""
    r"""(?:["“](?P<quoted>[^"”]*)["”]|'(?P<single>[^']*)'|(?P<plain>[^<>=,;"“\s][^<>=,;]*?))"""
    r"""\s*(?:[,;]|\s(?:and|&&?)\s|\Z)\s*""",
    re.IGNORECASE,
)
_MOST_CONDITIONS = 10


def terms_of(values: Json) -> set[bytes]:
    found = set()
    for key, value in islice(flattened("", values), MOST_VALUES):
        text = str(value)
        if isinstance(value, float) or _NUMBER.fullmatch(text):
            found.add(_prefix(key) + b"n" + _sortable(float(text)))
        elif _DATE.match(text) and (period := _period(text)):
            found.add(_prefix(key) + b"d" + _sortable(period[0]))
        else:
            found.add(_prefix(key) + b"t" + _text(text))
    return found


class Comparison(NamedTuple):
    key: str
    sign: str
    value: str

    @classmethod
    def parse(cls, text: str) -> Self:
        found = _COMPARISON.fullmatch(text)
        if not found or found[2] == "!=":
            raise BadInput(
                f'"{text}" is no condition. Write KEY=VALUE, or with <, >, <= or >= in quotes.'
            )
        return cls(found[1], found[2].replace("==", "="), found[3])

    @classmethod
    def parse_several(cls, text: str) -> list[Self]:
        """Parses conditions as people type them in a form. A value may be in quotes."""
        found, rest = list[Self](), " ".join(text.split())
        while rest:
            first = _FIRST_OF_SEVERAL.match(rest)
            if not first or re.search(r"\sor\s|\*", first["plain"] or "", re.IGNORECASE):
                raise BadInput(
                    f'"{rest}" is not understood. Write conditions such as platform=sentinel-2a, '
                    "orbit>9, with commas between them. The signs are =, <, <=, > and >=, and all "
                    "conditions must hold. Put a value in quotes if it has a comma, a sign or a *."
                )
            value = first["quoted"] or first["single"] or first["plain"] or ""
            found.append(cls(first["key"].strip("\"'"), first["sign"].replace("==", "="), value))
            rest = rest[first.end() :]
        if len(found) > _MOST_CONDITIONS:
            raise BadInput(f"Give at most {_MOST_CONDITIONS} conditions.")
        return found

    def ranges(self) -> list[tuple[bytes, bytes]]:
        """Returns the ranges of the terms that satisfy this comparison.

        There may be several, because `2024` may be a number or a year. A date stands for its whole
        period, such as all of a day.
        """
        readings = []
        with suppress(ValueError):
            if math.isfinite(float(self.value)) and not re.fullmatch(r"[-+]?\d{16,}", self.value):
                readings.append((b"n", *[_sortable(float(self.value))] * 2))
        if period := _period(self.value):
            readings.append((b"d", *map(_sortable, period)))
        if not readings or self.sign == "=":
            readings.append((b"t", *[_text(self.value)] * 2))
        return [self._range(_prefix(self.key) + kind, *ends) for kind, *ends in readings]

    def _range(self, start: bytes, first: bytes, last: bytes) -> tuple[bytes, bytes]:
        """Returns the range for a value that spans `first` to `last`. Its end is exclusive."""
        beyond = start[:-1] + bytes([start[-1] + 1])
        at, past = start + first, start + last + b"\0"
        ways = {"=": (at, past), "<": (start, at), "<=": (start, past), ">": (past, beyond)}
        return ways.get(self.sign, (at, beyond))


def range_of_key(key: str) -> tuple[bytes, bytes]:
    """Returns the range of all the terms of a key."""
    return _prefix(key), _prefix(key) + b"\xff"


def flattened(key: str, value: object) -> Iterator[tuple[str, object]]:
    """Yields each plain value below `key`, with its own key, in which dots lead inwards."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from flattened(f"{key}.{name}" if key else name, inner)
    elif isinstance(value, list):
        for inner in value:
            yield from flattened(key, inner)
    elif value is not None:
        yield key, value


@lru_cache(maxsize=1024)
def _prefix(key: str) -> bytes:
    return hashlib.blake2b(folded(key).encode(), digest_size=6).digest()


def _text(text: str) -> bytes:
    data = folded(text.strip()).encode()
    if len(data) <= _LONGEST:
        return data
    return data[:_LONGEST] + hashlib.blake2b(data, digest_size=8).digest()


def _sortable(number: float) -> bytes:
    """Returns 8 bytes that sort as the numbers do. Adding 0.0 turns -0.0 into 0.0."""
    bits = int.from_bytes(struct.pack(">d", number + 0.0))
    return (bits ^ (2**64 - 1 if number < 0 else 2**63)).to_bytes(8)


def _period(text: str) -> tuple[float, float] | None:
    with suppress(ValueError):
        return clock.parse_period(text)
    return None

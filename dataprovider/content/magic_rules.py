"""libmagic's compiled rules, cut down to those that a file may match.

libmagic tries thousands of rules in turn, which takes longer than hashing and copying a small file.
Nearly all begin by asking for certain bytes. Without the rules whose bytes a file lacks, it gives
the same answer several times as fast.
"""

import re
import struct
import sys
from collections import defaultdict
from collections.abc import Iterator
from operator import itemgetter
from typing import Literal, NamedTuple

HEAD = 8192  # bytes at the start of a file, by which its rules are chosen
NEEDS_ALL = "x-dataprovider/needs-all-rules"  # the answer where a cut table cannot know

# A table is a header and then lines, all of one size. Each line is a `struct magic` of file.h.
_HEADER, _IS_A_TABLE = struct.Struct("4I"), 0xF11E041C
_LINE = struct.Struct("BBB2xB2xi8xII128s64x80s")  # after 4 bytes that differ between versions
_OLDER, _NEWER = (0, slice(2, 3)), (2, slice(0, 2))  # where a line has its level, and its flags
_LAYOUTS = {16: _OLDER, 18: _OLDER, 20: _NEWER, 21: _NEWER}  # of libmagic 5.41, 5.44, 5.46 and 5.48

_UNSIGNED, _FOR_BYTES, _FOR_TEXT = 0x08, 0x20, 0x40  # flags of a line
_CHOICE_OF_PASS = 0x60  # the only flags of a string that leave it compared byte for byte
_BYTE, _STRING, _SEARCH, _INDIRECT = 1, 5, 20, 41
_NUMBERS: dict[int, tuple[int, Literal["little", "big"]]] = {
    2: (2, "little"),
    4: (4, "little"),
    7: (2, "big"),
    8: (4, "big"),
    10: (2, "little"),
    11: (4, "little"),
    25: (8, "little"),
    26: (8, "big"),
}

_Sign = tuple[bytes, int, int]  # the bytes that a rule asks for, their offset, and its number


class _Test(NamedTuple):
    relation: int
    length: int
    type: int
    operator: int  # applied to a number before it is compared
    offset: int
    span: int  # of a search. For a number, this and the next are its mask
    options: int
    value: bytes
    mime_type: bytes


class Rules:
    """Raises ValueError for a table whose layout is not known."""

    def __init__(self, table: bytes) -> None:
        mark, self._version, count, named = _HEADER.unpack_from(table.ljust(_HEADER.size))
        if mark != _IS_A_TABLE or self._version not in _LAYOUTS or sys.byteorder != "little":
            raise ValueError("not a table of libmagic that we can read")
        self._level_at, self._flags_at = _LAYOUTS[self._version]
        self._size = size = len(table) // (1 + count + named)
        lines = [
            self._self_contained(table[at : at + size]) for at in range(size, len(table), size)
        ]
        self.subroutines = self._table(b"", b"".join(lines[count:]))
        self._rules: list[bytes] = []
        self._always: list[int] = []
        self._by_word: list[tuple[bytes, int]] = []
        by_offset = defaultdict[int, dict[bytes, list[_Sign]]](dict)
        for number, rule in enumerate(self._each_rule(lines[:count])):
            self._rules.append(rule)
            test = _Test._make(_LINE.unpack_from(rule, 4))
            is_plain = self._flags(rule) == _FOR_BYTES and test.relation == ord("=")
            if is_plain and len(sign := _signature(test)) > 1:
                by_offset[test.offset].setdefault(sign[:2], []).append((sign, test.offset, number))
            elif is_plain and len(word := _first_word(test)) > 3:
                self._by_word.append((word, number))
            else:
                self._always.append(number)
        if len(by_offset) < 2:
            raise ValueError("too few rules to be worth cutting")
        self._by_start = list(by_offset.values())
        self._starts_in = itemgetter(*(slice(at, at + 2) for at in by_offset))

    def called_for_by(self, head: bytes) -> tuple[int, ...]:
        """The numbers of the rules that a file may match, beyond those that any may."""
        lower, head = head.lower(), head.ljust(HEAD, b"\0")  # as libmagic fills up a short file
        numbers = [number for word, number in self._by_word if word in lower]
        for likely in filter(None, map(dict.get, self._by_start, self._starts_in(head))):
            numbers += [number for sign, at, number in likely if head.startswith(sign, at)]
        return tuple(numbers)

    def table_with(self, numbers: tuple[int, ...]) -> bytes:
        """To be loaded together with `subroutines`."""
        chosen = sorted([*self._always, *numbers])  # the first rule that matches decides
        return self._table(b"".join(self._rules[number] for number in chosen), b"")

    def _table(self, rules: bytes, subroutines: bytes) -> bytes:
        counts = len(rules) // self._size, len(subroutines) // self._size
        header = _HEADER.pack(_IS_A_TABLE, self._version, *counts)
        return header.ljust(self._size, b"\0") + rules + subroutines

    def _each_rule(self, lines: list[bytes]) -> Iterator[bytes]:
        """One that libmagic tries on the bytes and again on their decoded text becomes two."""
        starts = [at for at, line in enumerate(lines) if not line[self._level_at]]
        for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
            rule = bytearray(b"".join(lines[start:end]))
            if self._flags(rule) == _FOR_BYTES | _FOR_TEXT:
                rule[self._flags_at.start] ^= _FOR_TEXT
                yield bytes(rule)
                rule[self._flags_at.start] ^= _FOR_BYTES | _FOR_TEXT
            yield bytes(rule)

    def _flags(self, rule: bytes | bytearray) -> int:
        return int.from_bytes(rule[self._flags_at], "little") & ~_UNSIGNED

    def _self_contained(self, line: bytes) -> bytes:
        """A line that would try every rule further on in the file answers NEEDS_ALL instead."""
        if line[6] != _INDIRECT:
            return line
        always = bytearray(self._size)
        always[self._level_at] = line[self._level_at]
        _LINE.pack_into(always, 4, ord("x"), 0, _BYTE, 0, 0, 0, 0, b"", NEEDS_ALL.encode())
        return bytes(always)


def _signature(test: _Test) -> bytes:
    """The bytes that must lie at the test's offset, if it is that simple."""
    if not 0 <= test.offset <= HEAD - len(test.value):
        return b""
    if test.type == _STRING and not test.options & ~_CHOICE_OF_PASS:
        return test.value[: test.length]
    if test.type in _NUMBERS and not (test.span or test.options or test.operator):
        width, order = _NUMBERS[test.type]
        return int.from_bytes(test.value[:width], "little").to_bytes(width, order)
    return b""


def _first_word(test: _Test) -> bytes:
    """Of what a search looks for within the head. It may be lax about letter case and spaces."""
    if test.type == _SEARCH and test.span and 0 <= test.offset <= HEAD - test.span - test.length:
        return re.split(rb"[\s\0]", test.value[: test.length].lower())[0]
    return b""

"""JSON documents that fit in memory.

orjson does the work. It rounds integers beyond 64 bits, so documents that may have one go to
pydantic's slower parser, which also words syntax errors better.
"""

import math
import re
import secrets
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from io import BytesIO
from json import dumps as standard_dumps
from json import loads as standard_loads
from typing import Any, BinaryIO

import orjson
from pydantic_core import from_json, to_json

from dataprovider.errors import BadInput
from dataprovider.formats.text import DEEPEST, LARGEST_DOCUMENT, MIB, decode, too_deep

Json = dict[str, Any]

_STRING_OR_COMMENT = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_SLIPS = (
    (rb"\b(NaN|nan|Infinity)\b", "JSON has no NaN or Infinity: write null."),
    (rb"//|/\*|(?m:^\s*#)", "JSON has no comments."),
    (rb",\s*[]}]", "Take out the comma before the closing bracket."),
    (rb"'|\xe2\x80[\x9c\x9d]", 'JSON takes only straight double quotes: ".'),
)
_ALL_DIGITS_ALIKE = bytes.maketrans(b"123456789", b"000000000")


class LongList(Sequence[Json]):
    """A list of objects that are kept as their text, in a quarter of the memory.

    Each look at an item parses it anew, so changes to it are not kept. It is written with a line
    for each item, by which `long_lists.loads` knows it.
    """

    START, BETWEEN, END = b"[\n", b",\n", b"\n]"

    def __init__(self, lines: list[bytes]) -> None:
        self.lines = lines

    def __len__(self) -> int:
        return len(self.lines)

    def __iter__(self) -> Iterator[Json]:
        return map(loads, self.lines)

    def __getitem__(self, at: Any) -> Any:
        return list(map(loads, self.lines[at])) if isinstance(at, slice) else loads(self.lines[at])


_LISTS = (list, LongList)


def dumps(value: object) -> bytes:
    try:
        return orjson.dumps(value, option=orjson.OPT_UTC_Z)
    except TypeError:
        dump(value, stream := BytesIO())
        return stream.getvalue()


def dump(value: object, stream: BinaryIO) -> None:
    with suppress(TypeError):
        stream.write(orjson.dumps(value, option=orjson.OPT_UTC_Z))
        return
    long_lists, token = [], secrets.token_hex()

    def stand_in(unknown: object) -> object:
        if type(unknown).__module__.partition(".")[0] == "numpy":
            return _of_numpy(unknown)
        if not isinstance(unknown, LongList):
            raise TypeError(f"a {type(unknown).__name__} cannot be written in JSON")
        long_lists.append(unknown.lines)
        return token

    first, *rest = to_json(value, inf_nan_mode="null", fallback=stand_in).split(dumps(token))
    stream.write(first)
    for lines, following in zip(long_lists, rest, strict=True):
        stream.write(LongList.START + b"".join(lines[:1]))
        stream.writelines(LongList.BETWEEN + line for line in lines[1:])
        stream.write(LongList.END + following)


def _of_numpy(value: Any) -> Any:
    """A scalar or an array, as readers of science files give them. A masked value is null."""
    if value.ndim:
        return [_of_numpy(item) if hasattr(item, "ndim") else item for item in value]
    if (plain := value.tolist()) is None:
        return None
    if value.dtype.kind == "M":
        return f"{value.astype('datetime64[us]').tolist().isoformat()}Z"
    if value.dtype.kind == "m":
        return value.astype("timedelta64[us]").tolist()
    return float(str(value)) if value.dtype.kind == "f" else plain  # a float32 keeps its digits


def canonical(value: object) -> bytes:
    """The same bytes for the same content, whatever its spacing and the order of its members."""
    try:
        return orjson.dumps(value, option=orjson.OPT_SORT_KEYS)
    except TypeError:
        return standard_dumps(value, sort_keys=True).encode()


def has_digits(data: bytes, count: int) -> bool:
    """Whether so many digits follow each other anywhere. A regular expression is far slower."""
    return b"0" * count in data.translate(_ALL_DIGITS_ALIKE)


def loads(data: bytes) -> Any:
    """Reads what this program wrote or has already checked. Raises ValueError."""
    if not has_digits(data, 19):
        try:
            return orjson.loads(data)
        except ValueError:
            pass
    value = from_json(data, allow_inf_nan=False)
    if _has_infinity(value):
        raise ValueError("a number is too large to be kept")
    return value


def parse(data: bytes, name: str) -> Any:
    """Reads a document from outside, in any Unicode encoding, within the limits."""
    if len(data) > LARGEST_DOCUMENT:
        raise BadInput(f"{name}: larger than the limit of {LARGEST_DOCUMENT // MIB} MiB.")
    if not (data.startswith(b'{"') and data.isascii()):
        data = decode(data, name).encode()
    try:
        value = loads(data)
    except ValueError as error:
        if "recursion limit" in str(error):
            raise too_deep(name) from None
        raise BadInput(f"{name}: not valid JSON: {error}.{_likely_cause(data)}") from None
    if data.count(b"{") + data.count(b"[") > DEEPEST and _is_deeper(value, DEEPEST):
        raise too_deep(name)
    return value


def parse_as_typed(data: bytes, name: str, floats_as_text: bool = False) -> Any:
    """For a file that a person may have written: comments are read, and a key twice is refused."""

    def once_each(pairs: list[tuple[str, Any]]) -> None:
        if len(dict(pairs)) < len(pairs):
            twice = next(key for key, count in Counter(it for it, _ in pairs).items() if count > 1)
            raise BadInput(f'{name}: the key "{twice[:100]}" is given twice.')

    source = decode(data, name)
    source = without_comments(source) if "/*" in source or "//" in source else source
    value = parse(source.encode(), name)
    standard_loads(source, object_pairs_hook=once_each, parse_int=len, parse_float=len)
    return standard_loads(source, parse_float=str) if floats_as_text else value


def _likely_cause(data: bytes) -> str:
    bare = re.sub(rb'"(?:[^"\\\n]|\\.)*+"', b'""', data[:MIB])
    for sign, advice in _SLIPS:
        if re.search(sign, bare):
            return f" {advice}"
    return ""


def _is_deeper(value: object, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    inner = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_deeper(item, levels - 1) for item in inner)


def _has_infinity(value: object) -> bool:
    if isinstance(value, dict | list):
        return any(map(_has_infinity, value.values() if isinstance(value, dict) else value))
    return isinstance(value, float) and math.isinf(value)


def without_comments(text: str) -> str:
    """Blanks out `//` and `/* */` comments, so that lines and columns stay where they were."""
    return _STRING_OR_COMMENT.sub(
        lambda found: found[0] if found[0][0] == '"' else re.sub(r"[^\n]", " ", found[0]), text
    )


def member(value: object, *path: str) -> Any:
    """A nested member, or None wherever the document is not shaped as expected."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def items(value: object, *path: str) -> Sequence[Any]:
    """A nested list, or an empty one wherever the document is not shaped as expected."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, _LISTS) else []

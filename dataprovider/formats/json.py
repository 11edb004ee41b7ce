"""JSON documents that fit in memory.

jiter reads them, because it keeps integers of any size exact and says where a syntax error is.
orjson writes them.
"""

import math
import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import suppress
from io import BytesIO
from json import dumps as standard_dumps
from typing import Any, BinaryIO

import jiter
import orjson
from pydantic_core import to_json

from dataprovider.errors import BadInput
from dataprovider.formats.text import DEEPEST, LARGEST_DOCUMENT, MIB, decode, too_deep

Json = dict[str, Any]

_STRING_OR_COMMENT = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
# Each pair is a pattern for a common mistake, and the advice to add to a syntax error.
_SLIPS = (
    (rb"\b(NaN|nan|Infinity)\b", "JSON has no NaN or Infinity: write null."),
    (rb"//|/\*|(?m:^\s*#)", "JSON has no comments."),
    (rb",\s*[]}]", "Take out the comma before the closing bracket."),
    (rb"'|\xe2\x80[\x9c\x9d]", 'JSON takes only straight double quotes: ".'),
)


class LongList(Sequence[Json]):
    """A list of objects that are kept as JSON text, which takes a quarter of the memory.

    Each access parses the item again, so changes to an item are not kept. The list is written with
    one item on each line, and `long_lists.loads` recognises it by that layout.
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
    """Writes a value as JSON to a stream.

    pydantic writes the values that orjson refuses: huge integers and numpy values. For a `LongList`
    it writes a random token, which is then replaced by the list's lines.
    """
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
    """Turns a numpy scalar or array into plain values. A masked value becomes None."""
    if value.ndim:
        return [_of_numpy(item) if hasattr(item, "ndim") else item for item in value]
    if (plain := value.tolist()) is None:
        return None
    if value.dtype.kind == "M":
        return f"{value.astype('datetime64[us]').tolist().isoformat()}Z"
    if value.dtype.kind == "m":
        return value.astype("timedelta64[us]").tolist()
    # Going through text keeps a float32 of 0.1 from becoming 0.10000000149011612.
    return float(str(value)) if value.dtype.kind == "f" else plain


def canonical(value: object) -> bytes:
    """Returns compact JSON with sorted keys, so that equal content gives equal bytes."""
    try:
        return orjson.dumps(value, option=orjson.OPT_SORT_KEYS)
    except TypeError:
        return standard_dumps(value, sort_keys=True).encode()


def loads(data: bytes) -> Any:
    """Reads a document that this program wrote, or has already checked. Raises ValueError."""
    return jiter.from_json(data, allow_inf_nan=False, cache_mode="keys")


def parse(data: bytes, name: str) -> Any:
    """Reads a document from outside, in any Unicode encoding. Raises BadInput."""
    _require_small(data, name)
    # Nearly every message is plain ASCII, which needs no decoding.
    is_plain = data.isascii() and b"\0" not in data
    return _parse(data if is_plain else decode(data, name).encode(), name)


def parse_as_typed(data: bytes, name: str, floats_as_text: bool = False) -> Any:
    """Reads a file that a person may have written. Raises BadInput.

    Comments are allowed, and a key that is given twice is refused. With `floats_as_text`, a float
    is returned as the text that was written, so that 1.10 keeps its zero.
    """
    source = decode(data, name)
    data = (without_comments(source) if "/*" in source or "//" in source else source).encode()
    _require_small(data, name)
    value = _parse(data, name, catch_duplicate_keys=True)
    if floats_as_text:
        return _with_floats_as_text(jiter.from_json(data, float_mode="lossless-float"))
    return value


def _require_small(data: bytes, name: str) -> None:
    if len(data) > LARGEST_DOCUMENT:
        raise BadInput(f"{name}: larger than the limit of {LARGEST_DOCUMENT // MIB} MiB.")


def _parse(data: bytes, name: str, catch_duplicate_keys: bool = False) -> Any:
    try:
        value = jiter.from_json(
            data, allow_inf_nan=False, cache_mode="keys", catch_duplicate_keys=catch_duplicate_keys
        )
    except ValueError as error:
        if "recursion limit" in str(error):
            raise too_deep(name) from None
        if twice := re.search(r'duplicate key "(.*)" at line', str(error), re.DOTALL):
            raise BadInput(f'{name}: the key "{twice[1][:100]}" is given twice.') from None
        raise BadInput(f"{name}: not valid JSON: {error}.{_likely_cause(data)}") from None
    _check_values(value, name)
    return value


def _check_values(document: object, name: str) -> None:
    """Raises BadInput for deep nesting, and for a number such as 1e999, which reads as infinity."""
    containers: list[Any] = [[document]]
    for _ in range(DEEPEST + 1):
        deeper = []
        for container in containers:
            for value in container.values() if type(container) is dict else container:
                if (kind := type(value)) is dict or kind is list:
                    deeper.append(value)
                elif kind is float and math.isinf(value):
                    raise BadInput(f"{name}: not valid JSON: a number is too large to be kept.")
        if not (containers := deeper):
            return
    raise too_deep(name)


def _with_floats_as_text(value: object) -> object:
    if isinstance(value, dict):
        return {key: _with_floats_as_text(member) for key, member in value.items()}
    if isinstance(value, list):
        return [_with_floats_as_text(item) for item in value]
    return str(value) if isinstance(value, jiter.LosslessFloat) else value


def _likely_cause(data: bytes) -> str:
    """Returns advice, after a space, if the text shows a common mistake, or else ""."""
    bare = re.sub(rb'"(?:[^"\\\n]|\\.)*+"', b'""', data[:MIB])
    for sign, advice in _SLIPS:
        if re.search(sign, bare):
            return f" {advice}"
    return ""


def without_comments(text: str) -> str:
    """Blanks out `//` and `/* */` comments, so that lines and columns stay where they were."""
    return _STRING_OR_COMMENT.sub(
        lambda found: found[0] if found[0][0] == '"' else re.sub(r"[^\n]", " ", found[0]), text
    )


def member(value: object, *path: str) -> Any:
    """Returns a nested member, or None if the document is not shaped as expected."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def items(value: object, *path: str) -> Sequence[Any]:
    """Returns a nested list, or an empty one if the document is not shaped as expected."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, _LISTS) else []

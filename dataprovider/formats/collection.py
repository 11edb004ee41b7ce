"""GeoJSON FeatureCollections of any size, read one feature at a time."""

import math
import re
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice
from typing import Any, BinaryIO

import ijson

from dataprovider.errors import BadInput
from dataprovider.formats.json import Json
from dataprovider.formats.text import DEEPEST, LARGEST_DOCUMENT, MIB, text_pieces, too_deep

# This matches every JSON escape, so that an escaped backslash before a `u` is not mistaken for a
# Unicode escape. The group captures only a surrogate that is not part of a pair.
_ESCAPE = re.compile(rb"(?i)\\(?:ud[89ab]..\\ud[c-f]..|(ud[89a-f]..)|.)")
_ALL_DIGITS_ALIKE = bytes.maketrans(b"123456789", b"000000000")
_KEPT_MEMBERS = ("type", "metadata", "crs")


class FeatureCollection:
    """A FeatureCollection in a seekable stream. Iterating over it yields the features.

    The constructor reads the stream to its end, so that a damaged file raises BadInput before any
    of it is used. Each iteration reads the stream again.
    """

    def __init__(self, stream: BinaryIO, name: str) -> None:
        self._stream = stream
        self.name = name
        # This counts the bytes read since the last whole feature or member, to limit their size.
        self._unfinished_bytes = 0
        # The end of the last piece is kept, to check text that spans two pieces.
        self._tail = b""
        self._has_features = False
        self.members: Json = {key: value for key, value in self._parts() if key in _KEPT_MEMBERS}
        kind = str(self.members.get("type", "FeatureCollection"))
        if kind.lower() != "featurecollection" or not self._has_features:
            raise self._not_a_collection()

    def __iter__(self) -> Iterator[Any]:
        return (value for key, value in self._parts() if key == "features")

    def _not_a_collection(self) -> BadInput:
        return BadInput(
            f'{self.name}: not a collection. It needs "type": "FeatureCollection" '
            'and a list of "features".'
        )

    def _parts(self) -> Iterator[tuple[str, Any]]:
        """Yields the key and the value of each member, and the key `features` with each feature.

        A `features` member that is not a list comes with an empty key.
        """
        events = self._events()
        if next(events)[0] != "start_map":
            raise self._not_a_collection()
        for event, key in events:
            if event == "end_map":
                continue  # Read on, so that the parser notices any text after the end.
            first = next(events)
            if key != "features" or first[0] != "start_array":
                yield ("" if key == "features" else key), self._value(first, events, 2)
                continue
            self._has_features = True
            while (first := next(events))[0] != "end_array":
                yield key, self._value(first, events, 2)

    def _value(self, first: tuple[str, Any], events: Iterator[tuple[str, Any]], depth: int) -> Any:
        """Builds the value that starts with the event `first`. A feature is at depth 2."""
        event = first[0]
        value: Any = first[1]
        if event == "start_map" or event == "start_array":
            if depth > DEEPEST:
                raise too_deep(self.name)
            value = {} if event == "start_map" else []
            while not (inner := next(events))[0].startswith("end_"):
                if isinstance(value, dict):
                    value[inner[1]] = self._value(next(events), events, depth + 1)
                else:
                    value.append(self._value(inner, events, depth + 1))
        elif isinstance(value, Decimal) and math.isinf(value := float(value)):
            raise BadInput(f"{self.name}: the number {first[1]} is too large to be kept.")
        if depth == 2:
            self._unfinished_bytes = 0
        return value

    def _pieces(self) -> Iterator[str]:
        self._stream.seek(0)
        return text_pieces(self._stream, self.name)

    def _events(self) -> Iterator[tuple[str, Any]]:
        events = ijson.sendable_list()
        parser = ijson.basic_parse_coro(events)
        good_pieces, self._tail = 0, b""
        try:
            for piece in self._pieces():
                data = piece.encode()
                self._check(data)
                if data:  # The parser would take an empty piece for the end of the file.
                    parser.send(data)
                good_pieces += 1
                yield from events
                events.clear()
            self._check(b" " * 12)  # The last escapes of the file have not been looked at yet.
            parser.close()
            yield from events
        except (ijson.JSONError, UnicodeDecodeError, ArithmeticError) as error:
            raise self._syntax_error(good_pieces, error) from None

    def _check(self, data: bytes) -> None:
        """Raises BadInput for a huge feature, a huge number or a lone surrogate."""
        if self._unfinished_bytes > LARGEST_DOCUMENT:
            raise BadInput(
                f"{self.name}: a feature is larger than the limit of {LARGEST_DOCUMENT // MIB} MiB."
            )
        self._unfinished_bytes += len(data)
        recent, self._tail = self._tail + data, data[-2100:]
        # This quick test comes first, because the regular expression is slower.
        has_many_digits = b"0" * 2000 in recent.translate(_ALL_DIGITS_ALIKE)
        if has_many_digits and re.search(rb"[:,\[]\s*-?\d{2000}", recent):
            raise BadInput(f"{self.name}: a number has more than 2,000 digits.")
        # The parser would turn a lone surrogate into a question mark. A pair takes 12 bytes, so an
        # escape in the last 12 is judged with the next piece, which may hold its other half.
        if b"\\u" in recent:
            for escape in _ESCAPE.finditer(recent):
                if escape[1] and len(recent) - len(data) - 12 <= escape.start() < len(recent) - 12:
                    raise BadInput(f"{self.name}: {escape[0].decode()} is half of a character.")

    def _syntax_error(self, good_pieces: int, error: Exception) -> BadInput:
        """Returns an error that gives the line and column of a syntax error.

        ijson gives no position, so the stream is parsed again: first the pieces that were good, and
        then the failing piece, one character at a time.
        """
        events = ijson.sendable_list()
        parser = ijson.basic_parse_coro(events)
        pieces = self._pieces()
        line, column, previous = 1, 1, ""

        def steps() -> Iterator[str]:
            yield from filter(None, islice(pieces, good_pieces))
            yield from next(pieces, "")

        fault = "the file ends too early"
        for step in steps():
            try:
                parser.send(step.encode())
            except (ijson.JSONError, UnicodeDecodeError, ArithmeticError):
                stray = previous == "," and step in "]},"
                fault = "a stray comma comes before this" if stray else _first_line(error)
                break
            events.clear()
            previous = step.rstrip()[-1:] or previous
            line += step.count("\n")
            column = len(step) - step.rfind("\n") if "\n" in step else column + len(step)
        return BadInput(f"{self.name}: not valid JSON at line {line} column {column}: {fault}.")


def _first_line(error: Exception) -> str:
    text = error.args[0] if error.args else ""
    text = text.decode(errors="replace") if isinstance(text, bytes) else str(text)
    return text.partition("\n")[0].rstrip(".")

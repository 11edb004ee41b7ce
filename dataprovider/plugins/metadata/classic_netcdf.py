"""How long a file in one of the classic NetCDF formats must be, by its header."""

import math
from typing import BinaryIO

from dataprovider.errors import Problem

_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}  # by type


def length_of(stream: BinaryIO) -> int:
    header = _Header(stream)
    records = header.count()
    records = 0 if records == 256**header.count_size - 1 else records  # written as a stream
    dimensions = [header.after_a_name() for _ in header.list()]
    header.skip_attributes()
    fixed: list[tuple[int, int]] = []  # where each variable starts, and its size
    repeated: list[tuple[int, int]] = []  # in each record
    for _ in header.list():
        shape = [dimensions[header.count()] for _ in range(header.after_a_name())]
        header.skip_attributes()
        size = _SIZES[header.number(4)] * math.prod(filter(None, shape))
        header.count()
        start = header.number(header.offset_size)
        (repeated if shape[:1] == [0] else fixed).append((start, size))
    record = sum(_padded(size) if len(repeated) > 1 else size for _, size in repeated)
    ends = [start + size for start, size in fixed]
    ends += [start + size + (records - 1) * record for start, size in repeated if records]
    return max(ends, default=0)


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        version = stream.read(4)[3]
        self.count_size, self.offset_size = 8 if version == 5 else 4, 4 if version == 1 else 8

    def number(self, size: int) -> int:
        if len(data := self._stream.read(size)) < size:
            raise Problem("it is cut short within its header")
        return int.from_bytes(data)

    def count(self) -> int:
        return self.number(self.count_size)

    def list(self) -> range:
        self.number(4)  # says what it is a list of
        return range(self.count())

    def after_a_name(self) -> int:
        self._skip(self.count())
        return self.count()

    def skip_attributes(self) -> None:
        for _ in self.list():
            self._skip(self.count())
            self._skip(_SIZES[self.number(4)] * self.count())

    def _skip(self, size: int) -> None:
        self._stream.seek(_padded(size), 1)

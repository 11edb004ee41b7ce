"""Works out from its header how long a classic NetCDF file must be, to detect truncation."""

import math
from typing import BinaryIO

from dataprovider.errors import Problem

# This maps the code of each NetCDF data type to the size of one value in bytes.
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def length_of(stream: BinaryIO) -> int:
    header = _Header(stream)
    records = header.count()
    # A count with all bits set means that the file was written as a stream, with no known count.
    records = 0 if records == 256**header.count_size - 1 else records
    dimensions = [header.after_a_name() for _ in header.list()]
    header.skip_attributes()
    # These hold the start and the size of each variable. A fixed variable is stored once, and a
    # repeated one is stored in each record.
    fixed: list[tuple[int, int]] = []
    repeated: list[tuple[int, int]] = []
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
        """Reads a count or a length, whose size in bytes depends on the format's version."""
        return self.number(self.count_size)

    def list(self) -> range:
        """Reads the start of a list, and returns a range over its items."""
        self.number(4)  # This skips the tag that gives the type of the list's items.
        return range(self.count())

    def after_a_name(self) -> int:
        """Skips a name, and returns the count that follows it."""
        self._skip(self.count())
        return self.count()

    def skip_attributes(self) -> None:
        for _ in self.list():
            self._skip(self.count())
            self._skip(_SIZES[self.number(4)] * self.count())

    def _skip(self, size: int) -> None:
        self._stream.seek(_padded(size), 1)

"""Makes integer keys with which a plain B-tree index finds overlapping periods and boxes.

Each period or box is put in a level by its size, and its key is that level and where it starts.
Within a level, one that overlaps the query starts no further from the query than the level's size.
So a search reads a few short ranges of keys at each level.

Keys are stored, so a change here needs a migration that indexes every AIP again, by filling
the table `unindexed`.
"""

import math

from dataprovider.oais.geometry import Box
from dataprovider.oais.longitudes import pieces_of
from dataprovider.oais.observed import Period

Ranges = list[tuple[int, int]]

_LEVEL = 2**40  # Each level has this many keys.
_YEAR_0 = 2**36  # Times count from this many seconds before 1970, a little before the year 0.
# These are the longest periods of each level, in seconds.
_LENGTHS = [4**level for level in range(21)]
# These are the cell sizes of each level, in degrees.
_SIDES = [360 / 2**level for level in range(13)]
# Each row of a grid has `_ROW` keys. A search that spans more than `_MOST_ROWS` rows reads them
# whole, as one range.
_ROW, _MOST_ROWS = 2**16, 40


def of_period(period: Period) -> int:
    level = next(at for at, length in enumerate(_LENGTHS) if period[1] - period[0] <= length)
    return _moment(level, period[0])


def ranges_of_period(period: Period) -> Ranges:
    """Returns inclusive ranges that hold the key of every period that overlaps this one."""
    return [
        (_moment(level, period[0] - length), _moment(level, period[1]))
        for level, length in enumerate(_LENGTHS)
    ]


def _moment(level: int, moment: float) -> int:
    return level * _LEVEL + math.floor(min(max(moment + _YEAR_0, 0), _LEVEL - 1))


def of_box(box: Box) -> int:
    """Returns a box's key: the cell that has its south-west corner.

    The cell is in the finest grid whose cells are at least as large as the box.
    """
    west, south, east, north = box
    size = max(east - west + (360 if east < west else 0), north - south)
    return _cell(max(at for at, side in enumerate(_SIDES) if size <= side), west, south)


def ranges_of_box(box: Box) -> Ranges:
    """Returns inclusive ranges that hold the key of every box that overlaps this one."""
    west, south, east, north = box
    ranges = []
    for level, side in enumerate(_SIDES):
        reach = side * 1.001
        first, last = _cell(level, -180, max(south - reach, -90)), _cell(level, -180, north)
        if last - first > _MOST_ROWS * _ROW:
            ranges.append((first, last + _ROW - 1))
            continue
        spans = [(low - reach, high) for low, high in pieces_of(west, east)]
        spans += [(low + 360, 180) for low, _ in spans if low <= -180]
        columns = [(_column(level, max(low, -180)), _column(level, high)) for low, high in spans]
        ranges += [(row + a, row + b) for row in range(first, last + 1, _ROW) for a, b in columns]
    return ranges


def _cell(level: int, longitude: float, latitude: float) -> int:
    return level * _LEVEL + int((latitude + 90) / _SIDES[level]) * _ROW + _column(level, longitude)


def _column(level: int, longitude: float) -> int:
    return int((longitude + 180) / _SIDES[level])

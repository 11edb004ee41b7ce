"""Whole numbers by which a plain B-tree finds the periods and the boxes that meet another.

Things are sorted into levels by their size. Within a level, one that meets the query starts no
further from it than that size, so a search reads a few short ranges of keys at each level.
Keys are stored, so a change here needs a migration that indexes every AIP again.
"""

import math

from dataprovider.oais.geometry import Box
from dataprovider.oais.longitudes import pieces_of
from dataprovider.oais.observed import Period

Ranges = list[tuple[int, int]]

_LEVEL = 2**40  # keys in each
_YEAR_0 = 2**36  # seconds before 1970, and a little more
_LENGTHS = [4**level for level in range(21)]  # seconds
_SIDES = [360 / 2**level for level in range(13)]  # degrees
_ROW, _MOST_ROWS = 2**16, 40


def of_period(period: Period) -> int:
    level = next(at for at, length in enumerate(_LENGTHS) if period[1] - period[0] <= length)
    return _moment(level, period[0])


def ranges_of_period(period: Period) -> Ranges:
    return [
        (_moment(level, period[0] - length), _moment(level, period[1]))
        for level, length in enumerate(_LENGTHS)
    ]


def _moment(level: int, moment: float) -> int:
    return level * _LEVEL + math.floor(min(max(moment + _YEAR_0, 0), _LEVEL - 1))


def of_box(box: Box) -> int:
    """The cell with its south-west corner, in the finest grid whose cells are as large as it."""
    west, south, east, north = box
    size = max(east - west + (360 if east < west else 0), north - south)
    return _cell(max(at for at, side in enumerate(_SIDES) if size <= side), west, south)


def ranges_of_box(box: Box) -> Ranges:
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

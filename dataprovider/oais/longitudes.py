"""Longitudes go round. This tells which way a line goes, and what span several cover."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

Position = Sequence[float]
Span = tuple[float, float]  # west and east

_LARGEST_SCENE = 30  # degrees


def wrapped(longitude: float) -> float:
    return longitude if -180 <= longitude <= 180 else round((longitude + 180) % 360 - 180, 10)


def unwrapped(line: Sequence[Position], is_ring: bool) -> list[float]:
    """Longitudes that go on past 180 where the line crosses there. A polar ring ends a turn away.

    By RFC 7946 an edge from 179 to -179 goes the long way, but few who write one mean that.
    """
    given = [float(at[0]) for at in line]
    if max(given) - min(given) <= 180:
        return given
    short, turns = [given[0]], 0
    for index, (before, after) in enumerate(pairwise(given)):
        if abs(after - before) > 180 and not _goes_right_round(line, index, is_ring):
            turns -= round((after - before) / 360)
        short.append(after + 360 * turns)
    return given if is_ring and _is_meant_as_written(line, short) else short


def _goes_right_round(line: Sequence[Position], index: int, is_ring: bool) -> bool:
    """As the side of a box of all longitudes does, or of a ring that is closed at a pole."""
    start, end = line[index], line[index + 1]
    if abs(end[0] - start[0]) != 360 or not is_ring:
        return abs(end[0] - start[0]) == 360 and len(line) == 2
    before, after = line[index - 1 if index else -2], line[(index + 2) % (len(line) - 1)]
    return before[0] == start[0] or after[0] == end[0] or abs(start[1]) == abs(end[1]) == 90


def _is_meant_as_written(ring: Sequence[Position], short: list[float]) -> bool:
    latitudes = [at[1] for at in ring]
    if goes_round_a_pole(short):
        return len(ring) < 20 and min(latitudes) <= 0 <= max(latitudes)
    size = max(max(short) - min(short), max(latitudes) - min(latitudes))
    is_anticlockwise = sum((b[0] - a[0]) * (b[1] + a[1]) for a, b in pairwise(ring)) < 0
    return len(ring) <= 5 and size > _LARGEST_SCENE and is_anticlockwise


def goes_round_a_pole(longitudes: Sequence[float]) -> bool:
    return abs(longitudes[-1] - longitudes[0]) > 180


def pole_inside(longitudes: Sequence[float], latitudes: Sequence[float]) -> float:
    """Of a ring that goes round the poles: the one on its smaller side."""
    steps = (after - before for before, after in pairwise(longitudes))
    heights = (math.sin(math.radians((a + b) / 2)) for a, b in pairwise(latitudes))
    total = sum(step * height for step, height in zip(steps, heights, strict=True))
    return math.copysign(90, total * (longitudes[-1] - longitudes[0]))


def covering(spans: Iterable[Span]) -> Span:
    """The narrowest span over some whose west is below their east. Its own may be above."""
    pieces = []
    for west, east in spans:
        if east - west >= 360:
            return -180, 180
        start, end = wrapped(west), wrapped(east)
        pieces += [(start, end)] if start <= end else [(start, 180.0), (-180.0, end)]
    pieces.sort()
    reached, gaps = pieces[0][1], []
    for start, end in pieces[1:]:
        gaps.append((start - reached, start, reached))
        reached = max(reached, end)
    width, west, east = max(gaps, default=(0, 0, 0))
    if width <= pieces[0][0] + 360 - reached:
        return pieces[0][0], reached
    if west == 180 and east == -180:
        return 180, 180
    return -180 if west == 180 else west, 180 if east == -180 else east


def pieces_of(west: float, east: float) -> list[Span]:
    return [(west, east)] if west <= east else [(west, 180), (-180, east)]

"""Arithmetic on longitudes, which wrap round at the antimeridian (180 degrees east or west).

It works out which way round the Earth a line goes, and which span of longitudes covers several
others.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

Position = Sequence[float]
Span = tuple[float, float]  # west and east

# A quadrilateral up to this many degrees wide and high can be a scene across the antimeridian.
_LARGEST_SCENE = 30


def wrapped(longitude: float) -> float:
    return longitude if -180 <= longitude <= 180 else round((longitude + 180) % 360 - 180, 10)


def unwrapped(line: Sequence[Position], is_ring: bool) -> list[float]:
    """Returns a line's longitudes, continued beyond 180 or -180 where it crosses the antimeridian.

    For example, 179, -179 becomes 179, 181. A ring round a pole ends 360 degrees from its start.

    By RFC 7946, an edge from 179 to -179 goes the long way round, but few who write one mean that.
    """
    given = [float(point[0]) for point in line]
    if max(given) - min(given) <= 180:
        return given
    short, turns = [given[0]], 0
    for index, (before, after) in enumerate(pairwise(given)):
        if abs(after - before) > 180 and not _goes_right_round(line, index, is_ring):
            turns -= round((after - before) / 360)
        short.append(after + 360 * turns)
    return given if is_ring and _is_meant_as_written(line, short) else short


def _goes_right_round(line: Sequence[Position], index: int, is_ring: bool) -> bool:
    """Returns whether the edge that starts at `index` really spans all 360 degrees.

    The side of a box that covers all longitudes does, and so does the edge that closes a ring at a
    pole. In a line, such an edge counts only if it is the whole line.
    """
    start, end = line[index], line[index + 1]
    if abs(end[0] - start[0]) != 360 or not is_ring:
        return abs(end[0] - start[0]) == 360 and len(line) == 2
    before, after = line[index - 1 if index else -2], line[(index + 2) % (len(line) - 1)]
    return before[0] == start[0] or after[0] == end[0] or abs(start[1]) == abs(end[1]) == 90


def _is_meant_as_written(ring: Sequence[Position], short: list[float]) -> bool:
    """Returns whether the long edges of a ring are meant to go the long way, as RFC 7946 says.

    `short` holds the longitudes as they would be if those edges crossed the antimeridian. That
    reading is rejected if it takes a ring of few points round a pole although the ring reaches the
    equator. It is also rejected for an anticlockwise quadrilateral or triangle that would still be
    larger than a scene.
    """
    latitudes = [point[1] for point in ring]
    if goes_round_a_pole(short):
        return len(ring) < 20 and min(latitudes) <= 0 <= max(latitudes)
    size = max(max(short) - min(short), max(latitudes) - min(latitudes))
    is_anticlockwise = sum((b[0] - a[0]) * (b[1] + a[1]) for a, b in pairwise(ring)) < 0
    return len(ring) <= 5 and size > _LARGEST_SCENE and is_anticlockwise


def goes_round_a_pole(longitudes: Sequence[float]) -> bool:
    """Returns whether a ring circles a pole, given its unwrapped longitudes."""
    return abs(longitudes[-1] - longitudes[0]) > 180


def pole_inside(longitudes: Sequence[float], latitudes: Sequence[float]) -> float:
    """Returns the latitude, 90 or -90, of the pole on the smaller side of a ring round a pole."""
    steps = (after - before for before, after in pairwise(longitudes))
    heights = (math.sin(math.radians((a + b) / 2)) for a, b in pairwise(latitudes))
    total = sum(step * height for step, height in zip(steps, heights, strict=True))
    return math.copysign(90, total * (longitudes[-1] - longitudes[0]))


def covering(spans: Iterable[Span]) -> Span:
    """Returns the narrowest span that covers all the given spans.

    In each given span, west must not be greater than east. In the result, it is greater if the span
    crosses the antimeridian.
    """
    pieces = []
    for west, east in spans:
        if east - west >= 360:
            return -180, 180
        start, end = wrapped(west), wrapped(east)
        pieces += [(start, end)] if start <= end else [(start, 180.0), (-180.0, end)]
    pieces.sort()
    # The result is the whole circle less the widest gap between the pieces.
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
    """Returns a span as one piece, or as two if it crosses the antimeridian."""
    return [(west, east)] if west <= east else [(west, 180), (-180, east)]

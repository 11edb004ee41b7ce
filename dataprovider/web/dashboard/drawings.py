"""Draws the outline of one product's footprint as an SVG path."""

import math
from dataclasses import dataclass

from dataprovider.formats.json import Json
from dataprovider.oais import geometry

_WIDTH, _HEIGHT, _MARGIN = 300, 200, 14
_MOST_POINTS = 5000


@dataclass(frozen=True)
class Footprint:
    path: str  # This is SVG path data that fits in `_WIDTH` by `_HEIGHT`.
    box: geometry.Box
    is_wgs84: bool
    is_area: bool


def footprint(package: Json | None) -> Footprint | None:
    """Returns the drawing of a SIP's or an AIP's footprint, or None if it has no valid one."""
    if not package or any(geometry.faults(package)) or not (box := geometry.extent(package)):
        return None
    west, south, east, north = box
    corners = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    lines = list(geometry.lines(package.get("geometry"))) or [corners]
    is_wgs84 = geometry.is_wgs84(package)
    # A footprint that crosses the antimeridian is shifted, so that it is drawn in one piece.
    if is_wgs84 and west > east:
        lines = [[[at[0] + 360 * (at[0] < west), at[1]] for at in line] for line in lines]
    # A degree of longitude gets shorter towards the poles.
    squeeze = max(math.cos(math.radians((south + north) / 2)), 0.2) if is_wgs84 else 1
    xs, ys = ([float(at[axis]) for line in lines for at in line] for axis in (0, 1))
    width, height = (max(xs) - min(xs)) * squeeze, max(ys) - min(ys)
    scale = 1 / max(width / (_WIDTH - 2 * _MARGIN), height / (_HEIGHT - 2 * _MARGIN), 1e-12)
    middle_x, middle_y = (max(xs) + min(xs)) / 2, (max(ys) + min(ys)) / 2
    every = len(xs) // _MOST_POINTS + 1

    def point(at: list[float]) -> str:
        x, y = (at[0] - middle_x) * squeeze * scale, (middle_y - at[1]) * scale
        return f"{_WIDTH / 2 + x:.1f} {_HEIGHT / 2 + y:.1f}"

    def part(line: list[list[float]]) -> str:
        if len(line) == 1:  # A single point is drawn as a small circle.
            return f"M{point(line[0])}m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0"
        return "M" + "L".join(map(point, [*line[:-1:every], line[-1]]))

    is_area = all(line[0] == line[-1] for line in lines)
    return Footprint("".join(map(part, lines[:_MOST_POINTS])), box, is_wgs84, is_area)

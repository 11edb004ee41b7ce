"""Computes the SVG shapes of the Archive page's map, whose units are degrees.

The page draws the world twice, side by side, so that a view can cross the antimeridian.
"""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from dataprovider.archive.catalogue.criteria import geometries_in
from dataprovider.errors import BadInput, Problem
from dataprovider.formats import json, text
from dataprovider.formats.json import Json
from dataprovider.oais import geometry

_MOST_POINTS = 500  # A footprint with more points is thinned out to about this many.
_SMALLEST_VIEW = 2  # degrees


class Outline(NamedTuple):
    path: str  # SVG path data
    is_area: bool


def view_of(box: geometry.Box | None, is_pacific: bool) -> tuple[float, float, float, float]:
    """Returns an SVG viewBox, twice as wide as high, around the box or of the whole world.

    A view of the whole world is centred on longitude 180 if `is_pacific` is true, or if the box
    crosses the antimeridian.
    """
    west, south, width, height = rectangle(box) if box else (0, 0, 360, 180)
    if (side := max(2 * width, 4 * height, _SMALLEST_VIEW)) >= 360:
        is_pacific |= bool(box and box[0] > box[2])
        return 0 if is_pacific else -180, -90, 360, 180
    left = west + width / 2 - side / 2
    top = min(max(south + height / 2 - side / 4, -90), 90 - side / 2)
    return left + 360 * (left < -180), top, side, side / 2


def rectangle(box: geometry.Box) -> tuple[float, float, float, float]:
    """Returns the x, y, width and height of a box in SVG, where y grows southwards."""
    west, south, east, north = box
    return west, -north, east - west + 360 * (east < west), north - south


def outline_of(package: Json) -> Outline | None:
    """Returns the outline of a package's footprint, or None if it has no valid one."""
    from dataprovider.oais import footprints

    if any(geometry.faults(package)) or (shape := footprints.of_feature(package)) is None:
        return None
    lines = list(geometry.lines(footprints.as_geojson(shape)))[:_MOST_POINTS]
    every = sum(map(len, lines)) // _MOST_POINTS + 1
    return Outline(_path([[*line[:-1:every], line[-1]] for line in lines]), shape.area > 0)


def _path(lines: list[list[list[float]]]) -> str:
    """Returns the lines as SVG path data. The `h0` makes a single point show as a dot."""
    return "".join(
        "M" + "L".join(f"{at[0]:.3f} {-at[1]:.3f}" for at in line) + "h0" for line in lines
    )


def backdrop(file: Path) -> str:
    """Returns the shapes in the `web.outlines` file as SVG path data. Raises BadInput."""
    try:
        return _backdrop(file, file.stat().st_mtime_ns)
    except (OSError, ValueError, Problem) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise BadInput(f"web.outlines: {file} cannot be read as GeoJSON: {reason}") from None


@lru_cache(maxsize=1)
def _backdrop(file: Path, _changed: int) -> str:
    """Reads the file. `_changed` is only in the cache key, so that an edited file is read again."""
    document = json.parse(text.read_text(file).encode(), file.name)
    lines = [line for shape in geometries_in(document) for line in geometry.lines(shape)]
    if any(abs(at[0]) > 360 or abs(at[1]) > 90.1 for line in lines for at in line):
        raise ValueError("its coordinates are not longitudes and latitudes")
    if not lines:
        raise ValueError("it holds no GeoJSON geometry")
    return _path(lines)

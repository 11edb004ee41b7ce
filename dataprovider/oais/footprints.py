"""Builds shapes on the Earth as RFC 7946 asks: valid, anticlockwise, and cut at the antimeridian.

shapely is slow to import, so import this module only at the point where it is first needed.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import TypeAlias

import shapely
from shapely import affinity
from shapely.geometry.base import BaseGeometry

from dataprovider.errors import Problem
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.oais import geometry, longitudes
from dataprovider.oais.longitudes import Position

Shape: TypeAlias = BaseGeometry

WORLD = shapely.box(-180, -90, 180, 90)
# An edge that spans more degrees of longitude than this is split, because near a pole its great
# circle bends too far from a straight line.
_LONGEST_STRAIGHT_EDGE = 10


def of_feature(feature: object) -> Shape | None:
    """Returns the shape of a feature's geometry, or else of its `bbox`.

    Returns None if the feature has neither, or if its coordinates are not in WGS84.
    """
    if not (geometry.is_wgs84(feature) and (box := geometry.extent(feature))):
        return None
    shape = of_geometry(json.member(feature, "geometry"))
    return of_box(*box) if shape.is_empty else shape


def of_geometry(given: object) -> Shape:
    """Returns the shape of a GeoJSON geometry.

    The geometry may cross the antimeridian, contain a pole, or use longitudes from 0 to 360.
    """
    shapes = []
    for kind, own in geometry.parts(given):
        if kind == "Polygon":
            outer, *holes = (_inside(ring, longitudes.unwrapped(ring, True)) for ring in own)
            shapes.append(outer.difference(union(holes)) if holes else outer)
        else:
            shapes.append(of_line(own if kind == "LineString" else [own]))
    return union(shapes)


def of_box(west: float, south: float, east: float, north: float) -> Shape:
    _check([(west, south), (east, north)])
    if south > north:
        raise Problem(f"the southern limit {south:g} is above the northern one, {north:g}")
    east += 360 if east < west else 0
    # The convex hull turns a box with no width or no height into a line or a point.
    return cut(shapely.box(west, south, east, north).convex_hull)


def of_line(line: Sequence[Position]) -> Shape:
    _check(line)
    points = [
        (x, point[1]) for x, point in zip(longitudes.unwrapped(line, False), line, strict=True)
    ]
    return cut(shapely.LineString(points) if len(points) > 1 else shapely.Point(points[0]))


def of_outline(corners: Sequence[Position], around: Position | None = None) -> Shape:
    """Returns the area enclosed by the great-circle arcs that join the corners.

    A ring divides the Earth in two. The result is the side that contains the position `around`, or
    the smaller side if that is None.
    """
    _check(corners)
    ring = [corners[0]]
    for start, end in pairwise([*corners, corners[0]]):
        ring += _along_the_sphere(start, end)
    xs = [float(ring[0][0])]
    for point in ring[1:]:
        xs.append(point[0] - 360 * round((point[0] - xs[-1]) / 360))
    shape = _inside(ring, xs)
    if around is None:
        is_wrong_side = shapely.transform(shape, _equal_area, interleaved=False).area > 360
    else:
        is_wrong_side = shape.distance(of_line([around])) > 1e-3
    return WORLD.difference(shape) if is_wrong_side else shape


def union(shapes: Iterable[Shape]) -> Shape:
    every = list(shapes)
    return every[0] if len(every) == 1 else shapely.union_all(every)


def joined(shapes: Iterable[Shape]) -> Shape:
    """Returns the union of the shapes, in a form from which `as_geojson` drops nothing.

    If the union mixes points, lines or areas, each point and line is widened to about 20 m.
    """
    whole = union(shapes)
    parts = shapely.get_parts(whole)
    if len(set(shapely.get_dimensions(parts))) < 2:
        return whole
    widened = (
        part if part.area else part.buffer(1e-4, cap_style="square", join_style="bevel")
        for part in parts
    )
    return union(widened).intersection(WORLD)


def cut(shape: Shape) -> Shape:
    """Returns a valid shape, cut at the antimeridian and moved to longitudes from -180 to 180."""
    if not shape.is_valid:
        shape = shapely.make_valid(shape, method="structure", keep_collapsed=True)
    west, _, east, _ = shape.bounds
    if shape.is_empty or -180 <= west <= east <= 180:
        return shape
    turns = range(math.floor((west + 180) / 360), math.floor((east + 180) / 360) + 1)
    pieces = (shapely.make_valid(affinity.translate(shape, -360 * turn)) for turn in turns)
    return _of_most_dimensions(union(piece.intersection(WORLD) for piece in pieces))


def as_geojson(shape: Shape) -> Json | None:
    """Returns a shape as GeoJSON, rounded to about a tenth of a metre, or None if it is empty.

    Edges longer than 180 degrees are split, so that no reader takes them to cross the antimeridian.
    """
    rounded = shapely.set_precision(shape, 1e-6)
    shape = _of_most_dimensions(shape if rounded.is_empty else rounded)
    if shape.is_empty:
        return None
    if shape.geom_type == "MultiLineString":
        shape = shapely.line_merge(shape, directed=True)
    oriented = shapely.orient_polygons(shapely.segmentize(shape, 180))
    written: Json = json.loads(shapely.to_geojson(oriented).encode())
    return written


def mended(given: Json) -> Json | None:
    """Returns a GeoJSON geometry in the form that RFC 7946 asks for, or None if it is empty.

    A geometry that is right as written keeps its positions, heights included. Only its rings are
    oriented, and its `bbox` is dropped. Any other is replaced by the shape that it stands for.
    """
    shape = of_geometry(given)
    if geometry.type_of(given) != "GeometryCollection" and not shape.is_empty:
        written = {"type": geometry.type_of(given), "coordinates": given["coordinates"]}
        literal = shapely.from_geojson(json.dumps(written), on_invalid="ignore")
        if literal and literal.is_valid and literal.equals(shape):
            kept: Json = json.loads(shapely.to_geojson(shapely.orient_polygons(literal)).encode())
            return {key: value for key, value in given.items() if key != "bbox"} | kept
    return as_geojson(shape)


def sort_boxes(shape: Shape, boxes: list[geometry.Box]) -> tuple[list[int], list[int]]:
    """Returns the indexes of the boxes inside the shape, and of the others that may meet it.

    A box that crosses the antimeridian is treated as if it covered all longitudes.
    """
    shapely.prepare(shape)
    plain = [(w, s, e, n) if w <= e else (-180, s, 180, n) for w, s, e, n in boxes]
    drawn = shapely.convex_hull(shapely.box(*zip(*plain, strict=True)))
    inside, meeting = shapely.covers(shape, drawn), shapely.intersects(shape, drawn)
    return inside.nonzero()[0].tolist(), (meeting & ~inside).nonzero()[0].tolist()


def _check(positions: Sequence[Position]) -> None:
    for longitude, latitude, *_ in positions:
        if not (abs(latitude) <= 90 and abs(longitude) <= 540):
            raise Problem(f"latitude {latitude:g}, longitude {longitude:g} is not on the Earth")


def _inside(ring: Sequence[Position], xs: list[float]) -> Shape:
    """Returns the area inside a ring, given its unwrapped longitudes `xs`."""
    _check(ring)
    ys = [point[1] for point in ring]
    points = list(zip(xs, ys, strict=True))
    if longitudes.goes_round_a_pole(xs):
        pole = longitudes.pole_inside(xs, ys)
        # Close the ring from its point nearest the pole, so that the closing edges cross no other
        # edge.
        first, turn = max(range(len(ys)), key=lambda at: ys[at] * pole), xs[-1] - xs[0]
        points = points[first:] + [(x + turn, y) for x, y in points[1 : first + 1]]
        points += [(points[-1][0], pole), (points[0][0], pole)]
    return cut(shapely.Polygon(points + points[:1] * 2 if len(points) < 4 else points))


def _along_the_sphere(start: Position, end: Position, depth: int = 8) -> Iterator[Position]:
    """Yields points along the great circle from `start`, which is left out, to `end`."""
    if not depth or abs((end[0] - start[0] + 180) % 360 - 180) <= _LONGEST_STRAIGHT_EDGE:
        yield end
        return
    x, y, z = (a + b for a, b in zip(_vector(start), _vector(end), strict=True))
    middle = math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y)))
    yield from _along_the_sphere(start, middle, depth - 1)
    yield from _along_the_sphere(middle, end, depth - 1)


def _vector(at: Position) -> tuple[float, float, float]:
    x, y = math.radians(at[0]), math.radians(at[1])
    return math.cos(y) * math.cos(x), math.cos(y) * math.sin(x), math.sin(y)


def _equal_area(xs: Sequence[float], ys: Sequence[float]) -> tuple[Sequence[float], list[float]]:
    """Projects coordinates so that areas can be compared. The whole world's area is then 720."""
    return xs, [math.sin(math.radians(y)) for y in ys]


def _of_most_dimensions(shape: Shape) -> Shape:
    """Returns only the parts of a geometry collection that have the highest dimension.

    Cutting leaves stray lines and points, and STAC does not accept a collection of geometries.
    """
    if shape.geom_type != "GeometryCollection":
        return shape
    most = shapely.get_dimensions(shape)
    return union(part for part in shapely.get_parts(shape) if shapely.get_dimensions(part) == most)

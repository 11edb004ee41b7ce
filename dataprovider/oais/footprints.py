"""Shapes on the Earth as RFC 7946 wants them: valid, anticlockwise, and cut at the antimeridian.

shapely takes a moment to import, so import this where it is first needed.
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
_LONGEST_STRAIGHT_EDGE = 10  # degrees of longitude; a longer one bends too much near a pole


def of_feature(feature: object) -> Shape | None:
    """Its geometry, or else its `bbox`. None if it has no place on the Earth."""
    if not (geometry.is_wgs84(feature) and (box := geometry.extent(feature))):
        return None
    shape = of_geometry(json.member(feature, "geometry"))
    return of_box(*box) if shape.is_empty else shape


def of_geometry(given: object) -> Shape:
    """From GeoJSON that may cross the antimeridian, hold a pole, or go from 0 to 360 degrees."""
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
    return cut(shapely.box(west, south, east, north).convex_hull)  # it may be a line or a point


def of_line(line: Sequence[Position]) -> Shape:
    _check(line)
    points = [(x, at[1]) for x, at in zip(longitudes.unwrapped(line, False), line, strict=True)]
    return cut(shapely.LineString(points) if len(points) > 1 else shapely.Point(points[0]))


def of_outline(corners: Sequence[Position], around: Position | None = None) -> Shape:
    """What a ring of shortest paths encloses: its side with `around`, or else its smaller one."""
    _check(corners)
    ring = [corners[0]]
    for start, end in pairwise([*corners, corners[0]]):
        ring += _along_the_sphere(start, end)
    xs = [float(ring[0][0])]
    for at in ring[1:]:
        xs.append(at[0] - 360 * round((at[0] - xs[-1]) / 360))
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
    """With all of each: among other shapes, a point or a line is given a width of 20 m."""
    whole = union(shapes)
    parts = shapely.get_parts(whole)
    if len(set(shapely.get_dimensions(parts))) < 2:
        return whole
    widened = (
        it if it.area else it.buffer(1e-4, cap_style="square", join_style="bevel") for it in parts
    )
    return union(widened).intersection(WORLD)


def cut(shape: Shape) -> Shape:
    """Brings a shape whose longitudes go on past 180 back between -180 and 180."""
    if not shape.is_valid:
        shape = shapely.make_valid(shape, method="structure", keep_collapsed=True)
    west, _, east, _ = shape.bounds
    if shape.is_empty or -180 <= west <= east <= 180:
        return shape
    turns = range(math.floor((west + 180) / 360), math.floor((east + 180) / 360) + 1)
    pieces = (shapely.make_valid(affinity.translate(shape, -360 * turn)) for turn in turns)
    return _of_most_dimensions(union(it.intersection(WORLD) for it in pieces))


def as_geojson(shape: Shape) -> Json | None:
    """To a tenth of a metre, and with no edge so long that a reader could take it to cross."""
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
    """GeoJSON as it is if that is right, heights included. Else the shape that it stands for."""
    shape = of_geometry(given)
    if geometry.type_of(given) != "GeometryCollection" and not shape.is_empty:
        written = {"type": geometry.type_of(given), "coordinates": given["coordinates"]}
        literal = shapely.from_geojson(json.dumps(written), on_invalid="ignore")
        if literal and literal.is_valid and literal.equals(shape):
            kept: Json = json.loads(shapely.to_geojson(shapely.orient_polygons(literal)).encode())
            return {key: it for key, it in given.items() if key != "bbox"} | kept
    return as_geojson(shape)


def sort_boxes(shape: Shape, boxes: list[geometry.Box]) -> tuple[list[int], list[int]]:
    """The indexes of those that lie within the shape, and of the others that may meet it."""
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
    _check(ring)
    ys = [at[1] for at in ring]
    points = list(zip(xs, ys, strict=True))
    if longitudes.goes_round_a_pole(xs):
        pole = longitudes.pole_inside(xs, ys)
        # Closed from where it is nearest the pole, so that the closing edges cross no other.
        first, turn = max(range(len(ys)), key=lambda at: ys[at] * pole), xs[-1] - xs[0]
        points = points[first:] + [(x + turn, y) for x, y in points[1 : first + 1]]
        points += [(points[-1][0], pole), (points[0][0], pole)]
    return cut(shapely.Polygon(points + points[:1] * 2 if len(points) < 4 else points))


def _along_the_sphere(start: Position, end: Position, depth: int = 8) -> Iterator[Position]:
    """The points after `start` on the great circle, up to `end`."""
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
    """In which the world's area is 720."""
    return xs, [math.sin(math.radians(y)) for y in ys]


def _of_most_dimensions(shape: Shape) -> Shape:
    """Cutting leaves stray lines and points, and STAC takes no collection of geometries."""
    if shape.geom_type != "GeometryCollection":
        return shape
    most = shapely.get_dimensions(shape)
    return union(it for it in shapely.get_parts(shape) if shapely.get_dimensions(it) == most)

"""Validates GeoJSON (RFC 7946) geometries and computes their extent, working on plain JSON."""

from collections.abc import Iterator
from typing import Any

from dataprovider.errors import Problem
from dataprovider.formats.faults import FieldPath, dotted, not_one_of
from dataprovider.formats.json import Json, items, member
from dataprovider.oais import longitudes
from dataprovider.oais.part import is_number

Faults = Iterator[tuple[FieldPath, str]]
Box = tuple[float, float, float, float]  # west, south, east, north

# For each type, these are the nested lists of `coordinates` around the positions, outermost first.
_LEVELS = {
    "Point": (),
    "MultiPoint": ("list",),
    "LineString": ("line",),
    "MultiLineString": ("list", "line"),
    "Polygon": ("list", "ring"),
    "MultiPolygon": ("list", "list", "ring"),
}
_TYPES = {name.lower(): name for name in (*_LEVELS, "GeometryCollection", "Unlocated")}
_WGS84 = ("WGS84", "WGS_84", "CRS84", ":4326")


def type_of(geometry: object) -> str | None:
    """Returns the standard spelling of a geometry's type, or None if the type is unknown."""
    return _TYPES.get(str(member(geometry, "type")).lower())


def is_wgs84(feature: object) -> bool:
    """Returns whether the coordinates are WGS84 longitudes and latitudes, as with no `crs`."""
    crs = member(feature, "geometry", "crs") or member(feature, "crs") or "WGS84"
    return str(member(crs, "properties", "name") or crs).upper().endswith(_WGS84)


def faults(feature: object) -> Faults:
    """Yields each fault of a feature's `geometry` and `bbox`, with the path of its field."""
    geometry, box = member(feature, "geometry"), member(feature, "bbox")
    if geometry is not None:
        yield from _geometry_faults(geometry, ("geometry",), is_wgs84(feature))
    if box is not None:
        yield from _box_faults(box, ("bbox",), is_wgs84(feature))


def checked_for_shape(geometry: Any) -> Json:
    """Returns a copy of a geometry, or raises Problem if it is not structured as GeoJSON.

    Its coordinates may be out of range.
    """
    for path, text in _geometry_faults(geometry, ("geometry",), wgs84=False):
        raise Problem(f"{dotted(path)}: {text}")
    return dict(geometry)


def _geometry_faults(geometry: Any, path: FieldPath, wgs84: bool) -> Faults:
    if not isinstance(geometry, dict):
        yield path, "must be a GeoJSON geometry or null."
        return
    kind = type_of(geometry)
    if kind is None:
        yield (*path, "type"), not_one_of(geometry.get("type"), _TYPES.values(), "a geometry type")
    elif kind == "GeometryCollection":
        if not isinstance(geometry.get("geometries"), list):
            yield (*path, "geometries"), "must be a list."
        for index, inner in enumerate(items(geometry, "geometries")):
            yield from _geometry_faults(inner, (*path, "geometries", index), wgs84)
    elif kind in _LEVELS:
        coordinates = geometry.get("coordinates")
        yield from _level_faults(coordinates, _LEVELS[kind], (*path, "coordinates"), wgs84)
    if geometry.get("bbox") is not None:
        yield from _box_faults(geometry["bbox"], (*path, "bbox"), wgs84)


def _level_faults(value: Any, levels: tuple[str, ...], path: FieldPath, wgs84: bool) -> Faults:
    if not levels:
        yield from _position_faults(value, path, wgs84)
    elif not isinstance(value, list):
        yield path, "must be a list."
    else:
        if levels[0] == "line" and len(value) < 2:
            yield path, "a line needs at least two positions."
        if levels[0] == "ring" and len(value) < 4:
            yield path, "a ring needs at least four positions."
        if levels[0] == "ring" and value and value[0] != value[-1]:
            yield path, "the ring is not closed: its last position must repeat the first."
        for index, inner in enumerate(value):
            yield from _level_faults(inner, levels[1:], (*path, index), wgs84)


def _are_coordinates(value: Any) -> bool:
    return isinstance(value, list) and all(is_number(n) and abs(n) < 1e300 for n in value)


def _position_faults(position: Any, path: FieldPath, wgs84: bool) -> Faults:
    if not _are_coordinates(position) or len(position) < 2:
        yield path, "a position is a list of two or three numbers."
    elif wgs84:
        if abs(position[0]) > 180:
            yield path, f"longitude {position[0]} is out of the range -180 to 180."
        if abs(position[1]) > 90:
            yield path, f"latitude {position[1]} is out of the range -90 to 90."


def _box_faults(box: Any, path: FieldPath, wgs84: bool) -> Faults:
    if not _are_coordinates(box) or len(box) not in (4, 6):
        yield path, "must be four or six numbers: west, south, east, north."
        return
    low, high = box[: len(box) // 2], box[len(box) // 2 :]
    yield from _position_faults(low, path, wgs84)
    yield from _position_faults(high, path, wgs84)
    if low[1] > high[1]:
        yield path, "its south is above its north."


def parts(geometry: object) -> Iterator[tuple[str, Any]]:
    """Yields the type and coordinates of each Point, LineString and Polygon in a valid geometry."""
    kind = type_of(geometry) or ""
    if kind == "GeometryCollection":
        for inner in items(geometry, "geometries"):
            yield from parts(inner)
    elif kind in _LEVELS:
        own = member(geometry, "coordinates")
        each = own if kind.startswith("Multi") else [own]
        yield from ((kind.removeprefix("Multi"), part) for part in each if part)


def lines(geometry: object) -> Iterator[list[list[float]]]:
    """Yields the rings, lines and lone points of a valid geometry, each as a list of positions."""
    for kind, own in parts(geometry):
        yield from own if kind == "Polygon" else [own] if kind == "LineString" else [[own]]


def extent(feature: object) -> Box | None:
    """Returns a feature's `bbox`, or else the box around its geometry, or None if it has neither.

    West is greater than east if the box crosses the antimeridian.
    """
    geometry = member(feature, "geometry")
    own = _extent_on_earth(geometry) if is_wgs84(feature) else _plain_extent(geometry)
    if not (box := member(feature, "bbox") or member(geometry, "bbox")):
        return own
    half = len(box) // 2
    west, south, east, north = (float(box[at]) for at in (0, 1, half, half + 1))
    # A `bbox` that is just the least and greatest coordinates is wrong for a shape that crosses the
    # antimeridian or contains a pole. The computed box is used instead.
    is_naive = own and east - west > 180 and (west, south, east, north) == _plain_extent(geometry)
    return own if is_naive else (west, south, east, north)


def _plain_extent(geometry: object) -> Box | None:
    """Returns the least and greatest coordinates as written, or None if there are no positions."""
    if not (positions := [point for line in lines(geometry) for point in line]):
        return None
    xs, ys = [float(point[0]) for point in positions], [float(point[1]) for point in positions]
    return min(xs), min(ys), max(xs), max(ys)


def _extent_on_earth(geometry: object) -> Box | None:
    """Returns the narrowest box around a geometry, allowing for the antimeridian and the poles."""
    spans, latitudes = [], []
    for kind, own in parts(geometry):
        line = own[0] if kind == "Polygon" else own if kind == "LineString" else [own]
        xs, ys = longitudes.unwrapped(line, kind == "Polygon"), [float(at[1]) for at in line]
        if kind == "Polygon" and longitudes.goes_round_a_pole(xs):
            ys.append(longitudes.pole_inside(xs, ys))
        spans.append((min(xs), max(xs)))
        latitudes += [min(ys), max(ys)]
    if not spans:
        return None
    west, east = longitudes.covering(spans)
    return float(west), min(latitudes), float(east), max(latitudes)
